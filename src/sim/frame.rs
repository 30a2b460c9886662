//! A simulated frame: a buffer that remembers how long it has waited.

use std::{cell::Cell, rc::Rc};

use crate::{
    io::{Buffer, HeapBuffer},
    units::{Duration, Instant},
};

/// The network's time.
pub(super) type Clock = Rc<Cell<Instant>>;

/// Counts frames by being held by each, so that a drop anywhere is noticed.
#[derive(Clone)]
pub(super) struct Token(Rc<Clock>);

impl Token {
    pub fn new(clock: &Clock) -> Self {
        Self(Rc::new(Rc::clone(clock)))
    }

    /// The copies besides this one.
    pub fn holders(&self) -> u64 {
        Rc::strong_count(&self.0) as u64 - 1
    }
}

/// A frame in the network. It keeps its history through a loop's wrapping and unwrapping.
pub(crate) struct Frame {
    buffer: HeapBuffer,
    /// When it began its present wait: on entering a router, or on leaving a loop's sender.
    waiting_since: Instant,
    /// The time that it has spent in routers, and the part of that at the bottleneck's port.
    pub(super) queued: Duration,
    pub(super) at_bottleneck: Duration,
    /// Held by a flow's data for as long as they exist.
    pub(super) alive: Option<Token>,
    /// Held until the frame leaves its first queue.
    pub(super) blocking: Option<Token>,
}

impl Frame {
    pub(super) fn begin_wait(&mut self, now: Instant) {
        self.waiting_since = now;
    }

    /// Returns how long the frame has waited.
    pub(super) fn end_wait(&mut self, now: Instant) -> Duration {
        let since = std::mem::replace(&mut self.waiting_since, Instant::NEVER);
        if since != Instant::NEVER {
            self.blocking = None;
        }
        self.queued = self.queued + (now - since);
        now - since
    }
}

impl From<HeapBuffer> for Frame {
    fn from(buffer: HeapBuffer) -> Self {
        Self {
            buffer,
            waiting_since: Instant::NEVER,
            queued: Duration::ZERO,
            at_bottleneck: Duration::ZERO,
            alive: None,
            blocking: None,
        }
    }
}

impl Buffer for Frame {
    fn frame(&self) -> &[u8] {
        self.buffer.frame()
    }

    fn frame_mut(&mut self) -> &mut [u8] {
        self.buffer.frame_mut()
    }

    /// Only a loop's sender prepends, as the frame passes from its queue to the port's.
    fn prepend(&mut self, count: usize) -> bool {
        if let Some(now) = self.alive.as_ref().map(|token| token.0.get()) {
            self.end_wait(now);
            self.begin_wait(now);
        }
        self.buffer.prepend(count)
    }

    fn strip(&mut self, count: usize) {
        self.buffer.strip(count);
    }

    fn truncate(&mut self, len: usize) {
        self.buffer.truncate(len);
    }
}
