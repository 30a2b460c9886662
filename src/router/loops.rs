//! The router's side of LGCC loops: what goes into them, what comes out, and running their ends.

use std::net::SocketAddr;

use super::{Ingress, Pass, handoff::Task, receive::admit};
use crate::{
    chain::{Datagram, Receiver, Sender, Tunnel},
    io::{BURST, Buffer, Io},
    pipeline::Origin,
    route::{NextHop, RoutingTable},
    stats::{DropReason, LoopStats},
    units::Instant,
    wire::{View, ip::Packet, lgcc::Message, tcp},
};

/// The most loops that are served in one poll.
const LOOPS_PER_POLL: usize = 16;

/// What every worker knows of a loop.
pub(super) struct LoopPlan {
    pub name: String,
    pub tunnel: Tunnel,
    /// The peer that the config names.
    pub peer: Option<Peer>,
    /// The port by which the peer is reached.
    pub port: u16,
    /// The largest inner packet.
    pub mtu: u16,
    pub owner: usize,
}

/// Where a loop's messages go, and the way there.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Peer {
    address: SocketAddr,
    hop: NextHop,
}

impl Peer {
    /// `None` unless a port leads to `address`.
    pub fn at(address: SocketAddr, routing: &RoutingTable) -> Option<Self> {
        let hop = routing.lookup(address.ip());
        matches!(hop, NextHop::Gateway { .. } | NextHop::OnLink { .. })
            .then_some(Self { address, hop })
    }
}

/// The sender towards a peer, and the receiver of what that peer sends.
pub(super) struct LoopEnds<B> {
    pub sender: Sender<B>,
    pub receiver: Receiver,
    /// `None` until a peer that dials in has done so.
    pub peer: Option<Peer>,
}

impl<B: Buffer> LoopEnds<B> {
    pub fn queued(&self) -> usize {
        self.sender.pipeline.packets()
    }

    pub fn stats(&self, now: Instant) -> LoopStats {
        LoopStats {
            peer: self.peer.map(|peer| peer.address),
            sender: self.sender.stats(now),
            receiver: self.receiver.stats(),
            queue: self.sender.pipeline.stats(),
            drops: self.sender.pipeline.drops().clone(),
        }
    }
}

