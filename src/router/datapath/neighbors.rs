//! Carries frames to and from neighbour discovery, on the one worker that runs it.

use super::Datapath;
use crate::{
    base::{
        io::{Buffer, Io},
        stats::DropReason,
    },
    dataplane::{pipeline::Origin, route::Neighbor},
    router::{
        discovery::{Action, Message, Received},
        reply::Refusal,
    },
    wire::icmp::Problem,
};

/// The most actions in one poll, so that many timers at once do not hold traffic up.
const ACTIONS_PER_POLL: usize = 1024;

impl<I: Io> Datapath<'_, I> {
    /// Holds `frame` until the MAC of `neighbor` is known.
    #[cold]
    pub(super) fn resolve(&mut self, frame: I::Buffer, neighbor: Neighbor, origin: Origin) {
        let Some(discovery) = &mut self.stages.discovery else {
            return self.output.discard(frame, neighbor.port, DropReason::NeighborUnreachable);
        };
        discovery.hold(&self.shared.routing, frame, origin, neighbor, self.now);
        self.run_discovery();
    }

    /// Handles an ARP or NDP frame that arrived on `port`.
    #[cold]
    pub(super) fn discover(&mut self, frame: I::Buffer, port: u16) {
        let received = self.stages.discovery.as_mut().and_then(|discovery| {
            discovery.receive(&self.shared.routing, frame.frame(), port, self.now)
        });
        match received {
            Some(Received { reply, is_for_kernel_too }) => {
                reply.into_iter().for_each(|reply| self.send_discovery(reply));
                match self.shared.port(port).twin.filter(|_| is_for_kernel_too) {
                    Some(twin) => self.send_to_twin(frame, twin),
                    None => self.output.consume(frame),
                }
            }
            None => self.output.discard(frame, port, DropReason::Malformed),
        }
        self.run_discovery();
    }

    /// Takes an ARP or NDP frame that arrived on `port` for a raw-IP link, where nobody could
    /// answer it.
    #[cold]
    pub(super) fn answer_for_raw_ip_peer(&mut self, frame: I::Buffer, port: u16) {
        if let Some(reply) = Message::proxy_reply(frame.frame(), port) {
            self.send_discovery(reply);
        }
        self.output.consume(frame);
    }

    /// Tells the link of `port` which MAC has its addresses now, and asks whether its neighbours
    /// still have theirs.
    pub fn announce(&mut self, port: u16) {
        let routing = &self.shared.routing;
        if routing.interface(port).is_raw_ip {
            return;
        }
        Message::announcements(routing, port).for_each(|message| self.send_discovery(message));
        if let Some(discovery) = &mut self.stages.discovery {
            discovery.reprobe(routing, port, self.now);
        }
    }

    /// Does what neighbour discovery has due.
    #[inline]
    pub fn run_discovery(&mut self) {
        if self.stages.discovery.as_ref().is_some_and(|discovery| discovery.is_due(self.now)) {
            self.take_discovery_actions();
        }
    }

    #[cold]
    fn take_discovery_actions(&mut self) {
        // An ICMP error about a held packet may have to be held itself, which leads back here.
        self.stages.discovery.iter_mut().for_each(|discovery| discovery.is_running = true);
        for _ in 0..ACTIONS_PER_POLL {
            let Some(discovery) = &mut self.stages.discovery else { break };
            match discovery.next_action(&self.shared.routing, self.now) {
                Some(Action::Solicit(Some(message))) => self.send_discovery(message),
                Some(Action::Solicit(None)) => {}
                Some(Action::Release { frame, origin, port, mac }) => {
                    self.output.transmit_to(frame, port, mac, origin);
                }
                Some(Action::Drop { frame, port, reason }) => {
                    let is_absent = reason == DropReason::NeighborUnreachable;
                    let problem = is_absent.then_some(Problem::HostUnreachable);
                    self.reject(frame, port, Refusal { reason, problem });
                }
                None => break,
            }
        }
        self.stages.discovery.iter_mut().for_each(|discovery| discovery.is_running = false);
    }

    fn send_discovery(&mut self, message: Message) {
        let emit = |frame: &mut [u8]| message.emit_frame(frame);
        if let Some(frame) = self.output.generate(message.port, message.frame_len(), emit) {
            self.output.expedite(frame, message.port);
        }
    }
}
