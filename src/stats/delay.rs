//! The distribution of a delay.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::units::Duration;

/// Longer delays are recorded as this.
const LONGEST: Duration = Duration::from_secs(60);

/// Delays in microseconds, to 1%. Recording never allocates.
pub(crate) struct DelayHistogram(Histogram<u64>);

/// The upper bounds of [`Buckets`], in microseconds.
const BOUNDS: [u64; 14] = [
    100, 250, 500, 1_000, 2_000, 3_000, 5_000, 10_000, 20_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000,
];

/// A coarse histogram. The difference of two gives the delays in the time between them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Buckets {
    pub bounds_ms: Vec<f64>,
    /// The packets that waited at most as long as each bound, and then all packets.
    pub counts: Vec<u64>,
    pub sum_ms: f64,
}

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

    pub fn buckets(&self) -> Buckets {
        let (mut counts, mut sum_ms) = (vec![0; BOUNDS.len() + 1], 0.0);
        for step in self.0.iter_recorded() {
            let (micros, count) =
                (self.0.median_equivalent(step.value_iterated_to()), step.count_at_value());
            let first = BOUNDS.partition_point(|&bound| bound < micros);
            counts[first..].iter_mut().for_each(|total| *total += count);
            sum_ms += micros as f64 * count as f64 / 1e3;
        }
        Buckets { bounds_ms: BOUNDS.map(|micros| micros as f64 / 1e3).into(), counts, sum_ms }
    }

    pub fn percentiles(&self) -> Percentiles {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        Percentiles { p50: at(0.5), p95: at(0.95), p99: at(0.99), max: at(1.0) }
    }
}
