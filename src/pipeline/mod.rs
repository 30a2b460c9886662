//! An egress pipeline: a classifier, queues, a scheduler and markers, joined as a pipeline file
//! says. Uses `queue`, `mark`, `steer` and `wire`.
//!
//! A pipeline decides which packet leaves next. Its owner decides when: a port's shaper, or a
//! loop's sender.

mod classifier;
mod origin;
mod spec;
#[cfg(test)]
mod tests;

pub(crate) use origin::{Origin, Receivers, Tally};
pub(crate) use spec::{ClassSpec, QueueBy, Spec};

use self::classifier::Rule;
use crate::{
    io::Buffer,
    mark::{AnyMarker, Departure, FlowState, Load, Marker, Verdict},
    queue::{FlowQueues, Scheduler},
    stats::{ClassStats, DelayHistogram, DropReason, Drops, QueueStats},
    steer::Steering,
    units::{Instant, Rate},
    wire::{
        ethernet,
        flow::{Flow, Hasher},
        ip::{self, Ecn},
    },
};

struct Queued<B> {
    buffer: B,
    origin: Origin,
    since: Instant,
}

struct Class<B> {
    rule: Option<Rule>,
    queue_by: QueueBy,
    per_receiver: bool,
    weight: u32,
    limit: usize,
    /// The scheduler's index of this class's lane 0.
    first_lane: usize,
    queues: FlowQueues<Queued<B>, FlowState>,
    /// The index of its marker, and whether that is another class's.
    marker: Option<usize>,
    is_coupled: bool,
    /// The class's part of all classes' weights.
    share: f64,
    dropped_bytes: u64,
    stats: ClassStats,
}

pub(crate) struct Pipeline<B> {
    classes: Box<[Class<B>]>,
    /// Each class's own marker.
    markers: Box<[Option<AnyMarker>]>,
    field_protocol: Option<u8>,
    /// The class of each of the scheduler's lanes.
    class_of_lane: Box<[u8]>,
    scheduler: Scheduler,
    steering: Option<Box<Steering>>,
    hasher: Hasher,
    rng: fastrand::Rng,
    tally: Tally,
    capacity: Rate,
    sent_bytes: u64,
    drops: Drops,
    delay: DelayHistogram,
}

impl<B: Buffer> Pipeline<B> {
    pub fn new(spec: &Spec, receivers: &Receivers, tally: Tally, mut rng: fastrand::Rng) -> Self {
        let (mut classes, mut class_of_lane, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        let total_weight: u32 = spec.classes().map(|class| class.weight.0).sum();
        for (index, class) in (0..).zip(spec.classes()) {
            // Lane 0 takes whatever did not come from a loop.
            let first_lane = weights.len();
            weights.push(class.weight.0);
            if class.per_receiver {
                weights.extend(receivers.weights().map(|weight| weight * class.weight.0));
            }
            class_of_lane.resize(weights.len(), index);
            let flows = if class.queue_by == QueueBy::None { 0 } else { class.flows.0 as usize };
            let limit = class.limit.0 as usize;
            classes.push(Class {
                rule: class.rule.as_ref().map(|rule| Rule::new(rule, receivers)),
                queue_by: class.queue_by,
                per_receiver: class.per_receiver,
                weight: class.weight.0,
                limit,
                first_lane,
                queues: FlowQueues::new(limit + 1, flows, weights.len() - first_lane),
                marker: spec.marker_owner(class),
                is_coupled: class.coupled_to.is_some(),
                share: f64::from(class.weight.0) / f64::from(total_weight),
                dropped_bytes: 0,
                stats: ClassStats { name: class.name.to_string(), ..ClassStats::default() },
            });
        }
        let hasher = Hasher::new([rng.u64(..), rng.u64(..)]);
        Self {
            classes: classes.into(),
            markers: spec
                .classes()
                .map(|class| class.marker.as_ref().map(AnyMarker::new))
                .collect(),
            field_protocol: spec.field_protocol.map(|protocol| protocol.0 as u8),
            class_of_lane: class_of_lane.into(),
            scheduler: Scheduler::new(weights),
            steering: spec.steering.map(|settings| Steering::new(&settings, hasher).into()),
            hasher,
            rng,
            tally,
            capacity: Rate::MAX,
            sent_bytes: 0,
            drops: Drops::default(),
            delay: DelayHistogram::new(),
        }
    }

    /// Tells how fast the pipeline is served.
    #[inline]
    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
        if (capacity == Rate::ZERO) != self.tally.is_suspended {
            self.set_stopped(capacity == Rate::ZERO);
        }
    }

    /// No pause drains a pipeline that stands still. If its bytes counted, they would hold up
    /// their loops' traffic to every other exit.
    #[cold]
    fn set_stopped(&mut self, is_stopped: bool) {
        self.tally.is_suspended = false;
        let count = if is_stopped { Tally::subtract } else { Tally::add };
        for (queued, bytes) in self.classes.iter().flat_map(|class| class.queues.items()) {
            count(&self.tally, queued.origin, *bytes);
        }
        self.tally.is_suspended = is_stopped;
    }

