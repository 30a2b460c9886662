//! The queues between a worker and the thread that does its handshakes' arithmetic. A step takes
//! as long as forwarding hundreds of packets, and allocates.

use crossbeam::channel::{self, Receiver, Sender};

use super::noise::{Noise, Reply, Request};
use crate::base::{
    stats::DropReason,
    units::{Duration, Instant},
};

/// The most steps that one worker can have asked for and not yet taken back.
const BACKLOG: usize = 128;
/// How soon a worker that waits for a step looks again.
const POLL: Duration = Duration::from_micros(500);

/// A worker's end of the queues.
pub(crate) struct KeyExchange {
    requests: Sender<Request>,
    replies: Receiver<Reply>,
    outstanding: usize,
    /// Until it is detached, the caller's own thread does the work.
    server: Option<KeyExchangeServer>,
}

pub(crate) struct KeyExchangeServer {
    requests: Receiver<Request>,
    replies: Sender<Reply>,
    noise: Noise,
}

impl KeyExchange {
    pub fn new() -> Self {
        let ((requests, to_serve), (served, replies)) =
            (channel::bounded(BACKLOG), channel::bounded(BACKLOG));
        let server =
            KeyExchangeServer { requests: to_serve, replies: served, noise: Noise::default() };
        Self { requests, replies, outstanding: 0, server: Some(server) }
    }

    /// Gives up the work, to be [run](KeyExchangeServer::run) on another thread.
    pub fn detach(&mut self) -> Option<KeyExchangeServer> {
        self.server.take()
    }

    pub(super) fn submit(&mut self, request: Request) -> Result<(), DropReason> {
        if self.outstanding == BACKLOG || self.requests.try_send(request).is_err() {
            return Err(DropReason::HandshakeLimit);
        }
        self.outstanding += 1;
        Ok(())
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.outstanding == 0
    }

    pub fn next_reply(&mut self) -> Option<Reply> {
        if let Some(server) = &mut self.server
            && let Ok(request) = server.requests.try_recv()
        {
            server.answer(&request);
        }
        self.replies.try_recv().ok().inspect(|_| self.outstanding -= 1)
    }

    /// When to ask for a reply again.
    #[inline]
    pub fn deadline(&self, now: Instant) -> Instant {
        match (self.outstanding, &self.server) {
            (0, _) => Instant::NEVER,
            (_, Some(_)) => now,
            (_, None) => now + POLL,
        }
    }
}

impl KeyExchangeServer {
    /// Serves the worker until that has ended.
    pub fn run(mut self) {
        while let Ok(request) = self.requests.recv() {
            self.answer(&request);
        }
    }

    fn answer(&mut self, request: &Request) {
        // There is room for a reply to every request, so this fails only if the worker has ended.
        _ = self.replies.try_send(self.noise.answer(request));
    }
}
