//! Dequeueing: the scheduler picks a lane, and the lane's round robin picks a flow.
//!
//! The frame of a packet that has waited is no longer in the cache. So a whole burst is picked
//! without reading any frame, the frames are prefetched together, and only then do they depart.

use arrayvec::ArrayVec;

use super::{
    Origin, Pipeline,
    class::{Class, Queued},
    departure::Record,
    meta::PacketMeta,
};
use crate::{
    base::{
        io::{BURST, Buffer, Burst},
        units::{Duration, Instant},
    },
    dataplane::queue::{Budget, FlowQueues, Remainder},
};

/// A packet that has been taken from its queue, with the backlogs in bytes just after that.
#[derive(Clone, Copy)]
pub(super) struct Picked {
    pub meta: PacketMeta,
    pub since: Instant,
    pub class_backlog: u64,
    pub flow_backlog: u32,
    /// The index of its queue.
    pub queue: u32,
}

impl Record for Picked {
    #[inline(always)]
    fn meta(self) -> PacketMeta {
        self.meta
    }

    #[inline(always)]
    fn queue(self) -> usize {
        self.queue as usize
    }

    #[inline(always)]
    fn arrived(self, _: Instant) -> Instant {
        self.since
    }

    #[inline(always)]
    fn backlogs(self) -> (u64, u32) {
        (self.class_backlog, self.flow_backlog)
    }
}

/// The records of the frames at the end of a burst.
type Picks = ArrayVec<Picked, BURST>;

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
        let sent_before = self.sent_bytes;
        while budget.is_open() && burst.len() < len && !self.is_empty() {
            self.weigh_hosts(now);
            let (mut picks, first) = (Picks::new(), burst.len());
            self.pick(burst, &mut picks, len, budget, now);
            let dropped = self.depart(&mut burst[first..], &picks, budget, now);
            if dropped != 0 {
                let mut bits =
                    [dropped, dropped << first].map(|mask| (0..).map(move |n| mask >> n & 1));
                picks.retain(|_| bits[0].next() == Some(0));
                burst.retain(|_| bits[1].next() == Some(0));
            }
            for run in picks.chunk_by(|a, b| a.since == b.since) {
                self.delay.record_many(now - run[0].since, run.len());
            }
        }
        self.sent_bytes - sent_before
    }

    /// Takes packets from their queues until `burst` has `len`, and charges them as if they were sent.
    #[inline(never)]
    fn pick(
        &mut self,
        burst: &mut Burst<B>,
        picks: &mut Picks,
        len: usize,
        budget: &mut Budget,
        now: Instant,
    ) {
        let first = burst.len();
        while budget.is_open()
            && burst.len() < len
            && let Some(scheduled) = self.scheduler.next()
        {
            let class = usize::from(self.class_of_lane[scheduled]);
            let Class { queues, first_lane, thin_after, .. } = &mut self.classes[class];
            // While only one lane has packets, the scheduler need not be asked again for each.
            let until = if self.scheduler.is_contended() { burst.len() + 1 } else { len };
            let turn = Turn { lane: scheduled - *first_lane, until, thin_after: *thin_after, now };
            let before = queues.bytes();
            turn.take(queues, burst, picks, budget);
            let (bytes, mut last_bytes) = ((before - queues.bytes()) as u32, 0);
            if let Some((frame, pick)) = burst.last_mut().zip(picks.last_mut()) {
                if pick.may_be_late_ack(turn.thin_after, now) {
                    self.thin_acks(frame, pick);
                }
                last_bytes = pick.meta.len();
            }
            let backlog = self.classes[class].queues.backlog(turn.lane);
            self.scheduler.charge(scheduled, bytes, last_bytes, backlog);
        }
        // The prefetches are issued close together, so that their cache and TLB misses overlap.
        let mut any_from_loop = false;
        for (frame, pick) in burst[first..].iter().zip(&*picks) {
            frame.prefetch();
            any_from_loop |= pick.meta.origin() != Origin::NO_LOOP;
        }
        for Picked { meta, .. } in picks.iter().filter(|_| any_from_loop) {
            self.loop_backlogs.subtract(meta.origin(), meta.len());
        }
    }
}

/// One lane's turn at the scheduler.
#[derive(Clone, Copy)]
struct Turn {
    lane: usize,
    /// It ends when the burst has so many frames, or ends in an ACK that has waited this long.
    until: usize,
    thin_after: Duration,
    now: Instant,
}

impl Turn {
    /// As a separate function, this tells the compiler that its arguments do not alias, so their
    /// fields stay in registers.
    #[inline(never)]
    fn take<B>(
        self,
        queues: &mut FlowQueues<Queued<B>>,
        burst: &mut Burst<B>,
        picks: &mut Picks,
        budget: &mut Budget,
    ) {
        let Self { lane, until, thin_after, now } = self;
        queues.serve(
            lane,
            now,
            #[inline(always)]
            |Queued { buffer, since, meta }, left| {
                budget.charge(meta.len());
                let Remainder { queue, flow_bytes: flow_backlog, all_bytes: class_backlog } = left;
                let pick = Picked { meta, since, class_backlog, flow_backlog, queue };
                burst.push(buffer);
                picks.push(pick);
                let needs_thinning = pick.may_be_late_ack(thin_after, now) && flow_backlog > 0;
                budget.is_open() && burst.len() < until && !needs_thinning
            },
        );
    }
}
