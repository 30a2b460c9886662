//! The router's side of LGCC loops: finding a message's loop, and running its two ends.

use std::net::IpAddr;

use super::{Ingress, Pass, handoff::Task, receive::admit};
use crate::{
    chain::{Datagram, Receiver, Sender, Tunnel},
    io::{BURST, Buffer, Io},
    pipeline::Origin,
    route::NextHop,
    stats::{DropReason, LoopStats},
    units::Instant,
    wire::{View, ip::Packet, lgcc::Message},
};

/// The most loops that are served in one poll.
const LOOPS_PER_POLL: usize = 16;

/// What every worker knows of a loop.
pub(super) struct LoopPlan {
    pub name: String,
    pub tunnel: Tunnel,
    /// The way to the peer, and the port that it starts on.
    pub hop: NextHop,
    pub port: u16,
    /// The largest inner packet.
    pub mtu: u16,
    pub owner: usize,
}

/// Finds loops by peer, UDP port and identifier.
pub(super) struct LoopIndex {
    sorted: Vec<((IpAddr, u16, u16), u16)>,
    udp_ports: Vec<u16>,
}

impl LoopIndex {
    pub fn new(plans: &[LoopPlan]) -> Self {
        let key = |plan: &LoopPlan| (plan.tunnel.peer, plan.tunnel.udp_port, plan.tunnel.id);
        let mut sorted: Vec<_> = plans.iter().map(key).zip(0..).collect();
        let mut udp_ports: Vec<_> = plans.iter().map(|plan| plan.tunnel.udp_port).collect();
        sorted.sort_unstable();
        udp_ports.sort_unstable();
        udp_ports.dedup();
        Self { sorted, udp_ports }
    }

    pub fn listens_on(&self, udp_port: u16) -> bool {
        self.udp_ports.binary_search(&udp_port).is_ok()
    }

    fn find(&self, peer: IpAddr, udp_port: u16, id: u16) -> Option<u16> {
        let place =
            self.sorted.binary_search_by_key(&(peer, udp_port, id), |&(key, _)| key).ok()?;
        Some(self.sorted[place].1)
    }
}

/// The sender towards a peer, and the receiver of what that peer sends.
pub(super) struct LoopEnds<B> {
    pub sender: Sender<B>,
    pub receiver: Receiver,
}

impl<B: Buffer> LoopEnds<B> {
    pub fn queued(&self) -> usize {
        self.sender.pipeline.packets()
    }

    pub fn stats(&self, now: Instant) -> LoopStats {
        LoopStats {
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
    pub(super) fn enter_loop(&mut self, frame: I::Buffer, index: u16, origin: Origin) {
        let now = self.now;
        if let Some(ends) = self.wake_loop(index) {
            ends.sender.enqueue(frame, origin, now);
        }
    }

    /// Sends a UDP packet that arrived on `port` for a loop's `udp_port` to that loop's owner.
    pub(super) fn receive_loop_message(&mut self, frame: I::Buffer, udp_port: u16, port: u16) {
        let index = Packet::of_frame(frame.frame()).and_then(|packet| {
            let id = Datagram::loop_id(&packet)?;
            self.shared.loop_index.find(packet.envelope.source, udp_port, id)
        });
        match index {
            Some(index) => self.dispatch(Task::LeaveLoop { index, port }, frame),
            None => self.discard(frame, port, DropReason::UnknownLoop),
        }
    }

    #[inline(never)]
    pub(super) fn leave_loop(&mut self, mut frame: I::Buffer, index: u16, port: u16) {
        let (now, shared) = (self.now, self.shared);
        let datagram = Packet::of_frame(frame.frame()).as_ref().and_then(Datagram::parse);
        let (Some(datagram), Some(ends)) = (datagram, self.wake_loop(index)) else {
            return self.discard(frame, port, DropReason::Malformed);
        };
        let accepted = match datagram.message {
            Message::Feedback(report) => ends.sender.on_feedback(report, now),
            Message::Data(header) | Message::Probe(header) => ends.receiver.on_header(header, now),
        };
        match (accepted, datagram.message) {
            (Err(reason), _) => return self.discard(frame, port, reason),
            (Ok(()), Message::Data(_)) => datagram.unwrap(&mut frame),
            (Ok(()), _) => return self.consume(frame),
        }

        let len = frame.frame().len() as u32;
        let hop = admit(&mut frame).map(|destination| shared.routing.lookup(destination));
        let exit = match hop {
            Ok(NextHop::Gateway { port, .. } | NextHop::OnLink { port }) => Some(port.into()),
            Ok(NextHop::Loop(next)) => Some(shared.port_names.len() + usize::from(next)),
            _ => None,
        };
        ends.receiver.on_packet(len, datagram.is_marked, exit);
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
        ends.sender.refresh(&shared.exits[usize::from(plan.port)], now);
        shared.exits[shared.port_names.len() + index].publish(ends.sender.rate());

        let backlog = shared.tallies.iter().map(|tally| tally.bytes(index)).sum();
        if let Some(report) = ends.receiver.poll(&shared.exits, backlog, now)
            && let Some(mut frame) = self.generate_message(plan, report)
        {
            match self.link_address(plan.hop, frame.frame()) {
                Some((port, mac)) => {
                    self.address(&mut frame, port, mac);
                    self.dispatch(Task::Expedite { port }, frame);
                }
                None => self.send(frame, plan.hop, Origin::NO_LOOP),
            }
        }

        for _ in 0..BURST {
            let Some((mut frame, header)) = self.own.loops[index].as_mut()?.sender.next_packet(now)
            else {
                break;
            };
            match plan.tunnel.wrap(&mut frame, header) {
                Some(()) => self.send(frame, plan.hop, Origin::NO_LOOP),
                None => self.discard(frame, plan.port, DropReason::NoBuffer),
            }
        }
        // A probe reports what was sent before it, so it must not overtake data.
        if let Some(probe) = self.own.loops[index].as_mut()?.sender.next_probe(now)
            && let Some(frame) = self.generate_message(plan, probe)
        {
            self.send(frame, plan.hop, Origin::NO_LOOP);
        }

        let ends = self.own.loops[index].as_mut()?;
        Some(ends.sender.rest(now).min(ends.receiver.deadline()))
    }

    fn generate_message<M: View>(&mut self, plan: &LoopPlan, message: M) -> Option<I::Buffer> {
        self.generate(plan.port, plan.tunnel.frame_len::<M>(), |frame| {
            plan.tunnel.emit_frame(message, frame)
        })
    }
}
