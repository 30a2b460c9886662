//! The scheduler's time. At 100 Gbit/s a short frame takes 5 ns, so whole nanoseconds are too
//! coarse to add such times up.

use crate::base::units::{Duration, Instant, Rate};

/// A point or a span in sixteenths of a nanosecond, which last for 36 years.
pub(super) type Ticks = u64;

const PER_NANO: u64 = 16;
/// The router starts at this time, so that whatever is new can have been idle for long enough.
const START: Ticks = span(Duration::from_secs(10));

/// If a worker runs late while packets wait, this much of the lost time is made up for, as by a
/// port's shaper.
pub(super) const CATCH_UP: Ticks = span(Duration::from_millis(10));
/// A circuit or a node that was idle may send this much of its rate at once.
pub(super) const IDLE_BURST: Ticks = span(Duration::from_millis(1));

pub(super) const fn span(duration: Duration) -> Ticks {
    duration.as_nanos() * PER_NANO
}

#[inline(always)]
pub(super) fn at(instant: Instant) -> Ticks {
    instant.as_nanos().saturating_mul(PER_NANO).saturating_add(START)
}

#[inline(always)]
pub(super) fn instant(ticks: Ticks) -> Instant {
    Instant::START + Duration::from_nanos(ticks.saturating_sub(START).div_ceil(PER_NANO))
}

/// The ticks that one byte takes at some rate.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct ByteTime(pub f32);

impl ByteTime {
    const AT_ONE_BPS: f32 = 8e9 * PER_NANO as f32;

    /// [`Rate::MAX`] means no limit, so a byte then takes no time.
    pub fn new(rate: Rate) -> Self {
        Self(rate.limit().map_or(0.0, |rate| Self::AT_ONE_BPS / rate.as_bps() as f32))
    }

    #[inline(always)]
    pub fn of(self, bytes: u32) -> Ticks {
        (self.0 * bytes as f32 + 0.5) as i64 as Ticks
    }

    #[inline]
    pub fn bps(self) -> f32 {
        Self::AT_ONE_BPS / self.0
    }
}
