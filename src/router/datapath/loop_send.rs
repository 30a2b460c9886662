//! Into a loop: packets wait at its sender, and leave at its pace with the loop's own messages.

use std::net::SocketAddr;

use super::{Datapath, Ingress};
use crate::{
    base::{
        io::{Buffer, Burst, Io},
        stats::DropReason,
        units::Instant,
    },
    dataplane::{
        loops::{Outbox, RepairMemory, Side},
        pipeline::Origin,
        route::NextHop,
    },
    router::{
        loop_ends::{Answer, Context, LoopEnds},
        output::{PortPool, RETRY},
        shared::{LoopPlan, WayOut},
    },
    wire::{ethernet, tcp},
};

/// The most loops that are served in one poll, so that reception is not left waiting.
const LOOPS_PER_POLL: usize = 16;
/// The most bursts that one loop sends in its turn. With only one, a busy worker would never
/// catch up with a backlog.
pub(super) const BURSTS_PER_TURN: usize = 2;

/// Whether a message waits in its port's queue.
#[derive(Clone, Copy)]
enum Urgency {
    Queued,
    Expedited,
}

/// A loop, and where its next messages go.
#[derive(Clone, Copy)]
pub(super) struct Addressee<'a> {
    pub slot: u16,
    pub plan: &'a LoopPlan,
    pub peer: SocketAddr,
}

