//! Out of a loop: messages from its peer are checked, and the packets in them are routed again.

use super::{
    Datapath, Ingress,
    loop_send::{Addressee, BURSTS_PER_TURN},
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst, Io},
        stats::DropReason,
    },
    dataplane::{pipeline::Origin, route::NextHop},
    router::{
        loop_ends::{Accepted, Context, LoopEnds},
        loop_index::Match,
        shared::LoopPlan,
        task::Task,
    },
    wire::{
        View, ethernet,
        ip::{self, Packet},
        tcp,
    },
};

impl<I: Io> Datapath<'_, I> {
    /// Takes packets for the router's own addresses from the fast path. Messages of one loop
    /// that come in a row stay together.
    pub(super) fn deliver_all(&mut self, frames: &mut Burst<I::Buffer>, from: Ingress) {
        if let Some(slot) = self.shared.loop_index.common_loop(frames).filter(|_| from.is_link()) {
            return self.dispatch_all(Task::LeaveLoop { slot, port: from.port }, frames);
        }
        let (mut run, mut run_task) = (Burst::new(), None);
        for frame in frames.drain(..) {
            let found = match Packet::of_frame(frame.frame()) {
                Some(packet) if from.is_link() => self.shared.loop_index.classify(&packet),
                _ => Match::Other,
            };
            let task = match found {
                Match::Loop(slot) => Some(Task::LeaveLoop { slot, port: from.port }),
                _ => None,
            };
            if let Some(previous) = std::mem::replace(&mut run_task, task)
                && Some(previous) != task
            {
                self.dispatch_all(previous, &mut run);
            }
            match task {
                Some(_) => run.push(frame),
                None => self.terminate(frame, NextHop::Local, from),
            }
        }
        if let Some(task) = run_task {
            self.dispatch_all(task, &mut run);
        }
    }

    /// Handles messages from the peer of the loop in `slot`, which arrived on `port`.
    #[inline(never)]
    pub(super) fn leave_loop(&mut self, frames: &mut Burst<I::Buffer>, slot: u16, port: u16) {
        let (shared, now) = (self.shared, self.now);
        let Some(plan) =
            shared.loop_plan(slot).filter(|_| self.stages.loops.wake(slot, now).is_some())
        else {
            return self.output.discard_all(frames, port, DropReason::UnknownLoop);
        };
        self.with_scratch(|datapath, packets| {
            for mut frame in frames.drain(..) {
                let Some((ends, resources)) = datapath.stages.loops.with_resources(slot) else {
                    datapath.output.discard(frame, port, DropReason::UnknownLoop);
                    continue;
                };
                match ends.accept(&mut frame, &mut Context { slot, plan, shared, resources, now }) {
                    Ok(Accepted::Packet(None)) => packets.push(frame),
                    Ok(Accepted::Packet(Some(order))) => packets
                        .extend(ends.receiver.recovery.pass(frame, order, &mut resources.memory)),
                    Ok(Accepted::Parity(header)) => {
                        let parity = (&header, &frame.frame()[ethernet::HEADER_LEN..]);
                        let (pool, memory) =
                            (&mut datapath.output.pool(port), &mut resources.memory);
                        ends.receiver.recovery.on_parity(parity, packets, pool, memory, now);
                        datapath.output.consume(frame);
                    }
                    Ok(Accepted::Answer(answer, peer)) => {
                        datapath.answer(Addressee { slot, plan, peer }, answer);
                        datapath.output.consume(frame);
                    }
                    Ok(Accepted::Done) => datapath.output.consume(frame),
                    Err(reason) => datapath.output.discard(frame, port, reason),
                }
                // One more message could overflow the list.
                if packets.len() > BURST {
                    datapath.route_from_loop(packets, slot, plan, port);
                }
            }
            datapath.route_from_loop(packets, slot, plan, port);
        });
    }

    /// Passes on the packets of the loop in `slot` whose wait for a repair is over.
    #[inline(never)]
    pub(super) fn release_waiting(&mut self, slot: u16, plan: &LoopPlan) {
        self.with_scratch(|datapath, packets| {
            for _ in 0..BURSTS_PER_TURN {
                if let Some((ends, resources)) = datapath.stages.loops.with_resources(slot) {
                    ends.receiver.recovery.release(packets, &mut resources.memory, datapath.now);
                }
                datapath.route_from_loop(packets, slot, plan, plan.port);
            }
        });
    }

    /// Drops the packets that wait for a repair in `ends`, which a reload has removed from `port`.
    /// The loop's messages that are still on their way end the same.
    pub fn discard_waiting(&mut self, ends: &mut LoopEnds<I::Buffer>, port: u16) {
        let recovery = &mut ends.receiver.recovery;
        recovery.restart(&mut self.stages.loops.resources.memory);
        self.with_scratch(|datapath, packets| {
            while recovery.is_due(datapath.now) {
                recovery.release(
                    packets,
                    &mut datapath.stages.loops.resources.memory,
                    datapath.now,
                );
                let discard = |frame| datapath.output.discard(frame, port, DropReason::UnknownLoop);
                packets.drain(..).for_each(discard);
            }
        });
    }

    /// Routes the `packets` of the loop in `slot` as if they had arrived on `port`, and counts each
    /// towards the exit that it takes.
    #[inline(never)]
    fn route_from_loop(
        &mut self,
        packets: &mut Vec<I::Buffer>,
        slot: u16,
        plan: &LoopPlan,
        port: u16,
    ) {
        let (shared, mac) = (self.shared, self.shared.routing.interface(port).mac);
        for frame in packets.iter_mut() {
            // The outer CE mark is this loop's price alone, so it is not copied inward.
            if let Some((link, packet)) = ethernet::Header::split_mut(frame.frame_mut()) {
                (link.destination, link.ethertype) = (mac, ip::ethertype(packet).into());
            }
        }
        if plan.checks.refuses_spoofed {
            let spoofed =
                packets.extract_if(.., |frame| shared.is_spoofed(frame.frame(), slot, plan));
            spoofed.for_each(|frame| self.output.discard(frame, port, DropReason::SpoofedSource));
        }
        if let Some(ends) = self.stages.loops.get(slot).filter(|_| !packets.is_empty()) {
            for frame in packets.iter_mut().map(Buffer::frame_mut) {
                tcp::clamp_mss(frame, ends.sender.mtu());
                let destination = ip::destination(ethernet::payload(frame));
                let exit = destination.and_then(|to| match shared.routing.route(to, frame) {
                    // A loop that echoed its own sender's rate could never speed up.
                    NextHop::Loop(next) => (next != slot).then(|| shared.exit_of_loop(next)),
                    hop => hop.port().map(|port| shared.exit_of_port(port)),
                });
                ends.receiver.on_delivery(frame.len() as u32, exit);
            }
            ends.sender.on_returns(packets, self.now);
        }
        self.route_all(packets, Ingress { port, origin: Origin::of_loop(slot) });
    }
}
