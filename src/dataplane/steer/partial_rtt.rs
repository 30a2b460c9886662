//! The round trip from the router to one end of a connection, without queueing.

use crate::base::units::{Duration, Instant};

/// A minimum is replaced after one to two of these, so that a longer path is noticed.
pub(super) const PERIOD: Duration = Duration::from_secs(1);
/// Over a hidden link, the queue is part of the round trip. A period must then be long enough to
/// include a moment at which that queue was empty.
pub(super) const HIDDEN_LINK_PERIOD: Duration = Duration::from_secs(2);

/// How samples become a minimum and a jitter.
#[derive(Clone, Copy)]
pub(super) struct RttFilter {
    /// How long the least round trip counts for.
    pub period: Duration,
    /// Whether spikes are cut off. In a loop, each fall of the far exit's capacity causes one,
    /// which would otherwise lengthen the queue for the next second.
    pub cuts_spikes: bool,
}

/// Times one exchange at a time, from a segment that the router passes on to the answer that
/// comes back. A sequence number or a timestamp tells which answer is awaited.
#[derive(Clone, Copy)]
pub(super) struct PartialRtt {
    /// The number that is awaited, and since when; never, if none is. The number is then the
    /// last sample in microseconds until that is taken, or else zero.
    awaited: u32,
    since: Instant,
    /// The minima of this period and of the one before, in microseconds.
    current: u32,
    previous: u32,
    /// The start of time, if the next sample replaces both.
    period_end: Instant,
    /// By how much the last sample exceeded the minimum, and the mean difference between one
    /// sample and the next, both in microseconds.
    last_excess: u16,
    jitter: u16,
}

/// The jitter is a moving average over about this many samples.
const JITTER_SAMPLES: i32 = 16;
/// A change beyond this many times the jitter, plus these microseconds, is a spike.
const OUTLIER: i32 = 2;
const OUTLIER_MARGIN: i32 = 1000;
const UNKNOWN: u32 = u32::MAX;

impl Default for PartialRtt {
    fn default() -> Self {
        Self {
            awaited: 0,
            since: Instant::NEVER,
            current: UNKNOWN,
            previous: UNKNOWN,
            period_end: Instant::START,
            last_excess: 0,
            jitter: 0,
        }
    }
}

impl PartialRtt {
    #[inline]
    pub fn get(&self) -> Option<Duration> {
        let least = self.current.min(self.previous);
        (least != UNKNOWN).then(|| Duration::from_micros(least.into()))
    }

    /// How much the round trip varies from one exchange to the next. A standing queue further
    /// along the path does not show in this.
    #[inline]
    pub fn jitter(&self) -> Duration {
        Duration::from_micros(self.jitter.into())
    }

    /// Lets the next sample replace the minima, if they are from before `time`. Only a hidden
    /// link gives cause for that.
    #[inline]
    pub fn forget_before(&mut self, time: Instant) {
        if self.period_end - HIDDEN_LINK_PERIOD < time {
            self.period_end = Instant::START;
        }
    }

    #[inline]
    pub fn awaited(&self) -> Option<u32> {
        (self.since != Instant::NEVER).then_some(self.awaited)
    }

    /// Starts timing, unless an exchange is being timed already.
    #[inline]
    pub fn start(&mut self, number: u32, now: Instant) {
        if self.since == Instant::NEVER {
            (self.awaited, self.since) = (number, now);
        }
    }

    #[inline]
    pub fn cancel(&mut self) {
        (self.awaited, self.since) = (0, Instant::NEVER);
    }

    /// The round trip that has just been measured, if one has.
    #[inline]
    pub fn take_sample(&mut self) -> Option<Duration> {
        let micros = (self.since == Instant::NEVER).then(|| std::mem::take(&mut self.awaited))?;
        (micros > 0).then(|| Duration::from_micros(micros.into()))
    }

    #[inline]
    pub fn finish(&mut self, now: Instant, RttFilter { period, cuts_spikes }: RttFilter) {
        let since = std::mem::replace(&mut self.since, Instant::NEVER);
        if since == Instant::NEVER {
            return;
        }
        let sample = (now - since).as_micros().min((UNKNOWN - 1).into()) as u32;
        self.awaited = sample.max(1);
        let excess =
            sample.saturating_sub(self.current.min(self.previous)).min(u16::MAX.into()) as u16;
        let change = excess.abs_diff(std::mem::replace(&mut self.last_excess, excess));
        let jitter = i32::from(self.jitter);
        let most = if cuts_spikes { OUTLIER * jitter + OUTLIER_MARGIN } else { i32::MAX };
        let counted = i32::from(change).min(most);
        self.jitter = (jitter + (counted - jitter) / JITTER_SAMPLES) as u16;
        if self.period_end == Instant::START {
            (self.current, self.previous, self.period_end) = (sample, sample, now + period);
        } else if now < self.period_end {
            self.current = self.current.min(sample);
        } else {
            (self.current, self.previous, self.period_end) = (sample, self.current, now + period);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at_millis;

    /// The highest jitter in ms while round trips of 40 ms and these `extra_millis` are timed.
    fn highest_jitter(extra_millis: impl Iterator<Item = u64>) -> f64 {
        let mut rtt = PartialRtt::default();
        let jitters = (1..).zip(extra_millis).map(|(round, extra)| {
            rtt.start(0, at_millis(100 * round));
            rtt.finish(
                at_millis(100 * round + 40 + extra),
                RttFilter { period: PERIOD, cuts_spikes: true },
            );
            rtt.jitter().as_millis_f64()
        });
        jitters.fold(0.0, f64::max)
    }

    #[test]
    fn in_a_loop_a_delay_that_keeps_varying_is_jitter_and_a_single_spike_is_not() {
        let varying = highest_jitter((0..100).map(|round| round % 2 * 5));
        let spike = highest_jitter((0..100).map(|round| if round == 50 { 50 } else { 0 }));
        assert!((4.9..=5.0).contains(&varying) && spike < 0.2, "{varying} and {spike} ms");
    }
}
