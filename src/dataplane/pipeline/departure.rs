//! What happens to packets as they leave, whether they have waited or have cut through: the
//! steering sees them, and their classes' markers mark or drop them.
//!
//! The steps read a small record of each packet, and its frame only if they must.

use super::{Pipeline, class::Class, meta::PacketMeta};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::DropReason,
        units::{Duration, Instant},
    },
    dataplane::{
        mark::{Departure, Load, Marker, Unmarked, Verdict, WithMarker},
        queue::Budget,
        steer::{Advice, SentPacket},
    },
    wire::{
        ethernet,
        ip::{self, Ecn},
    },
};

/// The record of a packet that leaves. Where a type's waits are constant zeros, the compiler
/// reduces most markers to nothing.
pub(super) trait Record: Copy {
    fn meta(self) -> PacketMeta;
    /// The index of its flow's queue.
    fn queue(self) -> usize;
    /// When it arrived, if it leaves `now`.
    fn arrived(self, now: Instant) -> Instant;
    /// The bytes that stay behind in its class, and in its flow's queue.
    fn backlogs(self) -> (u64, u32);
}

/// Bit n is for the nth packet of a burst.
pub(super) type Mask = u64;

const _: () = assert!(BURST <= Mask::BITS as usize);

/// The positions of the bits that are set. Marks are random, so a branch for each packet would
/// often be mispredicted.
fn positions(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then_some(mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        position
    })
}

#[derive(Clone, Copy, Default)]
struct Outcomes {
    steering: Advice,
    marked: Mask,
    dropped: Mask,
}

impl<B: Buffer> Pipeline<B> {
    /// Lets `frames` leave, for which their `records` have been charged. Returns those that the
    /// caller must drop. Their bytes are refunded to their queues, their lanes and the `budget`.
    #[inline(always)]
    pub(super) fn depart(
        &mut self,
        frames: &mut [B],
        records: &[impl Record],
        budget: &mut Budget,
        now: Instant,
    ) -> Mask {
        let mut outcomes = Outcomes::default();
        if let Some(steering) = &mut self.steering {
            let packets = frames.iter().zip(records).map(|(buffer, &record)| {
                let (meta, arrived) = (record.meta(), record.arrived(now));
                let class = &self.classes[meta.class()];
                let weight = class.queues.queues()[record.queue()].weight() * class.flow_worth;
                SentPacket { buffer, len: meta.len(), arrived, weight, flow_tag: meta.flow_tag() }
            });
            outcomes.steering = steering.on_departures(packets, self.capacity, now);
        }
        self.run_markers(frames, records, &mut outcomes, now);
        for position in positions(outcomes.marked) {
            ip::set_ecn(ethernet::payload_mut(frames[position].frame_mut()), Ecn::Ce);
            let class = &mut self.classes[records[position].meta().class()];
            let queue = class.queues.queue_mut(records[position].queue());
            queue.marked = queue.marked.wrapping_add(1);
            class.stats.ce_marked += 1;
        }
        if self.clears_dscp {
            for (frame, _) in frames.iter_mut().zip(records).filter(|(_, it)| it.meta().has_dscp())
            {
                ip::clear_dscp(ethernet::payload_mut(frame.frame_mut()));
            }
        }
        for record in positions(outcomes.dropped).map(|position| records[position]) {
            self.refund(record.meta(), record.queue(), budget);
        }
        outcomes.dropped
    }

    /// Shows each run of one class's packets to its marker.
    #[inline(always)]
    fn run_markers(
        &mut self,
        frames: &mut [B],
        records: &[impl Record],
        outcomes: &mut Outcomes,
        now: Instant,
    ) {
        let mut first = 0;
        while let Some(record) = records.get(first) {
            let class = &mut self.classes[record.meta().class()];
            let (marker, sent) = (class.marker, class.stats.bytes);
            let load = Load {
                capacity: self.capacity,
                share: class.share,
                arrived: 0,
                sent,
                sent_by_all: self.sent_bytes,
            };
            let batch = MarkBatch {
                class: &mut *class,
                frames: &mut frames[first..],
                records: &records[first..],
                first,
                outcomes,
                rng: &mut self.rng,
                field_protocol: self.field_protocol,
                load,
                tolerance: self.tolerance,
                now,
            };
            first += match marker.and_then(|index| self.markers[index].as_mut()) {
                Some(marker) => marker.run(batch),
                None => batch.run(&mut Unmarked),
            };
            self.sent_bytes += class.stats.bytes - sent;
        }
    }