    /// Shows the pipeline a frame that has come from where it leads, whose window it may lower.
    #[inline]
    pub fn steer(&mut self, frame: &mut [u8], now: Instant) {
        if let Some(steering) = &mut self.steering {
            steering.on_return(frame, self.capacity, now);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.scheduler.next().is_none()
    }

    pub fn packets(&self) -> usize {
        self.classes.iter().map(|class| class.queues.packets()).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.classes.iter().map(|class| class.queues.bytes()).sum()
    }

    /// Queues a frame of `flow`. If its class is full, the class drops one packet.
    #[inline]
    pub fn enqueue(&mut self, buffer: B, flow: &Flow, origin: Origin, now: Instant) {
        let has_field = self.field_protocol == Some(flow.protocol);
        let inner = if has_field { flow.behind_field(buffer.frame()) } else { None };
        let flow = inner.as_ref().unwrap_or(flow);
        let takes = |class: &&mut Class<B>| {
            class.rule.as_ref().is_none_or(|rule| rule.matches(flow, origin))
        };
        // The last class has no rule, so one always takes the packet.
        let Some(class) = self.classes.iter_mut().find(takes) else { return };
        let lane = if class.per_receiver { origin.lane() } else { 0 };
        let hash = match class.queue_by {
            QueueBy::None => 0,
            QueueBy::Flow => self.hasher.flow(flow),
            QueueBy::Source => self.hasher.address(flow.source, 0),
            QueueBy::Destination => self.hasher.address(flow.destination, 0),
        };
        let is_full = class.queues.packets() == class.limit;
        if is_full {
            class.stats.dropped += 1;
            self.drops.count(DropReason::QueueFull);
            if class.queue_by == QueueBy::None && !class.per_receiver {
                class.dropped_bytes += buffer.frame().len() as u64;
                return;
            }
        }

        if let Some(weight) = self.tally.weight(origin).filter(|_| class.per_receiver) {
            self.scheduler.set_weight(class.first_lane + lane, weight * class.weight);
        }
        if class.queues.is_lane_empty(lane) {
            self.scheduler.activate(class.first_lane + lane);
        }
        let len = buffer.frame().len() as u32;
        class.queues.push(lane, hash, Queued { buffer, origin, since: now }, len);
        self.tally.add(origin, len);

        // Among several queues, the one that filled the class pays (RFC 8290, section 4.1).
        if is_full && let Some(victim) = class.queues.pop_longest() {
            let (lane, Queued { buffer, origin, .. }) = (victim.lane, victim.item);
            self.tally.subtract(origin, buffer.frame().len() as u32);
            class.dropped_bytes += buffer.frame().len() as u64;
            if class.queues.is_lane_empty(lane) {
                self.scheduler.deactivate(class.first_lane + lane);
            }
        }
    }

    /// The next frame to send, marked if need be.
    #[inline]
    pub fn dequeue(&mut self, now: Instant) -> Option<B> {
        loop {
            let scheduled = self.scheduler.next()?;
            let class = &mut self.classes[usize::from(self.class_of_lane[scheduled])];
            let (lane, bytes_before) = (scheduled - class.first_lane, class.queues.bytes());
            let mut taken = class.queues.pop(lane)?;
            let (len, sojourn) = (taken.item.buffer.frame().len() as u32, now - taken.item.since);
            self.tally.subtract(taken.item.origin, len);

            // What a steered flow has queued is on its way down, and a drop would only slow its recovery.
            let is_steered = self.steering.as_mut().is_some_and(|steering| {
                steering.on_departure(
                    taken.item.buffer.frame(),
                    taken.item.since,
                    self.capacity,
                    now,
                )
            });
            let marker = class.marker.and_then(|index| self.markers[index].as_mut());
            let verdict = marker.filter(|_| !is_steered).map_or(Verdict::Pass, |marker| {
                marker.on_departure(Departure {
                    now,
                    sojourn,
                    backlog: bytes_before - u64::from(len),
                    flow_backlog: taken.flow_bytes,
                    flow: taken.flow_state,
                    rng: &mut self.rng,
                    frame: taken.item.buffer.frame_mut(),
                    field_protocol: self.field_protocol,
                    is_coupled: class.is_coupled,
                    load: Load {
                        capacity: self.capacity,
                        share: class.share,
                        arrived: class.stats.bytes + class.dropped_bytes + bytes_before,
                        sent: class.stats.bytes,
                        sent_by_all: self.sent_bytes,
                    },
                })
            });
            let is_marked = verdict == Verdict::Mark && mark(taken.item.buffer.frame_mut());
            let is_sent = verdict == Verdict::Pass || is_marked;
            let charged = if is_sent { len } else { 0 };
            taken.charge(charged);
            let buffer = taken.item.buffer;
            self.scheduler.charge(scheduled, charged, class.queues.is_lane_empty(lane));

            if is_sent {
                class.stats.packets += 1;
                class.stats.bytes += u64::from(len);
                self.sent_bytes += u64::from(len);
                class.stats.ce_marked += u64::from(is_marked);
                self.delay.record(sojourn);
                return Some(buffer);
            }
            class.stats.dropped += 1;
            class.dropped_bytes += u64::from(len);
            self.drops.count(DropReason::Aqm);
        }
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    pub fn stats(&self) -> QueueStats {
        let class_stats = |class: &Class<B>| ClassStats {
            backlog_packets: class.queues.packets() as u64,
            backlog_bytes: class.queues.bytes(),
            ..class.stats.clone()
        };
        QueueStats {
            backlog_packets: self.packets() as u64,
            backlog_bytes: self.bytes(),
            delay_ms: self.delay.percentiles(),
            classes: self.classes.iter().map(class_stats).collect(),
            steering: self.steering.as_ref().map(|steering| steering.stats()),
        }
    }
}

/// Sets CE in `frame`, and returns whether its transport can be told so.
#[inline]
fn mark(frame: &mut [u8]) -> bool {
    let packet = ethernet::payload_mut(frame);
    let is_capable = Ecn::of(ip::traffic_class(packet)) != Ecn::NotEct;
    if is_capable {
        ip::set_ecn(packet, Ecn::Ce);
    }
    is_capable
}
