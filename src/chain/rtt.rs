//! A loop's round trip without queueing.

use crate::units::{Duration, Instant};

/// A minimum is forgotten after one to two of these, so that a longer path is noticed.
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct MinRtt {
    /// The minima of this period and of the one before.
    minima: Option<[Duration; 2]>,
    period_end: Instant,
}

impl MinRtt {
    pub fn record(&mut self, sample: Duration, now: Instant) {
        let [current, previous] = self.minima.unwrap_or([sample; 2]);
        self.minima = Some(if now < self.period_end {
            [current.min(sample), previous]
        } else {
            self.period_end = now + PERIOD;
            [sample, current]
        });
    }

    pub fn get(&self) -> Option<Duration> {
        self.minima.map(|[current, previous]| current.min(previous))
    }
}
