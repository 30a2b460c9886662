//! The distribution of a delay.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::units::Duration;

/// Longer delays are recorded as this.
const LONGEST: Duration = Duration::from_secs(60);

/// Delays in microseconds, to 1%. Recording never allocates.
pub(crate) struct DelayHistogram(Histogram<u64>);

/// In milliseconds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Percentiles {
    pub p50: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
}

impl DelayHistogram {
    pub fn new() -> Self {
        Self(Histogram::new_with_max(LONGEST.as_micros(), 2).expect("the bounds are constant"))
    }

    #[inline]
    pub fn record(&mut self, delay: Duration) {
        self.0.saturating_record(delay.as_micros());
    }

    pub fn percentiles(&self) -> Percentiles {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        Percentiles { p50: at(0.5), p95: at(0.95), p99: at(0.99), max: at(1.0) }
    }
}
