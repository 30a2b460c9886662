//! An egress pipeline: a classifier, queues, a scheduler and markers, joined as a pipeline file
//! says. Uses `base`, `wire`, and `queue`, `mark` and `steer` of `dataplane`.
//!
//! `enqueue.rs` sorts a packet into a class, a lane and a flow queue. `dequeue.rs` chooses the next
//! packets, and `departure.rs` shows them to the steering and their markers. The pipeline's owner, a
//! port's shaper or a loop's sender, decides when that happens. `cut_through.rs` is the short way for
//! packets that need not wait. `hosts.rs` sets the flows' weights, and `thinning.rs` drops redundant ACKs.
//!
//! A *lane* is one input of the weighted-fair scheduler. Each class has one, and a class with
//! `per_receiver` has another for each loop that delivers packets to this router.

mod class;
mod classifier;
mod cut_through;
mod departure;
mod dequeue;
mod enqueue;
mod hosts;
mod meta;
mod nat;
mod origin;
mod reload;
mod rule;
mod spec;
#[cfg(test)]
mod tests;
mod thinning;

pub(crate) use cut_through::Passed;
pub(crate) use nat::{NatTable, Translation};
pub(crate) use origin::{IncomingLoop, LoopBacklogs, Origin, Receivers};
pub(crate) use spec::{ClassSpec, QueueBy, Spec};
pub(crate) use thinning::THIN_AFTER;

use std::{ops::Range, sync::Arc};

use self::{class::Class, classifier::Classifier, hosts::Renewal};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::{DelayHistogram, Drops, FlowStats, QueueStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::{auto::Guidance, mark::AnyMarker, queue::Scheduler, steer::Steering},
    wire::flow::Hasher,
};

pub(crate) struct Pipeline<B> {
    classifier: Classifier,
    classes: Box<[Class<B>]>,
    /// By class. `None` for a class that has no marker, or shares another's.
    markers: Box<[Option<AnyMarker>]>,
    field_protocol: Option<u8>,
    clears_dscp: bool,
    /// The class of each of the scheduler's lanes.
    class_of_lane: Box<[u8]>,
    scheduler: Scheduler,
    steering: Option<Box<Steering>>,
    hasher: Hasher,
    nat: Option<Arc<NatTable>>,
    renewal: Renewal,
    rng: fastrand::Rng,
    loop_backlogs: LoopBacklogs,
    capacity: Rate,
    /// Markers do not count this much of a packet's wait. See [`Guidance::tolerance`].
    tolerance: Duration,
    sent_bytes: u64,
    drops: Drops,
    delay: DelayHistogram,
}

impl<B: Buffer> Pipeline<B> {
    pub fn new(
        spec: &Spec,
        receivers: &Receivers,
        loop_backlogs: LoopBacklogs,
        mut rng: fastrand::Rng,
    ) -> Self {
        let (mut classes, mut class_of_lane, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        for (index, class) in (0..).zip(spec.classes()) {
            // Lane 0 takes whatever did not come from a loop.
            let first_lane = weights.len();
            weights.push(class.weight.0);
            if class.per_receiver {
                weights.extend(receivers.weights().map(|weight| weight * class.weight.0));
            }
            class_of_lane.resize(weights.len(), index);
            classes.push(Class::new(spec, class, first_lane, weights.len() - first_lane));
        }
        let hasher = Hasher::new([rng.u64(..), rng.u64(..)]);
        Self {
            classifier: Classifier::new(spec, receivers),
            classes: classes.into(),
            markers: spec
                .classes()
                .map(|class| class.marker.as_ref().map(AnyMarker::new))
                .collect(),
            field_protocol: spec.field_protocol.map(|protocol| protocol.0 as u8),
            clears_dscp: spec.clear_dscp,
            class_of_lane: class_of_lane.into(),
            scheduler: Scheduler::new(weights),
            steering: spec.steering.map(|settings| Steering::new(&settings, hasher).into()),
            hasher,
            nat: None,
            renewal: Renewal::default(),
            rng,
            loop_backlogs,
            capacity: Rate::MAX,
            tolerance: Duration::ZERO,
            sent_bytes: 0,
            drops: Drops::default(),
            delay: DelayHistogram::new(),
        }
    }

    /// Tells the markers and the steering at what rate the pipeline is served.
    #[inline]
    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
        if (capacity == Rate::ZERO) != self.loop_backlogs.is_suspended {
            self.toggle_suspended();
        }
    }

