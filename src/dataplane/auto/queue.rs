//! A hidden link's queue, smoothed from single samples, and how much it varies.

use super::Sample;
use crate::base::units::Duration;

/// The queue is averaged over this part of a round trip. That on the way back is averaged over
/// several, so that the two directions do not chase each other.
const QUEUE_RTTS: f64 = 0.25;
const REVERSE_RTTS: f64 = 4.0;

/// The jitter is the mean change from one sample to the next. Slots, retransmissions on the radio
/// and late hosts show in that. A queue of the senders' own making changes too slowly to count.
const JITTER_TIME: Duration = Duration::from_secs(1);
const INITIAL_JITTER: Duration = Duration::from_millis(2);
/// What [`QueueState::assume_jitter`] raises it to.
const ASSUMED_JITTER: Duration = Duration::from_millis(3);
/// The way back counts for half, since its mean wait is allowed for anyway.
const REVERSE_WEIGHT: f64 = 0.5;
/// One sample counts for at most this many times the jitter, plus a little. Otherwise each step
/// of the capacity would lengthen the queue for the next second.
const OUTLIER: f64 = 3.0;
const OUTLIER_MARGIN: Duration = Duration::from_millis(1);
/// The least target covers this much jitter, and grows by a multiple of the rest. The multiple is
/// high because a link keeps its order, so one late packet holds up all that follow it.
const COVERED_JITTER: Duration = Duration::from_micros(1700);
const ALLOWANCE_PER_JITTER: f64 = 6.0;
/// Heavy jitter comes from a capacity that changes, which no queue of a useful length covers. So
/// the allowance exceeds the jitter by at most the first of these times, and never the second.
const MAX_ALLOWANCE_BEYOND_JITTER: Duration = Duration::from_millis(14);
const MAX_ALLOWANCE: Duration = Duration::from_millis(80);

/// The peak fades over this time. It starts at its limit, since a link must first prove steady.
const PEAK_TIME: Duration = Duration::from_secs(20);
const MAX_PEAK: Duration = Duration::from_millis(500);

/// All in seconds.
pub(super) struct QueueState {
    queueing: f64,
    reverse_queueing: f64,
    /// The same, averaged as briefly as `queueing`.
    recent_reverse_queueing: f64,
    /// The last sample, with the way back weighted.
    last_sample: f64,
    jitter: f64,
    peak: f64,
}

impl QueueState {
    pub fn new() -> Self {
        Self {
            queueing: 0.0,
            reverse_queueing: 0.0,
            recent_reverse_queueing: 0.0,
            last_sample: 0.0,
            jitter: INITIAL_JITTER.as_secs_f64(),
            peak: MAX_PEAK.as_secs_f64(),
        }
    }

    pub fn queueing(&self) -> Duration {
        Duration::from_secs_f64(self.queueing)
    }

    pub fn reverse_queueing(&self) -> Duration {
        Duration::from_secs_f64(self.reverse_queueing)
    }

    /// By how much the queue on the way back is longer than usual just now.
    pub fn reverse_excess(&self) -> Duration {
        Duration::from_secs_f64((self.recent_reverse_queueing - self.reverse_queueing).max(0.0))
    }

    /// The longest that the queue has lately been.
    pub fn peak(&self) -> Duration {
        Duration::from_secs_f64(self.peak)
    }

    /// The queue that keeps the link full in spite of its jitter.
    pub fn jitter_allowance(&self) -> Duration {
        let jitter = Duration::from_secs_f64(self.jitter);
        let allowance = (jitter - COVERED_JITTER).scaled(ALLOWANCE_PER_JITTER);
        allowance.min(jitter + MAX_ALLOWANCE_BEYOND_JITTER).min(MAX_ALLOWANCE)
    }

    /// Takes a `sample` that came `step` after the last.
    pub fn update(&mut self, sample: &Sample, step: Duration, rtt: Duration, target: Duration) {
        // After a silence, one sample must not replace all that is known.
        let step = step.min(rtt / 2);
        let weight = |span: Duration| step.as_secs_f64() / (step + span).as_secs_f64();
        let (queueing, target) = (sample.queueing.as_secs_f64(), target.as_secs_f64());
        let (reverse, brief) =
            (sample.reverse_queueing.as_secs_f64(), weight(rtt.scaled(QUEUE_RTTS)));
        self.queueing += brief * (queueing - self.queueing);
        self.recent_reverse_queueing += brief * (reverse - self.recent_reverse_queueing);
        // A long queue that has drained is gone at once.
        self.queueing = self.queueing.min(queueing + target);
        let reverse = reverse.min(self.reverse_queueing + target);
        self.reverse_queueing +=
            weight(rtt.scaled(REVERSE_RTTS)) * (reverse - self.reverse_queueing);

        let both_ways = queueing + REVERSE_WEIGHT * reverse;
        let change = (both_ways - self.last_sample).clamp(-target, target);
        self.last_sample = (self.last_sample + change).min(queueing + reverse + target);
        let counted = change.abs().min(OUTLIER * self.jitter + OUTLIER_MARGIN.as_secs_f64());
        self.jitter += weight(JITTER_TIME) * (counted - self.jitter);

        let faded = self.peak * (1.0 - weight(PEAK_TIME));
        self.peak = faded.max(self.queueing.min(MAX_PEAK.as_secs_f64()));
    }

    /// Takes the link to have much jitter, until the samples of the next second or two show less.
    pub fn assume_jitter(&mut self) {
        self.jitter = self.jitter.max(ASSUMED_JITTER.as_secs_f64());
    }

    /// Takes back queueing that has turned out not to be any.
    pub fn remove(&mut self, time: Duration) {
        self.queueing = (self.queueing - time.as_secs_f64()).max(0.0);
        self.last_sample = (self.last_sample - time.as_secs_f64()).max(0.0);
    }
}