impl<I: Io> Datapath<'_, I> {
    /// Gives `frames` to the sender of the loop in `slot`. Those that cannot cut through wait there.
    #[inline(never)]
    pub(super) fn enter_loop(&mut self, frames: &mut Burst<I::Buffer>, slot: u16, origin: Origin) {
        let found = self.shared.loop_plan(slot).zip(self.stages.loops.wake(slot, self.now));
        let Some((plan, ends)) = found else {
            // A reload has ended the loop, and the worker that sent these had the old routes.
            return frames.drain(..).for_each(|frame| self.reroute(frame, 0, origin));
        };
        // Only this worker knows the path's MTU. The others go by the most that it can be.
        let mtu = ends.sender.mtu();
        let is_too_long = |frame: &I::Buffer| ethernet::payload(frame.frame()).len() > mtu.into();
        if mtu < plan.mtu && frames.iter().any(is_too_long) {
            let way_out = WayOut { hop: NextHop::Loop(slot), port: plan.port, mtu };
            let from = Ingress { port: plan.port, origin };
            return frames.drain(..).for_each(|frame| self.send_within_mtu(frame, way_out, from));
        }
        frames.iter_mut().for_each(|frame| tcp::clamp_mss(frame.frame_mut(), mtu));
        let (now, peer) = (self.now, ends.peer);
        #[cfg(test)]
        let peer = peer.filter(|_| self.stages.loops_cut_through);
        if let Some(peer) = peer
            && ends.sender.may_cut_through(now)
            && self.output.ports[plan.port].has_room_for_burst()
        {
            let to = Addressee { slot, plan, peer };
            self.send_messages(to, Urgency::Queued, |ends, memory, outbox| {
                ends.sender.cut_through(frames, origin, outbox, memory, now)
            });
        }
        if let Some(ends) = self.stages.loops.get(slot) {
            ends.sender.enqueue(frames, origin, now);
        }
    }

    /// Serves the loops whose timers have run out.
    #[inline]
    pub fn run_loops(&mut self) {
        if !self.stages.loops.resources.key_exchange.is_idle() {
            self.take_key_exchanges();
        }
        if self.shared.loop_index.is_empty() {
            return;
        }
        self.output.publish_capacities();
        for _ in 0..LOOPS_PER_POLL {
            let Some(slot) = self.stages.loops.pop_due(self.now) else { break };
            let due = self.serve_loop(slot).unwrap_or(Instant::NEVER);
            // A loop with more to send goes behind those that are waiting for their turn.
            self.stages.loops.schedule(slot, due.max(self.now.next()));
        }
    }

    /// Gives the loops the steps that their key exchanges have finished.
    #[cold]
    fn take_key_exchanges(&mut self) {
        for _ in 0..LOOPS_PER_POLL {
            let Some(reply) = self.stages.loops.resources.key_exchange.next_reply() else { break };
            let (slot, now) = (reply.slot, self.now);
            let found = self.shared.loop_plan(slot).zip(self.stages.loops.wake(slot, now));
            let Some((plan, ends)) = found else { continue };
            match reply.side() {
                Side::Sender => ends.sender.on_key_exchange(reply, now),
                Side::Receiver => {
                    if let Some((response, peer)) = ends.receiver.responder.on_reply(reply) {
                        self.answer(Addressee { slot, plan, peer }, Answer::Response(response));
                    }
                }
            }
        }
    }

    /// Does what a loop has due, and returns when it has more.
    #[inline(never)]
    fn serve_loop(&mut self, slot: u16) -> Option<Instant> {
        let (now, shared) = (self.now, self.shared);
        let (plan, (ends, resources)) =
            (shared.loop_plan(slot)?, self.stages.loops.with_resources(slot)?);
        ends.refresh(&mut Context { slot, plan, shared, resources, now });
        let (peer, has_waiting) = (ends.peer, ends.receiver.recovery.is_due(now));
        if has_waiting {
            self.release_waiting(slot, plan);
        }
        if let Some(peer) = peer {
            self.send_due(Addressee { slot, plan, peer })?;
        }
        let due = self.stages.loops.get(slot)?.end_turn(now);
        Some(if self.output.ports[plan.port].has_room_for_burst() {
            due
        } else {
            due.max(now + RETRY)
        })
    }

    #[inline(always)]
    fn send_due(&mut self, to: Addressee) -> Option<()> {
        let (now, shared, slot) = (self.now, self.shared, to.slot);
        let ends = self.stages.loops.get(slot)?;
        let backlog =
            || shared.loop_backlogs.iter().map(|backlogs| backlogs.bytes(slot.into())).sum();
        let report = ends.receiver.poll(&shared.exits, backlog, now);
        let (hello, initiation) = ends.sender.next_greetings(now);
        if let Some(report) = report {
            shared.loop_backlogs[0].set_weight(slot.into(), ends.receiver.weight());
            // Otherwise the port's queue would be part of the round trip that the peer measures.
            self.send_messages(to, Urgency::Expedited, |ends, _, outbox| {
                ends.receiver.send_report(report, outbox, now)
            });
        }
        if hello.is_some() || initiation.is_some() {
            // The peer may have left the address that it roamed to.
            let configured = to.plan.peer.filter(|&peer| peer != to.peer && hello.is_some());
            for peer in [to.peer].into_iter().chain(configured) {
                self.send_messages(Addressee { peer, ..to }, Urgency::Queued, |_, _, outbox| {
                    initiation.into_iter().for_each(|message| outbox.push_handshake(message));
                    hello.into_iter().for_each(|message| outbox.push_handshake(message));
                });
            }
        }
        // A probe states what was sent before it, so it follows the data. Only the first of a
        // session leads, so that the receiver knows what to do about a loss.
        if self.stages.loops.get(slot)?.sender.must_probe_first() {
            self.send_probes(to);
        }
        for _ in 0..BURSTS_PER_TURN {
            // What its own port dropped, the loop would take for the path's loss, and repair.
            let has_sent = self.output.ports[to.plan.port].has_room_for_burst()
                && self.stages.loops.get(slot)?.sender.is_ready(now)
                && self.send_messages(to, Urgency::Queued, |ends, memory, outbox| {
                    ends.sender.send(outbox, memory, now)
                });
            if !has_sent {
                break;
            }
        }
        if self.stages.loops.get(slot)?.sender.has_probe_due(now) {
            self.send_probes(to);
        }
        Some(())
    }

    #[inline(never)]
    fn send_probes(&mut self, to: Addressee) {
        let now = self.now;
        self.send_messages(to, Urgency::Queued, |ends, _, outbox| {
            ends.sender.send_probes(outbox, now)
        });
    }

    #[inline(never)]
    pub(super) fn answer(&mut self, to: Addressee, answer: Answer) {
        self.send_messages(to, Urgency::Queued, |ends, _, outbox| ends.send_answer(answer, outbox));
    }

    /// Sends the messages that `write` puts into an outbox. Returns whether there were any.
    #[inline(always)]
    fn send_messages(
        &mut self,
        Addressee { slot, plan, peer }: Addressee,
        urgency: Urgency,
        write: impl FnOnce(
            &mut LoopEnds<I::Buffer>,
            &mut RepairMemory<I::Buffer>,
            &mut Outbox<PortPool<I>>,
        ),
    ) -> bool {
        let Some((ends, resources)) = self.stages.loops.with_resources(slot) else { return false };
        let (mut frames, pool) = (Burst::new(), self.output.pool(plan.port));
        let mut outbox =
            Outbox { encapsulation: &plan.encapsulation, peer, pool, frames: &mut frames };
        write(ends, &mut resources.memory, &mut outbox);
        let has_messages = !frames.is_empty();
        if has_messages {
            self.send_to_peer(&mut frames, plan, peer, urgency);
        }
        has_messages
    }

    #[inline(never)]
    fn send_to_peer(
        &mut self,
        frames: &mut Burst<I::Buffer>,
        plan: &LoopPlan,
        peer: SocketAddr,
        urgency: Urgency,
    ) {
        let (routing, origin) = (&self.shared.routing, Origin::NO_LOOP);
        let hop = routing.lookup(peer.ip());
        match routing.link_address(hop, || Some(peer.ip())) {
            Some((port, mac)) => {
                frames.iter_mut().for_each(|frame| self.output.set_macs(frame, port, mac));
                match urgency {
                    Urgency::Expedited => self.output.expedite_all(frames, port),
                    Urgency::Queued => self.output.transmit_all(frames, port, origin),
                }
            }
            // The next hop's MAC is not known yet.
            None if hop.port().is_some() => {
                frames.drain(..).for_each(|frame| self.send(frame, hop, origin))
            }
            None => self.output.discard_all(frames, plan.port, DropReason::NoRoute),
        }
    }
}
