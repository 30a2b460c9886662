//! The router's side of LGCC loops: what goes into them, what comes out, and running their ends.

use std::net::SocketAddr;

use super::{Ingress, Pass, handoff::Task};
use crate::{
    chain::{Datagram, Receiver, Sender, Tunnel, Wrapping},
    io::{Buffer, Burst, Io},
    pipeline::Origin,
    route::{NextHop, RoutingTable},
    stats::{DropReason, LoopStats},
    units::Instant,
    wire::{
        View, ethernet,
        ip::{self, Packet, Part},
        lgcc::Message,
        tcp, udp,
    },
};

/// The most loops that are served in one poll.
const LOOPS_PER_POLL: usize = 16;
/// The most bursts that one loop sends in its turn. With only one, a busy worker would never
/// catch up with a backlog.
const BURSTS_PER_TURN: usize = 4;

/// What every worker knows of a loop.
pub(super) struct LoopPlan {
    pub name: String,
    pub tunnel: Tunnel,
    /// The peer that the config names.
    pub peer: Option<SocketAddr>,
    /// The port by which the peer is reached.
    pub port: u16,
    /// The largest inner packet.
    pub mtu: u16,
    pub owner: usize,
}

/// The sender towards a peer, and the receiver of what that peer sends.
pub(super) struct LoopEnds<B> {
    pub sender: Sender<B>,
    pub receiver: Receiver,
    /// `None` until a peer that dials in has done so.
    pub peer: Option<SocketAddr>,
}

impl<B: Buffer> LoopEnds<B> {
    pub fn queued(&self) -> usize {
        self.sender.pipeline.packets()
    }

    /// Takes the `source` of a fresh message as the peer's address, if a key has vouched for it.
    #[inline]
    fn follow(&mut self, source: SocketAddr, plan: &LoopPlan, routing: &RoutingTable) {
        if plan.tunnel.key.is_some()
            && self.peer != Some(source)
            && routing.lookup(source.ip()).port().is_some()
        {
            self.peer = Some(source);
        }
    }

