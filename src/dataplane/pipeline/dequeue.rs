//! Dequeueing: the scheduler picks a lane, the lane's round robin picks a flow, and the class's
//! marker decides whether the packet is marked or dropped.
//!
//! The frame of a packet that has waited is no longer in the cache. So a whole burst is picked
//! without reading any frame, the frames are prefetched together, and only then do the markers run.
//! If a marker drops a packet, its bytes are refunded to its queue, its lane and the budget.

use arrayvec::ArrayVec;

use super::{
    Origin, Pipeline,
    class::{Class, Queued},
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst},
        stats::{DelayHistogram, DropReason},
        units::{Duration, Instant},
    },
    dataplane::{
        mark::{Departure, Load, Marker, Unmarked, Verdict, WithMarker},
        queue::{Budget, FlowQueues},
        steer::Advice,
    },
    wire::{
        ethernet,
        ip::{self, Ecn},
    },
};

/// A packet that has been taken from its queue, with the backlogs in bytes just after that.
pub(super) struct Picked<B> {
    pub packet: Queued<B>,
    pub class_backlog: u64,
    pub flow_backlog: u32,
    /// The index of its queue.
    pub queue: u32,
}

// A burst must fit into the masks of `Outcomes`.
const _: () = assert!(BURST <= u64::BITS as usize);

/// What happens to the packets of a burst. Bit n of each mask is for the nth packet.
#[derive(Clone, Copy, Default)]
struct Outcomes {
    steering: Advice,
    marked: u64,
    dropped: u64,
}

impl<B: Buffer> Pipeline<B> {
    /// Adds the next frames to `burst` while it has room and `budget` lasts, and marks those that
    /// their markers choose. Returns the bytes that it added.
    #[inline]
    pub fn dequeue(&mut self, burst: &mut Burst<B>, budget: &mut Budget, now: Instant) -> u64 {
        self.dequeue_up_to(BURST, burst, budget, now)
    }

    /// The same, until `burst` has `len` frames.
    #[inline(never)]
    pub fn dequeue_up_to(
        &mut self,
        len: usize,
        burst: &mut Burst<B>,
        budget: &mut Budget,
        now: Instant,
    ) -> u64 {
        let (sent_before, mut picks) = (self.sent_bytes, ArrayVec::new());
        while budget.is_open() && burst.len() < len && !self.is_empty() {
            self.weigh_hosts(now);
            self.pick(&mut picks, len - burst.len(), budget, now);
            let mut outcomes = Outcomes::default();
            if let Some(steering) = &mut self.steering {
                let packets = picks.iter().map(|pick| {
                    let class = &self.classes[pick.packet.meta.class()];
                    let weight = class.queues.queues()[pick.queue as usize].weight();
                    pick.packet.as_sent(weight * class.flow_worth)
                });
                outcomes.steering = steering.on_departures(packets, self.capacity, now);
            }
            self.run_markers(&mut picks, &mut outcomes, now);

            // Marks are random, so a branch for each packet would often be mispredicted. This
            // visits only the set bits.
            while let Some(pick) = picks.get_mut(outcomes.marked.trailing_zeros() as usize) {
                ip::set_ecn(ethernet::payload_mut(pick.packet.buffer.frame_mut()), Ecn::Ce);
                let class = &mut self.classes[pick.packet.meta.class()];
                let queue = class.queues.queue_mut(pick.queue as usize);
                queue.marked = queue.marked.wrapping_add(1);
                class.stats.ce_marked += 1;
                outcomes.marked &= outcomes.marked - 1;
            }
            if self.clears_dscp {
                for pick in picks.iter_mut().filter(|pick| pick.packet.meta.has_dscp()) {
                    ip::clear_dscp(ethernet::payload_mut(pick.packet.buffer.frame_mut()));
                }
            }
            let (delay, mut send) =
                (&mut self.delay, |pick: Picked<B>, delay: &mut DelayHistogram| {
                    delay.record(now - pick.packet.since);
                    burst.push(pick.packet.buffer);
                });
            if outcomes.dropped == 0 {
                picks.drain(..).for_each(|pick| send(pick, delay));
                break;
            }
            for (position, pick) in picks.drain(..).enumerate() {
                match outcomes.dropped >> position & 1 {
                    0 => send(pick, &mut self.delay),
                    _ => self.refund(pick, budget),
                }
            }
        }
        self.sent_bytes - sent_before
    }