    /// Takes this pipeline's packets out of the loops' backlogs when its capacity falls to zero,
    /// and puts them back when it returns.
    ///
    /// A loop's sender slows down until its backlog has drained. A stopped pipeline never drains,
    /// so its bytes would hold up the loop's traffic to every other port.
    #[cold]
    fn toggle_suspended(&mut self) {
        let is_stopped = !std::mem::take(&mut self.loop_backlogs.is_suspended);
        let count = if is_stopped { LoopBacklogs::subtract } else { LoopBacklogs::add };
        for queued in self.classes.iter().flat_map(|class| class.queues.items()) {
            count(&self.loop_backlogs, queued.meta.origin(), queued.meta.len());
        }
        self.loop_backlogs.is_suspended = is_stopped;
    }

    /// Shows the steering the `frames` that travel in the opposite direction to this pipeline's
    /// packets. It may lower their TCP receive windows.
    #[inline]
    pub fn steer(&mut self, frames: &mut [B], now: Instant) {
        if let Some(steering) = &mut self.steering {
            frames
                .chunks_mut(BURST)
                .for_each(|burst| steering.on_returns(burst, self.capacity, now));
        }
    }

    /// Tells the pipeline of the hidden link that it feeds, or that there is none.
    #[inline]
    pub fn set_guidance(&mut self, guidance: Option<Guidance>) {
        self.tolerance = guidance.map_or(Duration::ZERO, |guidance| guidance.tolerance);
        if let Some(steering) = &mut self.steering {
            steering.guidance = guidance;
        }
    }

    /// Tells a loop's pipeline, after [`Self::set_guidance`], that repairs often add `delay` to the
    /// loop's `round_trip`. A flow gets no ACKs meanwhile, so its window must last that much longer.
    #[inline]
    pub fn allow_for_repairs(&mut self, round_trip: Duration, delay: Duration) {
        self.tolerance = self.tolerance + delay;
        if let Some(steering) = &mut self.steering {
            steering.repair_rtt = if delay > Duration::ZERO { round_trip + delay } else { delay };
        }
    }

    /// Tells the pipeline that it is a loop's.
    pub fn feeding_loop(mut self) -> Self {
        self.steering.iter_mut().for_each(|steering| steering.feeds_loop = true);
        self
    }

    /// Tells the pipeline where to look up the hosts behind Linux's NAT.
    pub fn behind_nat(self, table: Arc<NatTable>) -> Self {
        Self { nat: Some(table), ..self }
    }

    /// The bytes that have left from senders which were held by their windows.
    pub fn steered_bytes(&self) -> u64 {
        self.steering.as_ref().map_or(0, |steering| steering.steered_bytes)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.scheduler.next().is_none()
    }

    pub fn packets(&self) -> usize {
        self.classes.iter().map(|class| class.queues.packets()).sum()
    }

    /// The flow queues that have packets.
    pub fn busy_queues(&self) -> usize {
        self.classes.iter().map(|class| class.queues.busy()).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.classes.iter().map(|class| class.queues.bytes()).sum()
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    pub fn stats(&self) -> QueueStats {
        QueueStats {
            backlog_packets: self.packets() as u64,
            backlog_bytes: self.bytes(),
            delay_ms: self.delay.percentiles(),
            delay_histogram: self.delay.buckets(),
            classes: self.classes.iter().map(Class::stats).collect(),
            steering: self.steering.as_ref().map(|steering| steering.stats()),
        }
    }

    /// The number of flow queues in all classes.
    pub fn flow_queues(&self) -> usize {
        self.classes.iter().map(|class| class.queues.queues().len()).sum()
    }

    /// The statistics of the flow queues in `range`. Queues are numbered through all classes, up to
    /// [`Self::flow_queues`].
    pub fn flows(&self, range: Range<usize>, now: Instant) -> impl Iterator<Item = FlowStats> {
        let mut first = 0;
        self.classes.iter().flat_map(move |class| {
            let within = |at: usize| at.saturating_sub(first).min(class.queues.queues().len());
            let own = within(range.start)..within(range.end);
            first += class.queues.queues().len();
            own.filter_map(move |index| class.flow(index, now))
        })
    }
}
