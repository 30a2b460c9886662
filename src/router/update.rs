//! A worker's side of a change: swapping in, between two bursts, what the planner has prepared.

use std::mem::swap;

use super::{
    Router, datapath::Datapath, loop_ends::LoopEnds, output::Egress, shared::Shared,
    subscribers::Setup,
};
use crate::{
    base::{
        io::{BURST, Buffer, Io},
        units::{Instant, Rate},
    },
    dataplane::{
        loops,
        pipeline::Pipeline,
        queue::{CapacitySource, Framing},
        route::Neighbor,
    },
    wire::ethernet::Mac,
};

/// New tables and parts for one worker. Once it is applied, it holds what they replaced, so that
/// the worker need not free that.
pub(crate) struct Update<B> {
    pub(super) shared: Shared<B>,
    pub(super) changes: Vec<Change<B>>,
}

pub(super) enum Change<B> {
    /// These are now the neighbours with fixed MACs.
    Statics(Vec<(Neighbor, Mac)>),
    /// The port's link has come up, or its addresses are new.
    Announce {
        port: u16,
    },
    /// A port's queueing has changed. `None` leaves a part as it is.
    Port {
        port: u16,
        capacity: Option<CapacitySource>,
        framing: Framing,
        pipeline: Option<Box<Pipeline<B>>>,
    },
    Subscribers(Setup),
    /// A running loop has new settings, and perhaps a new pipeline.
    Loop {
        slot: u16,
        settings: loops::Settings,
        pipeline: Option<Box<Pipeline<B>>>,
    },
    StartLoop {
        slot: u16,
        ends: Option<Box<LoopEnds<B>>>,
    },
    /// A loop is gone. Its packets are routed again, and its drops are added to those of `port`.
    EndLoop {
        slot: u16,
        port: u16,
        ends: Option<Box<LoopEnds<B>>>,
    },
}

impl<B: Buffer> Router<B> {
    pub(crate) fn apply(
        &mut self,
        update: &mut Update<B>,
        io: &mut impl Io<Buffer = B>,
        now: Instant,
    ) {
        swap(&mut self.shared, &mut update.shared);
        self.stages.adjacencies.clear();
        let mut datapath = self.datapath(io, now);
        update.changes.iter_mut().for_each(|change| change.apply(&mut datapath));
    }

    /// Sets the capacity of `port`. Returns false if this worker has no shaper for it, or if
    /// `auto` sets it.
    pub(crate) fn set_rate(&mut self, port: usize, rate: Rate, now: Instant) -> bool {
        let is_auto = |egress: &Egress<B>| {
            egress.ingress.as_ref().is_some_and(|stage| stage.follows_outbound())
        };
        let egress = self.ports[port as u16].egress().filter(|egress| !is_auto(egress));
        egress
            .map(|egress| egress.queue.shaper.set_capacity(&CapacitySource::Fixed(rate), now))
            .is_some()
    }
}

impl<B: Buffer> Change<B> {
    fn apply(&mut self, datapath: &mut Datapath<impl Io<Buffer = B>>) {
        let Datapath { shared, stages, output, now } = datapath;
        let (shared, now) = (*shared, *now);
        match self {
            Self::Statics(statics) => {
                if let Some(discovery) = &mut stages.discovery {
                    discovery.set_statics(&shared.routing, statics, now);
                }
            }
            &mut Self::Announce { port } => {
                datapath.announce(port);
                // Many announcements in one update would overflow the devices' buffers.
                datapath.output.flush();
            }
            Self::Port { port, capacity, framing, pipeline } => {
                let Some(egress) = output.ports[*port].egress() else { return };
                egress.queue.shaper.set_framing(*framing);
                if let Some(queue) = egress.ingress.as_mut().and_then(|stage| stage.queue.as_mut())
                {
                    queue.shaper.set_framing(*framing);
                }
                shared.exits[usize::from(*port)].set_overhead(framing.typical_overhead());
                if let Some(capacity) = capacity {
                    egress.queue.shaper.set_capacity(capacity, now);
                }
                if let Some(pipeline) = pipeline {
                    egress.queue.pipeline.replace_with(pipeline);
                }
            }
            Self::Subscribers(setup) => {
                if let Some((own, plan)) =
                    stages.subscribers.as_mut().zip(shared.subscribers.as_ref())
                {
                    own.apply(setup, plan, now);
                }
            }
            Self::Loop { slot, settings, pipeline } => {
                let Some(ends) = stages.loops.wake(*slot, now) else { return };
                ends.sender.set_settings(*settings);
                ends.receiver.set_settings(*settings);
                if let Some(pipeline) = pipeline {
                    ends.sender.pipeline.replace_with(pipeline);
                }
            }
            Self::StartLoop { slot, ends } => stages.loops.exchange(*slot, ends, now),
            Self::EndLoop { slot, port, ends } => {
                stages.loops.exchange(*slot, ends, now);
                let Some(ends) = ends.as_deref_mut() else { return };
                datapath.discard_waiting(ends, *port);
                let LoopEnds { sender, receiver, .. } = ends;
                sender.close(&shared.exits);
                receiver.close(&shared.exits);
                datapath.output.ports[*port].counters.drops.merge(sender.pipeline.drops());
                let mut count = 0;
                sender.pipeline.drain(|frame, origin| {
                    datapath.reroute(frame, *port, origin);
                    count += 1;
                    // A whole queue at once would overflow the device's buffer.
                    if count % BURST == 0 {
                        datapath.output.flush();
                    }
                });
            }
        }
    }
}