    /// Takes up to `room` packets from their queues, and charges them as if they were sent.
    #[inline(never)]
    fn pick(
        &mut self,
        picks: &mut ArrayVec<Picked<B>, BURST>,
        room: usize,
        budget: &mut Budget,
        now: Instant,
    ) {
        while budget.is_open()
            && picks.len() < room
            && let Some(scheduled) = self.scheduler.next()
        {
            let class = usize::from(self.class_of_lane[scheduled]);
            let Class { queues, first_lane, thin_after, .. } = &mut self.classes[class];
            // While only one lane has packets, the scheduler need not be asked again for each.
            let until = if self.scheduler.is_contended() { picks.len() + 1 } else { room };
            let (lane, before, thin_after) = (scheduled - *first_lane, queues.bytes(), *thin_after);
            pick_from(queues, lane, picks, until, thin_after, budget, now);
            let bytes = (before - queues.bytes()) as u32;
            if let Some(pick) =
                picks.last_mut().filter(|pick| pick.packet.may_be_late_ack(thin_after, now))
            {
                self.thin_acks(pick);
            }
            let last_bytes = picks.last().map_or(0, |pick| pick.packet.meta.len());
            self.scheduler.charge(
                scheduled,
                bytes,
                last_bytes,
                self.classes[class].queues.backlog(lane),
            );
        }
        // The prefetches are issued close together, so that their cache and TLB misses overlap.
        let mut any_from_loop = false;
        for Picked { packet, .. } in &*picks {
            packet.buffer.prefetch();
            any_from_loop |= packet.meta.origin() != Origin::NO_LOOP;
        }
        for Picked { packet, .. } in picks.iter().filter(|_| any_from_loop) {
            self.loop_backlogs.subtract(packet.meta.origin(), packet.meta.len());
        }
    }

    /// Shows each run of one class's packets to its marker.
    #[inline]
    fn run_markers(&mut self, picks: &mut [Picked<B>], outcomes: &mut Outcomes, now: Instant) {
        let mut first = 0;
        for picks in picks.chunk_by_mut(|a, b| a.packet.meta.class() == b.packet.meta.class()) {
            let class = &mut self.classes[picks[0].packet.meta.class()];
            let (marker, sent, count) = (class.marker, class.stats.bytes, picks.len());
            let load = Load {
                capacity: self.capacity,
                share: class.share,
                arrived: 0,
                sent,
                sent_by_all: self.sent_bytes,
            };
            let (rng, field_protocol) = (&mut self.rng, self.field_protocol);
            let batch = MarkBatch {
                class: &mut *class,
                picks,
                first,
                outcomes,
                rng,
                field_protocol,
                load,
                tolerance: self.tolerance,
                now,
            };
            match marker.and_then(|index| self.markers[index].as_mut()) {
                Some(marker) => marker.run(batch),
                None => batch.run(&mut Unmarked),
            }
            self.sent_bytes += class.stats.bytes - sent;
            first += count;
        }
    }

    /// Drops a packet for its marker, and takes back what [`Self::pick`] charged for it.
    #[cold]
    fn refund(&mut self, Picked { packet, queue, .. }: Picked<B>, budget: &mut Budget) {
        let (class, len) = (&mut self.classes[packet.meta.class()], packet.meta.len());
        let queue = class.queues.queue_mut(queue as usize);
        queue.deficit += len as i32;
        queue.sent_packets -= 1;
        queue.sent_bytes -= u64::from(len);
        queue.dropped = queue.dropped.wrapping_add(1);
        self.scheduler.refund(class.first_lane + usize::from(queue.lane), len);
        budget.refund(len);
        self.drops.count(DropReason::Aqm);
    }
}