    /// Counts a packet that its marker drops, and takes back what was charged for it.
    #[cold]
    fn refund(&mut self, meta: PacketMeta, queue: usize, budget: &mut Budget) {
        let (class, len) = (&mut self.classes[meta.class()], meta.len());
        let queue = class.queues.queue_mut(queue);
        queue.deficit += len as i32;
        queue.sent_packets -= 1;
        queue.sent_bytes -= u64::from(len);
        queue.dropped = queue.dropped.wrapping_add(1);
        self.scheduler.refund(class.first_lane + usize::from(queue.lane), len);
        budget.refund(len);
        self.drops.count(DropReason::Aqm);
    }
}

/// The rest of a burst, whose first packets are of `class` and are to be passed to its marker.
struct MarkBatch<'a, B, R> {
    class: &'a mut Class<B>,
    frames: &'a mut [B],
    records: &'a [R],
    /// The position of the first of them in the burst.
    first: usize,
    outcomes: &'a mut Outcomes,
    rng: &'a mut fastrand::Rng,
    field_protocol: Option<u8>,
    load: Load,
    tolerance: Duration,
    now: Instant,
}

impl<B: Buffer, R: Record> WithMarker for MarkBatch<'_, B, R> {
    /// How many packets were of the class.
    type Output = usize;

    #[inline(never)]
    fn run(self, marker: &mut impl Marker) -> usize {
        match self.outcomes.steering {
            // The compiler makes a shorter loop of this case.
            Advice { exempt: 0, overdue: 0 } => self.run_with(Advice::default(), marker),
            advice => self.run_with(advice, marker),
        }
    }
}

impl<B: Buffer, R: Record> MarkBatch<'_, B, R> {
    #[inline(always)]
    fn run_with(self, steering: Advice, marker: &mut impl Marker) -> usize {
        let Self { class, frames, records, first, field_protocol, mut load, now, .. } = self;
        // Copies stay in registers, although the marker may write to a frame.
        let (mut outcomes, mut rng) = (*self.outcomes, self.rng.clone());
        let (own, is_coupled) = (records[0].meta().class(), class.is_coupled);
        let (states, mut dropped_bytes) = (&mut class.flow_states[..], class.dropped_bytes);
        let mut position = first;
        for (frame, &record) in frames.iter_mut().zip(records) {
            let (meta, (backlog, flow_backlog)) = (record.meta(), record.backlogs());
            if meta.class() != own {
                break;
            }
            let (len, flow, bit) =
                (u64::from(meta.len()), &mut states[record.queue()], 1 << position);
            position += 1;
            load.arrived = load.sent + dropped_bytes + backlog + len;
            if steering.overdue & bit != 0 {
                flow.note_overdue(now);
            }
            // Steering is already shrinking this flow's queue, and a drop would only slow its
            // recovery.
            let verdict = if steering.exempt & bit != 0 {
                flow.note_exempt();
                Verdict::Pass
            } else {
                marker.on_departure(Departure {
                    now,
                    sojourn: (now - record.arrived(now)) - self.tolerance,
                    backlog,
                    flow_backlog,
                    flow,
                    rng: &mut rng,
                    ecn: meta.ecn(),
                    frame: frame.frame_mut(),
                    field_protocol,
                    is_coupled,
                    load,
                })
            };
            let is_marked = verdict == Verdict::Mark;
            if verdict == Verdict::Drop || (meta.ecn() == Ecn::NotEct) & is_marked {
                (outcomes.dropped, dropped_bytes) = (outcomes.dropped | bit, dropped_bytes + len);
                continue;
            }
            outcomes.marked |= bit * Mask::from(is_marked);
            (load.sent, load.sent_by_all) = (load.sent + len, load.sent_by_all + len);
        }
        let (count, dropped) = (position - first, (outcomes.dropped >> first).count_ones());
        class.stats.packets += count as u64 - u64::from(dropped);
        class.stats.dropped += u64::from(dropped);
        (class.stats.bytes, class.dropped_bytes) = (load.sent, dropped_bytes);
        (*self.outcomes, *self.rng) = (outcomes, rng);
        count
    }
}
