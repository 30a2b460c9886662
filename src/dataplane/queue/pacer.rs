//! Spaces packets out to a rate that may change at any moment. It is a token bucket that is allowed
//! to go into debt.

use super::{Backlog, Framing};
use crate::{
    base::units::{Duration, Instant, Rate},
    wire::ethernet::FULL_FRAME,
};

/// If a worker runs late while packets wait, the pacer makes up for at most this much lost time.
/// The value trades lost throughput against the size of the burst that follows.
const CATCH_UP: Duration = Duration::from_millis(10);

/// A device hands frames over in bursts, although they came one by one. So an idle pacer saves up
/// for this long, and such a burst need not queue. A rate that earns less than two full frames in that
/// time saves nothing.
const IDLE_BURST: Duration = Duration::from_micros(20);

/// An amount of data in billionths of a bit. A rate times nanoseconds is a whole number of these,
/// so no rounding error builds up.
pub(super) type Volume = i128;

#[inline]
pub(super) fn volume(rate: Rate, span: Duration) -> Volume {
    Volume::from(rate.as_bps()) * Volume::from(span.as_nanos())
}

pub(super) const BYTE: Volume = 8_000_000_000;

/// The most that an idle pacer saves up at `rate`.
#[inline]
fn idle_credit(rate: Rate) -> Volume {
    let credit = volume(rate, IDLE_BURST);
    if credit < Volume::from(2 * FULL_FRAME) * BYTE { 0 } else { credit }
}

/// A pacer's credit for one burst, in whole bytes. Spending it takes 64-bit arithmetic for each
/// packet, where the pacer's own credit would take 128.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    limit: i64,
    spent: i64,
    pub(super) framing: Framing,
}

impl Budget {
    /// A budget that stays open until more than `limit` bytes are spent.
    pub fn new(limit: i64) -> Self {
        Self { limit, spent: 0, framing: Framing::NONE }
    }

    /// This budget, but it also closes once `bytes` are spent.
    #[inline]
    pub fn within(self, bytes: u64) -> Self {
        Self { limit: self.limit.min(bytes.try_into().unwrap_or(i64::MAX) - 1), ..self }
    }

    pub(super) fn limit(self) -> i64 {
        self.limit
    }

    pub(super) fn spent(self) -> u64 {
        self.spent as u64
    }

    /// Whether another packet may be sent.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.spent <= self.limit
    }

    #[inline(always)]
    pub fn charge(&mut self, frame_len: u32) {
        self.spent += i64::from(self.framing.size(frame_len));
    }

    pub fn refund(&mut self, frame_len: u32) {
        self.spent -= i64::from(self.framing.size(frame_len));
    }
}

/// A packet may leave whenever the credit is not negative, and its bytes are then taken off. So an
/// idle link sends at once, and a new rate already applies to the debt of the last packet.
#[derive(Default)]
pub(crate) struct Pacer {
    rate: Rate,
    credit: Volume,
    updated: Instant,
    /// Whether packets have been waiting since the last update. If not, hardly any credit is saved up.
    is_backlogged: bool,
}

impl Pacer {
    pub fn new(rate: Rate) -> Self {
        Self { rate, ..Self::default() }
    }

    #[inline]
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// Changes the rate from `now` on.
    pub fn set_rate(&mut self, rate: Rate, now: Instant) {
        self.advance(now);
        self.rate = rate;
    }

    /// Collects the credit that the rate has earned until `now`.
    #[inline]
    pub fn advance(&mut self, now: Instant) {
        self.earn(volume(self.rate, now - self.updated), self.rate, now);
    }

    /// Adds `earned` to the credit, up to what the rate `typical` earns in [`CATCH_UP`].
    #[inline]
    pub(super) fn earn(&mut self, earned: Volume, typical: Rate, now: Instant) {
        let most =
            if self.is_backlogged { volume(typical, CATCH_UP) } else { idle_credit(typical) };
        self.credit = most.min(self.credit + earned);
        self.updated = now.max(self.updated);
    }

    /// Changes the rate, for a caller that has just accounted for the time until now.
    pub(super) fn replace_rate(&mut self, rate: Rate) {
        self.rate = rate;
    }

    pub(super) fn updated(&self) -> Instant {
        self.updated
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.credit >= 0 && self.rate != Rate::ZERO
    }

    /// Whether its rate is high enough that a burst can leave at once after a pause.
    #[inline]
    pub fn allows_bursts(&self) -> bool {
        idle_credit(self.rate) > 0
    }

    #[inline]
    pub fn charge(&mut self, bytes: usize) {
        if self.rate != Rate::MAX {
            self.credit -= bytes as Volume * BYTE;
        }
    }

    /// What may be sent now. Hand the budget to [`Self::settle`] after the burst.
    #[inline]
    pub fn budget(&self) -> Budget {
        Budget::new(match self.rate {
            _ if !self.is_open() => -1,
            Rate::MAX => i64::MAX,
            _ => i64::try_from(self.credit).unwrap_or(i64::MAX) / BYTE as i64,
        })
    }

    /// Takes what was spent of `budget` off the credit.
    #[inline]
    pub fn settle(&mut self, budget: Budget) {
        self.charge(budget.spent as usize);
    }

    /// Takes a further `1 / divisor` of that off the credit.
    pub(super) fn settle_part(&mut self, budget: Budget, divisor: u32) {
        if self.rate != Rate::MAX {
            self.credit -= Volume::from(budget.spent) * (BYTE / Volume::from(divisor));
        }
    }

    /// Ends a burst. Returns when the next packet may leave, or [`Instant::NEVER`] if none waits.
    #[inline]
    pub fn end_burst(&mut self, backlog: Backlog) -> Instant {
        self.is_backlogged = backlog == Backlog::Waiting;
        if !self.is_backlogged || self.rate == Rate::ZERO {
            return Instant::NEVER;
        }
        let debt = u64::try_from(-self.credit.min(0)).unwrap_or(u64::MAX);
        self.updated + Duration::from_nanos(debt.div_ceil(self.rate.as_bps()))
    }
}
