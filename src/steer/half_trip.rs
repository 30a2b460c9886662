//! The round trip from the router to one end of a connection, without queueing.

use crate::units::{Duration, Instant};

/// A minimum is replaced after one to two of these, so that a longer path is noticed.
const PERIOD: Duration = Duration::from_secs(2);

/// Times one exchange at a time. Exchanges are told apart by a number that both ends see.
#[derive(Clone, Copy, Default)]
pub(super) struct HalfTrip {
    /// The number that is awaited, and since when.
    pending: Option<(u32, Instant)>,
    /// The minima of this period and of the one before, in microseconds.
    minima: Option<[u32; 2]>,
    period_end: Instant,
}

impl HalfTrip {
    #[inline]
    pub fn get(&self) -> Option<Duration> {
        self.minima.map(|[current, previous]| Duration::from_micros(current.min(previous).into()))
    }

    #[inline]
    pub fn awaited(&self) -> Option<u32> {
        self.pending.map(|(number, _)| number)
    }

    /// Starts timing, unless an exchange is being timed already.
    #[inline]
    pub fn start(&mut self, number: u32, now: Instant) {
        self.pending.get_or_insert((number, now));
    }

    #[inline]
    pub fn cancel(&mut self) {
        self.pending = None;
    }

    #[inline]
    pub fn finish(&mut self, now: Instant) {
        let Some((_, since)) = self.pending.take() else { return };
        let sample = u32::try_from((now - since).as_micros()).unwrap_or(u32::MAX);
        let [current, previous] = self.minima.unwrap_or([sample; 2]);
        self.minima = Some(if now < self.period_end {
            [current.min(sample), previous]
        } else {
            self.period_end = now + PERIOD;
            [sample, current]
        });
    }
}