impl<I: Io> Pass<'_, I> {
    /// The ends of a loop that this worker owns. They are served in the next poll.
    #[inline]
    fn wake_loop(&mut self, index: u16) -> Option<&mut LoopEnds<I::Buffer>> {
        let index = usize::from(index);
        if self.own.loop_timers.key(index).is_none_or(|due| due > self.now) {
            self.own.loop_timers.set(index, self.now);
        }
        self.own.loops[index].as_deref_mut()
    }

    #[inline(never)]
    pub(super) fn enter_loop(&mut self, mut frame: I::Buffer, index: u16, origin: Origin) {
        let now = self.now;
        tcp::clamp_mss(frame.frame_mut(), self.shared.loops[usize::from(index)].mtu);
        if let Some(ends) = self.wake_loop(index) {
            ends.sender.enqueue(frame, origin, now);
        }
    }

    /// Sends a UDP packet that arrived on `port` for a loop's `udp_port` to that loop's owner.
    pub(super) fn receive_loop_message(&mut self, frame: I::Buffer, udp_port: u16, port: u16) {
        let index = Packet::of_frame(frame.frame()).and_then(|packet| {
            self.shared.loop_index.find(
                packet.envelope.source,
                udp_port,
                Datagram::loop_id(&packet)?,
            )
        });
        match index {
            Some(index) => self.dispatch(Task::LeaveLoop { index, port }, frame),
            None => self.discard(frame, port, DropReason::UnknownLoop),
        }
    }

    #[inline(never)]
    pub(super) fn leave_loop(&mut self, frame: I::Buffer, index: u16, port: u16) {
        let tunnel = &self.shared.loops[usize::from(index)].tunnel;
        let opened = Packet::of_frame(frame.frame())
            .ok_or(DropReason::Malformed)
            .and_then(|packet| tunnel.open(&packet));
        match opened.and_then(|datagram| self.on_message(&datagram, index).map(|()| datagram)) {
            Ok(datagram @ Datagram { message: Message::Data(_), .. }) => {
                self.unwrap(frame, &datagram, index, port)
            }
            Ok(_) => self.consume(frame),
            Err(reason) => self.discard(frame, port, reason),
        }
    }

    #[inline]
    fn on_message(&mut self, datagram: &Datagram, index: u16) -> Result<(), DropReason> {
        let (now, shared) = (self.now, self.shared);
        let plan = &shared.loops[usize::from(index)];
        let ends = self.wake_loop(index).ok_or(DropReason::UnknownLoop)?;
        // Only a fresh and authentic message can show where the peer now is.
        let follow = |peer: &mut Option<Peer>| {
            if plan.tunnel.key.is_some() && peer.is_none_or(|peer| peer.address != datagram.source)
            {
                *peer = Peer::at(datagram.source, &shared.routing).or(*peer);
            }
        };
        match &datagram.message {
            Message::Data(header) | Message::Probe(header) => {
                if ends.receiver.on_header(*header, now)? {
                    follow(&mut ends.peer);
                }
                Ok(())
            }
            Message::Feedback(report) => ends.sender.on_feedback(*report, &shared.exits, now),
            Message::Welcome(welcome) => {
                ends.sender.on_welcome(welcome, now).map(|()| follow(&mut ends.peer))
            }
            Message::Hello(hello) if ends.sender.has_sent(hello) => {
                Err(DropReason::StaleLoopMessage)
            }
            Message::Hello(hello) => {
                let (welcome, asker) =
                    (ends.receiver.welcome(hello), Peer::at(datagram.source, &shared.routing));
                self.send_message(plan, welcome, asker.ok_or(DropReason::NoRoute)?);
                Ok(())
            }
        }
    }

    /// Forwards the packet in an accepted data message.
    #[inline]
    fn unwrap(&mut self, mut frame: I::Buffer, datagram: &Datagram, index: u16, port: u16) {
        let shared = self.shared;
        datagram.unwrap(&mut frame);
        let len = frame.frame().len() as u32;
        let hop = admit(&mut frame).map(|destination| shared.routing.lookup(destination));
        let exit = match hop {
            Ok(NextHop::Gateway { port, .. } | NextHop::OnLink { port }) => Some(port.into()),
            // A loop that echoed its own sender's rate could never speed up.
            Ok(NextHop::Loop(next)) if next != index => Some(shared.exit_of_loop(next.into())),
            _ => None,
        };
        if let Some(ends) = &mut self.own.loops[usize::from(index)] {
            ends.receiver.on_packet(len, datagram.is_marked, exit);
            ends.sender.pipeline.steer(frame.frame_mut(), self.now);
        }
        tcp::clamp_mss(frame.frame_mut(), shared.loops[usize::from(index)].mtu);
        match hop {
            Ok(hop) => self.forward(frame, hop, Ingress { port, origin: Origin::of_loop(index) }),
            Err(reason) => self.discard(frame, port, reason),
        }
    }

    #[inline]
    pub(super) fn run_loops(&mut self) {
        if self.shared.loops.is_empty() {
            return;
        }
        self.publish_capacities();
        for _ in 0..LOOPS_PER_POLL {
            let Some(index) = self.own.loop_timers.pop_up_to(self.now) else { break };
            let due = self.serve_loop(index).unwrap_or(Instant::NEVER);
            // A loop with more to send goes behind those that are waiting for their turn.
            self.own.loop_timers.set(index, due.max(self.now.next()));
        }
    }

    /// Sends what the loop has due, and returns when it has more.
    fn serve_loop(&mut self, index: usize) -> Option<Instant> {
        let (now, shared) = (self.now, self.shared);
        let plan = &shared.loops[index];
        let ends = self.own.loops[index].as_deref_mut()?;
        ends.sender.refresh(&shared.exits, now);
        let peer = ends.peer?;

        let backlog = || shared.tallies.iter().map(|tally| tally.bytes(index)).sum();
        let (report, hello) =
            (ends.receiver.poll(&shared.exits, backlog, now), ends.sender.next_hello(now));
        if let Some(report) = report {
            shared.tallies[0].set_weight(index, ends.receiver.weight());
            self.send_report(plan, report, peer);
        }
        if let Some(hello) = hello {
            self.send_message(plan, hello, peer);
            // The address that was learned may be a dead end.
            if let Some(configured) = plan.peer.filter(|&configured| configured != peer) {
                self.send_message(plan, hello, configured);
            }
        }
        for _ in 0..BURST {
            let Some((mut frame, header)) = self.own.loops[index].as_mut()?.sender.next_packet(now)
            else {
                break;
            };
            match plan.tunnel.wrap(&mut frame, header, peer.address) {
                Some(()) => self.send(frame, peer.hop, Origin::NO_LOOP),
                None => self.discard(frame, plan.port, DropReason::NoBuffer),
            }
        }
        // A probe reports what was sent before it, so it must not overtake data.
        if let Some(probe) = self.own.loops[index].as_mut()?.sender.next_probe(now) {
            self.send_message(plan, probe, peer);
        }

        let ends = self.own.loops[index].as_mut()?;
        Some(ends.sender.rest(now).min(ends.receiver.deadline()))
    }

    fn send_message(&mut self, plan: &LoopPlan, message: impl View, peer: Peer) {
        if let Some(frame) = self.generate_message(plan, message, peer) {
            self.send(frame, peer.hop, Origin::NO_LOOP);
        }
    }

    /// A report goes ahead of the port's queue, or the round trip would include that.
    fn send_report(&mut self, plan: &LoopPlan, report: impl View, peer: Peer) {
        let Some(mut frame) = self.generate_message(plan, report, peer) else { return };
        match self.link_address(peer.hop, frame.frame()) {
            Some((port, mac)) => {
                self.address(&mut frame, port, mac);
                self.dispatch(Task::Expedite { port }, frame);
            }
            None => self.send(frame, peer.hop, Origin::NO_LOOP),
        }
    }

    fn generate_message<M: View>(
        &mut self,
        plan: &LoopPlan,
        message: M,
        peer: Peer,
    ) -> Option<I::Buffer> {
        let tunnel = &plan.tunnel;
        self.generate(plan.port, tunnel.frame_len::<M>(), |frame| {
            tunnel.emit_frame(message, peer.address, frame)
        })
    }
}