/// Adds packets from one lane to `picks`, until that has `until` entries or ends in an ACK to be
/// thinned. As a separate function it tells the compiler that its arguments do not alias, so their
/// fields stay in registers.
#[inline(never)]
fn pick_from<B>(
    queues: &mut FlowQueues<Queued<B>>,
    lane: usize,
    picks: &mut ArrayVec<Picked<B>, BURST>,
    until: usize,
    thin_after: Duration,
    budget: &mut Budget,
    now: Instant,
) {
    queues.serve(
        lane,
        #[inline(always)]
        |packet, index, queue, class_backlog| {
            budget.charge(packet.meta.len());
            queue.sent_packets += 1;
            queue.sent_bytes += u64::from(packet.meta.len());
            queue.sojourn_nanos = (now - packet.since).as_nanos() as i64 as f32;
            let needs_thinning = packet.may_be_late_ack(thin_after, now) && queue.bytes > 0;
            picks.push(Picked {
                packet,
                class_backlog,
                flow_backlog: queue.bytes,
                queue: index as u32,
            });
            budget.is_open() && picks.len() < until && !needs_thinning
        },
    );
}

/// One class's packets from a burst, to be passed to its marker.
struct MarkBatch<'a, B> {
    class: &'a mut Class<B>,
    picks: &'a mut [Picked<B>],
    /// The position of the first of them in the burst.
    first: usize,
    outcomes: &'a mut Outcomes,
    rng: &'a mut fastrand::Rng,
    field_protocol: Option<u8>,
    load: Load,
    tolerance: Duration,
    now: Instant,
}

impl<B: Buffer> WithMarker for MarkBatch<'_, B> {
    type Output = ();

    #[inline(never)]
    fn run(self, marker: &mut impl Marker) {
        let Self { class, picks, first, rng, field_protocol, mut load, tolerance, now, .. } = self;
        let (mut outcomes, mut sent) = (*self.outcomes, picks.len() as u64);
        for (position, pick) in (first..).zip(picks) {
            let (packet, index) = (&mut pick.packet, pick.queue as usize);
            let (len, sojourn) = (u64::from(packet.meta.len()), (now - packet.since) - tolerance);
            load.arrived = load.sent + class.dropped_bytes + pick.class_backlog + len;
            if outcomes.steering.overdue >> position & 1 != 0 {
                class.flow_states[index].note_overdue(now);
            }
            // Steering is already shrinking this flow's queue, and a drop would only slow its
            // recovery.
            let verdict = match outcomes.steering.exempt >> position & 1 {
                0 => marker.on_departure(Departure {
                    now,
                    sojourn,
                    backlog: pick.class_backlog,
                    flow_backlog: pick.flow_backlog,
                    flow: &mut class.flow_states[index],
                    rng,
                    ecn: packet.meta.ecn(),
                    frame: packet.buffer.frame_mut(),
                    field_protocol,
                    is_coupled: class.is_coupled,
                    load,
                }),
                _ => {
                    class.flow_states[index].note_exempt();
                    Verdict::Pass
                }
            };
            let is_marked = verdict == Verdict::Mark;
            if verdict == Verdict::Drop || (packet.meta.ecn() == Ecn::NotEct) & is_marked {
                outcomes.dropped |= 1 << position;
                sent -= 1;
                class.stats.dropped += 1;
                class.dropped_bytes += len;
                continue;
            }
            outcomes.marked |= u64::from(is_marked) << position;

            (load.sent, load.sent_by_all) = (load.sent + len, load.sent_by_all + len);
        }
        class.stats.packets += sent;
        class.stats.bytes = load.sent;

        *self.outcomes = outcomes;
    }
}
