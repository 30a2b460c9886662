//! Cut-through: while nothing is queued and the link has credit, packets leave as they arrive.
//!
//! Each is treated as if it had been queued alone and dequeued at once, and a property test holds
//! it to that. It is classified, counts for its flow and its lane, and meets the steering and its
//! marker. But it is never stored, and no round robin runs.

use super::{
    Origin, Pipeline,
    departure::{Mask, Record},
    enqueue::Classified,
    meta::PacketMeta,
};
use crate::{
    base::{
        io::{BURST, Buffer},
        units::{Duration, Instant},
    },
    dataplane::queue::{Backlog, Budget, FlowQueues, NewFlowLimit, QueueItem},
};

/// What has become of the frames at the front of a burst.
#[derive(Clone, Copy, Default)]
pub(crate) struct Passed {
    pub count: usize,
    /// Those among them that their markers drop, and the bytes of all others.
    dropped: Mask,
    pub bytes: u64,
}

impl Passed {
    /// Moves the frames that are to be sent from `frames`, which are all that passed, to `sent`.
    #[inline(always)]
    pub fn keep<B>(self, frames: impl Iterator<Item = B>, sent: &mut impl Extend<B>) {
        if self.dropped == 0 {
            return sent.extend(frames);
        }
        sent.extend(frames.zip(0..).filter(|(_, n)| self.dropped >> n & 1 == 0).map(|(it, _)| it));
    }
}

/// A packet that has not waited.
#[derive(Clone, Copy, Default)]
struct Passing {
    meta: PacketMeta,
    queue: usize,
}

impl Record for Passing {
    #[inline(always)]
    fn meta(self) -> PacketMeta {
        self.meta
    }

    #[inline(always)]
    fn queue(self) -> usize {
        self.queue
    }

    #[inline(always)]
    fn arrived(self, now: Instant) -> Instant {
        now
    }

    #[inline(always)]
    fn backlogs(self) -> (u64, u32) {
        (0, 0)
    }
}

impl<B: Buffer> Pipeline<B> {
    /// Lets up to a burst of `frames` pass while `budget` lasts. The pipeline must be empty. `observe`
    /// is called as by [`Self::enqueue`], also for frames that do not pass.
    #[inline(never)]
    pub fn cut_through(
        &mut self,
        frames: &mut [B],
        origin: Origin,
        budget: &mut Budget,
        now: Instant,
        observe: impl FnMut(u64),
    ) -> Passed {
        debug_assert!(self.is_empty());
        self.weigh_hosts(now);
        if !budget.is_open() {
            return Passed::default();
        }
        let (len, sent_before) = (frames.len().min(BURST), self.sent_bytes);
        let mut classified = [Classified::default(); BURST];
        self.classify_all(frames, origin, &mut classified, observe);
        let (mut records, mut count, mut dropped) = ([Passing::default(); BURST], 0, 0);
        // A drop gives its bytes back, and more frames may then pass.
        while count < len && budget.is_open() {
            let first = count;
            // A new flow may take over the queue of an earlier packet, so that one departs first.
            while count < len
                && budget.is_open()
                && (count == first || self.has_queue(classified[count]))
            {
                let (packets, records) = (&classified[count..len], &mut records[count..]);
                count += self.pass_run(&frames[count], packets, records, budget, now);
            }
            dropped |= self.depart(&mut frames[first..count], &records[first..count], budget, now)
                << first;
        }
        self.delay.record_many(Duration::ZERO, count - dropped.count_ones() as usize);
        Passed { count, dropped, bytes: self.sent_bytes - sent_before }
    }

    #[inline(always)]
    fn has_queue(&mut self, Classified { hash, meta }: Classified) -> bool {
        let lane = self.lane_of(meta);
        self.classes[meta.class()].queues.find(lane, hash).is_some()
    }

    /// Charges for the first of `packets`, which is in `first_frame`, and for those after it that have
    /// the same class and a known flow. Returns their number.
    #[inline(always)]
    fn pass_run(
        &mut self,
        first_frame: &B,
        packets: &[Classified],
        records: &mut [Passing],
        budget: &mut Budget,
        now: Instant,
    ) -> usize {
        let Classified { hash, meta } = packets[0];
        let lane = self.lane_of(meta);
        let queue = self.queue_of(first_frame, meta, lane, hash, NewFlowLimit::Enforced, now);
        let class = &mut self.classes[meta.class()];
        class.queues.pass_first(queue, meta.len(), now);
        budget.charge(meta.len());
        records[0] = Passing { meta, queue };

        let run = Run { class: meta.class(), lane, now };
        let (more, bytes) = run.pass(&mut class.queues, &packets[1..], &mut records[1..], budget);
        let (scheduled, last_bytes) = (class.first_lane + lane, records[more].meta.len());
        self.scheduler.charge_idle(scheduled, meta.len() + bytes, last_bytes);
        debug_assert!(class.queues.backlog(lane) == Backlog::Empty);
        1 + more
    }
}

/// What the packets of a run have in common.
struct Run {
    class: usize,
    lane: usize,
    now: Instant,
}

impl Run {
    /// Charges for `packets` until one is not of this run, or its flow has no queue yet. Returns
    /// their number and their bytes.
    #[inline(never)]
    fn pass(
        self,
        queues: &mut FlowQueues<impl QueueItem>,
        packets: &[Classified],
        records: &mut [Passing],
        budget: &mut Budget,
    ) -> (usize, u32) {
        let (mut count, mut bytes) = (0, 0);
        for (&Classified { hash, meta }, record) in packets.iter().zip(records) {
            if budget.is_open()
                && meta.class() == self.class
                && let Some(queue) = queues.pass(self.lane, hash, meta.len(), self.now)
            {
                budget.charge(meta.len());
                *record = Passing { meta, queue };
                (count, bytes) = (count + 1, bytes + meta.len());
            } else {
                break;
            }
        }
        (count, bytes)
    }
}
