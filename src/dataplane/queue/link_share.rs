//! One link's rate, shared among workers that each have a queue and a shaper of their own for it.
//!
//! Each shaper keeps the link's whole token bucket, and takes off what the others say that they have
//! sent. That alone would give the link to whoever polls first. So each also has a guaranteed rate,
//! in proportion to its busy flows, at which it sends even while the bucket is empty. As in a
//! hierarchical token bucket, the others then borrow less. No worker ever waits for another to act.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{Backlog, Budget, Pacer};
use crate::base::units::{Duration, Instant, Rate};

/// The part of the rate that is guaranteed. The rest pays off what was sent too much while the
/// workers disagreed about their parts.
const GUARANTEED: f64 = 15.0 / 16.0;
/// How often a worker states its busy flows, which are a moving average over about this many times.
const PERIOD: Duration = Duration::from_millis(2);
const AVERAGED_PERIODS: f64 = 4.0;

/// What one worker tells the others. Only it writes here, and nothing else depends on the order.
#[derive(Default)]
#[repr(align(128))]
struct Usage {
    /// The bytes that it has sent, with the link's framing.
    sent: AtomicU64,
    /// Its busy flows, and at least one. Zero until it has stated them.
    flows: AtomicU64,
}

/// By worker.
#[derive(Clone)]
pub(crate) struct SharedLink(Arc<[Usage]>);

impl SharedLink {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Usage::default()).collect())
    }

    pub fn share(&self, worker: usize) -> LinkShare {
        LinkShare {
            link: self.clone(),
            worker,
            guarantee: Pacer::default(),
            fraction: GUARANTEED / self.0.len() as f64,
            is_borrowing: false,
            sent: 0,
            by_others: 0,
            flows: 0.0,
            period_start: (Instant::START, 0),
            others_rate: Rate::ZERO,
        }
    }
}

/// One worker's side of a [`SharedLink`].
pub(crate) struct LinkShare {
    link: SharedLink,
    worker: usize,
    guarantee: Pacer,
    fraction: f64,
    /// Whether the present burst is paid from the link's bucket alone.
    is_borrowing: bool,
    /// The bytes that this worker has sent, and that it knows the others to have sent.
    sent: u64,
    by_others: u64,
    flows: f64,
    /// When the present period began, and `by_others` then.
    period_start: (Instant, u64),
    others_rate: Rate,
}

impl LinkShare {
    fn others(&self) -> impl Iterator<Item = &Usage> {
        let (before, rest) = self.link.0.split_at(self.worker);
        before.iter().chain(&rest[1..])
    }

    /// Collects its part of `rate` until `now`. Returns what the others have sent since the last call.
    #[inline]
    pub(super) fn advance(&mut self, rate: Rate, now: Instant) -> u64 {
        self.guarantee.set_rate(rate.scaled(self.fraction), now);
        let by_others = self.others().map(|usage| usage.sent.load(Relaxed)).sum();
        by_others - std::mem::replace(&mut self.by_others, by_others)
    }

    /// What this worker can get of the link's `capacity`: its part, or what the others leave.
    #[inline]
    pub(super) fn capacity(
        &mut self,
        capacity: Rate,
        busy_flows: impl FnOnce() -> usize,
        now: Instant,
    ) -> Rate {
        if now - self.period_start.0 >= PERIOD {
            self.end_period(busy_flows(), now);
        }
        capacity.less(self.others_rate).max(capacity.scaled(self.fraction / GUARANTEED))
    }

    #[cold]
    fn end_period(&mut self, busy_flows: usize, now: Instant) {
        let (start, before) = std::mem::replace(&mut self.period_start, (now, self.by_others));
        self.others_rate = Rate::of(self.by_others - before, now - start);
        self.flows += (busy_flows as f64 - self.flows) / AVERAGED_PERIODS;
        let own = (self.flows.round() as u64).max(1);
        self.link.0[self.worker].flows.store(own, Relaxed);
        let others: u64 = self.others().map(|usage| usage.flows.load(Relaxed).max(1)).sum();
        self.fraction = GUARANTEED * own as f64 / (own + others) as f64;
    }

    /// The larger of its own budget and that `of_link`.
    #[inline]
    pub(super) fn budget(&mut self, of_link: Budget) -> Budget {
        let own = self.guarantee.budget();
        self.is_borrowing = of_link.limit() > own.limit();
        if self.is_borrowing { of_link } else { own }
    }

    #[inline]
    pub(super) fn settle(&mut self, bytes: u64) {
        if bytes > 0 {
            self.guarantee.charge(if self.is_borrowing { 0 } else { bytes as usize });
            self.sent += bytes;
            self.link.0[self.worker].sent.store(self.sent, Relaxed);
        }
    }

    /// Returns when the guaranteed rate lets the next packet leave.
    #[inline]
    pub(super) fn end_burst(&mut self, backlog: Backlog) -> Instant {
        self.guarantee.end_burst(backlog)
    }
}