    pub fn stats(&self, now: Instant) -> LoopStats {
        LoopStats {
            peer: self.peer,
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
    pub(super) fn wake_loop(&mut self, index: u16) -> Option<&mut LoopEnds<I::Buffer>> {
        let index = usize::from(index);
        let ends = self.own.loops[index].as_deref_mut()?;
        if self.own.loop_timers.key(index).is_none_or(|due| due > self.now) {
            self.own.loop_timers.set(index, self.now);
        }
        Some(ends)
    }

    #[inline(never)]
    pub(super) fn enter_loop(&mut self, frames: &mut Burst<I::Buffer>, index: u16, origin: Origin) {
        let (now, plan) = (self.now, self.shared.looped(index));
        match plan.zip(self.wake_loop(index)) {
            Some((plan, ends)) => {
                frames.iter_mut().for_each(|frame| tcp::clamp_mss(frame.frame_mut(), plan.mtu));
                ends.sender.enqueue(frames, origin, now);
            }
            // The worker that sent these had other routes.
            None => frames.drain(..).for_each(|frame| self.reroute(frame, 0, origin)),
        }
    }

    /// If `packet` is for a loop's UDP port, the loop that it belongs to, if any.
    #[inline(always)]
    pub(super) fn addressee(&self, packet: &Packet) -> Option<Option<u16>> {
        let (udp, _) = udp::Header::split(packet.payload)
            .filter(|_| packet.envelope.protocol == ip::UDP && packet.part == Part::Whole)?;
        let (index, port) = (&self.shared.loop_index, udp.destination_port.get());
        let found =
            Datagram::loop_id(packet).and_then(|id| index.find(packet.envelope.source, port, id));
        (found.is_some() || index.listens_on(port)).then_some(found)
    }

    /// Takes packets for the router itself, and the messages of one loop in a row together.
    pub(super) fn sort_messages(&mut self, frames: &mut Burst<I::Buffer>, from: Ingress) {
        let (mut run, mut task) = (Burst::new(), None);
        for frame in frames.drain(..) {
            let index = match Packet::of_frame(frame.frame()) {
                Some(packet) if from.origin == Origin::NO_LOOP => self.addressee(&packet).flatten(),
                _ => None,
            };
            let next = index.map(|index| Task::LeaveLoop { index, port: from.port });
            if let Some(task) =
                std::mem::replace(&mut task, next).filter(|&task| Some(task) != next)
            {
                self.dispatch_all(task, &mut run);
            }
            match next {
                Some(_) => run.push(frame),
                None => self.terminate(frame, NextHop::Local, from),
            }
        }
        task.into_iter().for_each(|task| self.dispatch_all(task, &mut run));
    }

    /// Handles messages from a loop's peer, which arrived on `port`.
    #[inline(never)]
    pub(super) fn leave_loop(&mut self, frames: &mut Burst<I::Buffer>, index: u16, port: u16) {
        let Some(plan) = self.shared.looped(index).filter(|_| self.wake_loop(index).is_some())
        else {
            return frames
                .drain(..)
                .for_each(|frame| self.discard(frame, port, DropReason::UnknownLoop));
        };
        self.with_scratch(|pass, unwrapped| {
            for mut frame in frames.drain(..) {
                match pass.accept(frame.frame(), plan, index) {
                    Ok(Some(wrapping)) => {
                        pass.unwrap(&mut frame, wrapping, index, port);
                        unwrapped.push(frame);
                    }
                    Ok(None) => pass.consume(frame),
                    Err(reason) => pass.discard(frame, port, reason),
                }
            }
            if let Some(ends) = &mut pass.own.loops[usize::from(index)] {
                ends.sender.pipeline.steer(unwrapped, pass.now);
            }
            unwrapped.iter_mut().for_each(|frame| tcp::clamp_mss(frame.frame_mut(), plan.mtu));
            pass.route_all(unwrapped, Ingress { port, origin: Origin::of_loop(index) });
        });
    }

    /// Acts on the message in `frame`. If that carries a packet, returns what is around it.
    #[inline(always)]
    fn accept(
        &mut self,
        frame: &[u8],
        plan: &LoopPlan,
        index: u16,
    ) -> Result<Option<Wrapping>, DropReason> {
        let packet = Packet::of_frame(frame).ok_or(DropReason::Malformed)?;
        let Some((header, wrapping)) = plan.tunnel.open_data(&packet).transpose()? else {
            return self.on_signal(frame, plan, index).map(|()| None);
        };
        let ends = self.own.loops[usize::from(index)].as_mut().ok_or(DropReason::UnknownLoop)?;
        if ends.receiver.on_header(*header, self.now)? && plan.tunnel.key.is_some() {
            ends.follow(Datagram::source(&packet), plan, &self.shared.routing);
        }
        Ok(Some(wrapping))
    }

    /// Acts on a message that carries no packet.
    #[inline(never)]
    fn on_signal(&mut self, frame: &[u8], plan: &LoopPlan, index: u16) -> Result<(), DropReason> {
        let Datagram { message, source } =
            plan.tunnel.open(&Packet::of_frame(frame).ok_or(DropReason::Malformed)?)?;
        let (now, shared) = (self.now, self.shared);
        let ends = self.own.loops[usize::from(index)].as_mut().ok_or(DropReason::UnknownLoop)?;
        let is_fresh = match &message {
            Message::Data(header) | Message::Probe(header) => {
                ends.receiver.on_header(*header, now)?
            }
            Message::Feedback(report) => {
                return ends.sender.on_feedback(*report, &shared.exits, now);
            }
            Message::Welcome(welcome) => ends.sender.on_welcome(welcome, now).map(|()| true)?,
            Message::Hello(hello) if ends.sender.has_sent(hello) => {
                return Err(DropReason::StaleLoopMessage);
            }
            Message::Hello(hello) => {
                shared.routing.lookup(source.ip()).port().ok_or(DropReason::NoRoute)?;
                let welcome = ends.receiver.welcome(hello);
                self.send_message(plan, welcome, source);
                return Ok(());
            }
        };
        if is_fresh {
            ends.follow(source, plan, &shared.routing);
        }
        Ok(())
    }

    /// Turns an accepted data message into a frame that might have arrived on `port`.
    #[inline]
    fn unwrap(&mut self, frame: &mut I::Buffer, wrapping: Wrapping, index: u16, port: u16) {
        let shared = self.shared;
        wrapping.remove(frame, shared.routing.interface(port).mac);
        let destination = ip::destination(ethernet::payload(frame.frame()));
        let exit = destination.and_then(|to| match shared.routing.route(to, frame.frame()) {
            // A loop that echoed its own sender's rate could never speed up.
            NextHop::Loop(next) => (next != index).then(|| shared.exit_of_loop(next)),
            hop => hop.port().map(|port| shared.exit_of_port(port)),
        });
        if let Some(ends) = &mut self.own.loops[usize::from(index)] {
            ends.receiver.on_packet(frame.frame().len() as u32, wrapping.is_marked, exit);
        }
    }

    #[inline]
    pub(super) fn run_loops(&mut self) {
        if self.shared.loop_index.is_empty() {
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
    #[inline(never)]
    fn serve_loop(&mut self, index: usize) -> Option<Instant> {
        let (now, shared) = (self.now, self.shared);
        let plan = shared.loops[index].as_ref()?;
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
        for _ in 0..BURSTS_PER_TURN {
            let (mut burst, sender) = (Burst::new(), &mut self.own.loops[index].as_mut()?.sender);
            let lost = sender.send(&mut burst, &plan.tunnel, peer, now);
            self.own.ports[usize::from(plan.port)].counters.drops.add(DropReason::NoBuffer, lost);
            if burst.is_empty() {
                break;
            }
            self.send_to_peer(&mut burst, plan, peer, false);
        }
        // A probe reports what was sent before it, so it must not overtake data.
        if let Some(probe) = self.own.loops[index].as_mut()?.sender.next_probe(now) {
            self.send_message(plan, probe, peer);
        }

        let ends = self.own.loops[index].as_mut()?;
        Some(ends.sender.rest(now).min(ends.receiver.deadline()))
    }

    fn send_message(&mut self, plan: &LoopPlan, message: impl View, peer: SocketAddr) {
        let frame = self.generate_message(plan, message, peer);
        self.send_to_peer(&mut frame.into_iter().collect(), plan, peer, false);
    }

    /// A report goes ahead of the port's queue, or the round trip would include that.
    fn send_report(&mut self, plan: &LoopPlan, report: impl View, peer: SocketAddr) {
        let frame = self.generate_message(plan, report, peer);
        self.send_to_peer(&mut frame.into_iter().collect(), plan, peer, true);
    }

    fn generate_message<M: View>(
        &mut self,
        plan: &LoopPlan,
        message: M,
        peer: SocketAddr,
    ) -> Option<I::Buffer> {
        let tunnel = &plan.tunnel;
        self.generate(plan.port, tunnel.frame_len::<M>(), |frame| {
            tunnel.emit_frame(message, peer, frame)
        })
    }

    #[inline(never)]
    fn send_to_peer(
        &mut self,
        frames: &mut Burst<I::Buffer>,
        plan: &LoopPlan,
        peer: SocketAddr,
        is_urgent: bool,
    ) {
        let (routing, origin) = (&self.shared.routing, Origin::NO_LOOP);
        let hop = routing.lookup(peer.ip());
        match routing.link_address(hop, || Some(peer.ip())) {
            Some((port, mac)) => {
                frames.iter_mut().for_each(|frame| self.address(frame, port, mac));
                match is_urgent {
                    true => self.dispatch_all(Task::Expedite { port }, frames),
                    false => self.transmit_all(frames, port, origin),
                }
            }
            None if hop.port().is_some() => {
                frames.drain(..).for_each(|frame| self.send(frame, hop, origin))
            }
            None => frames
                .drain(..)
                .for_each(|frame| self.discard(frame, plan.port, DropReason::NoRoute)),
        }
    }
}
