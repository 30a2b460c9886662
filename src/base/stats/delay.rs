//! The distribution of a delay.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::base::units::Duration;

/// Longer delays are recorded as this.
const LONGEST: Duration = Duration::from_secs(60);
/// The upper bounds of [`Buckets`], in microseconds.
const BOUNDS: [u64; 14] = [
    100, 250, 500, 1_000, 2_000, 3_000, 5_000, 10_000, 20_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000,
];

/// Counts of delays, to within 1%. A delay's bin is the upper 16 bits of its nanoseconds as an
/// `f32`: the exponent and seven bits of mantissa. That is quicker to find than a [`Histogram`]'s.
pub(crate) struct DelayHistogram(Box<[u64]>);

/// Shorter delays are recorded as this.
const SHORTEST: Duration = Duration::from_nanos(512);
const FIRST_BIN: u32 = (SHORTEST.as_nanos() as f32).to_bits() >> 16;

#[inline(always)]
fn bin(delay: Duration) -> usize {
    let nanos = delay.clamp(SHORTEST, LONGEST).as_nanos() as i64 as f32;
    ((nanos.to_bits() >> 16) - FIRST_BIN) as usize
}

/// Percentiles of a delay, in milliseconds and to within 1%.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The longest.
    pub max: f64,
}

/// A coarse histogram. The difference of two gives the delays in the time between them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Buckets {
    /// The upper bound of each bucket, in milliseconds.
    pub bounds_ms: Vec<f64>,
    /// The packets that waited at most as long as each bound, and then all packets.
    pub counts: Vec<u64>,
    /// The sum of all delays, in milliseconds.
    pub sum_ms: f64,
}

impl Percentiles {
    /// Makes each at least that of `other`. It then bounds the percentile of both's delays together.
    pub(super) fn raise_to(&mut self, other: Self) {
        let Self { p50, p95, p99, max } = *self;
        (self.p50, self.p95) = (p50.max(other.p50), p95.max(other.p95));
        (self.p99, self.max) = (p99.max(other.p99), max.max(other.max));
    }
}

impl Buckets {
    pub(super) fn merge(&mut self, other: &Self) {
        self.counts.iter_mut().zip(&other.counts).for_each(|(ours, theirs)| *ours += theirs);
        self.sum_ms += other.sum_ms;
    }
}

impl DelayHistogram {
    pub fn new() -> Self {
        Self(vec![0; bin(LONGEST) + 1].into())
    }

    #[inline(always)]
    pub fn record(&mut self, delay: Duration) {
        self.record_many(delay, 1);
    }

    #[inline(always)]
    pub fn record_many(&mut self, delay: Duration, count: usize) {
        self.0[bin(delay)] += count as u64;
    }

    /// The middle of each bin that is in use, in whole microseconds, and its count.
    fn recorded(&self) -> impl Iterator<Item = (u64, u64)> {
        let used = (FIRST_BIN..).zip(&self.0).filter(|&(_, &count)| count > 0);
        used.map(|(bin, &count)| (f32::from_bits(bin << 16 | 0x8000) as u64 / 1000, count))
    }

    pub fn buckets(&self) -> Buckets {
        let (mut counts, mut sum_ms) = (vec![0; BOUNDS.len() + 1], 0.0);
        for (micros, count) in self.recorded() {
            let first = BOUNDS.partition_point(|&bound| bound < micros);
            counts[first..].iter_mut().for_each(|total| *total += count);
            sum_ms += micros as f64 * count as f64 / 1e3;
        }
        Buckets { bounds_ms: BOUNDS.map(|micros| micros as f64 / 1e3).into(), counts, sum_ms }
    }

    pub fn percentiles(&self) -> Percentiles {
        let mut histogram = Histogram::<u64>::new(2).expect("two digits are allowed");
        self.recorded().for_each(|(micros, count)| _ = histogram.record_n(micros, count));
        let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
        Percentiles { p50: at(0.5), p95: at(0.95), p99: at(0.99), max: at(1.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_and_buckets_are_right_to_one_percent() {
        let mut delays = DelayHistogram::new();
        (0..100_000).for_each(|micros| delays.record(Duration::from_micros(micros)));
        let (Percentiles { p50, p95, p99, max }, buckets) =
            (delays.percentiles(), delays.buckets());
        let found = [p50, p95, p99, max, buckets.counts[7] as f64, buckets.sum_ms];
        for (found, expected) in found.into_iter().zip([50.0, 95.0, 99.0, 100.0, 1e4, 5e6]) {
            assert!((found / expected - 1.0).abs() < 0.01, "{found} is not {expected}");
        }
        assert_eq!(buckets.counts[14], 100_000);
    }
}
