//! Tells a standing queue from a path that has become longer, as Starlink's does at a handover.
//!
//! The two look alike, but only a queue shrinks when less is sent. So if the base delay has not
//! been seen for a while, the allowance is cut, and cut further for as long as the delay keeps
//! falling. Whatever remains is the new base.

use crate::base::units::{Duration, Instant, Rate};

/// A sample confirms the base if its queueing is below this time plus this part of the target.
const NOISE: Duration = Duration::from_millis(1);
const NOISE_OF_TARGET: f64 = 0.1;
/// A check begins when the base has not been confirmed for this time and this many round trips.
/// Steering keeps its own minima for 2 s, so each of those has seen an empty queue.
const LIFETIME: Duration = Duration::from_millis(1500);
const LIFETIME_RTTS: u64 = 8;
/// It also begins when the queue has stayed above this multiple of the target for this many round
/// trips and this time. A real queue would have gone by then.
const STUCK_ABOVE: f64 = 1.5;
const STUCK_RTTS: u64 = 3;
const MIN_STUCK_TIME: Duration = Duration::from_millis(100);
/// The part of the allowance that is left in each step. A routine check starts with the first,
/// which costs almost nothing, and a stuck queue's with the second.
const GAINS: [f64; 4] = [0.95, 0.75, 0.56, 0.42];
/// A step lasts one round trip to take effect, and one to be measured.
const STEP_RTTS: u64 = 2;
/// The delay is still falling if a step takes this part of the round trip off it.
const FALL_OF_RTT: f64 = 0.1;
/// The two clocks of a one-way delay may differ in pace by this much.
const MAX_SKEW: f64 = 200e-6;

/// How a check ended.
pub(super) struct Outcome {
    /// By how much the base delay has risen.
    pub rise: Duration,
    /// If that is much, it has passed for a queue and lowered the estimate from this. Else zero.
    pub rate_before: Rate,
}

pub(super) struct BaseCheck {
    confirmed: Instant,
    /// When the queue was last near its target or below, and the estimate then.
    last_on_target: Instant,
    rate_on_target: Rate,
    step: Option<Step>,
    rise: Duration,
    base_since: Instant,
}

struct Step {
    index: usize,
    end: Instant,
    /// The least queueing until now, and until this step began.
    lowest: Duration,
    lowest_before: Duration,
}

impl BaseCheck {
    pub fn new(now: Instant) -> Self {
        Self {
            confirmed: now,
            last_on_target: now,
            rate_on_target: Rate::ZERO,
            step: None,
            rise: Duration::ZERO,
            base_since: Instant::START,
        }
    }

    /// The part of the allowance that is left, while a check is running.
    pub fn gain(&self) -> Option<f64> {
        self.step.as_ref().map(|step| GAINS[step.index.min(GAINS.len() - 1)])
    }

    /// By how much the base delay has risen in all. It falls by itself, with any lower sample.
    pub fn rise(&self) -> Duration {
        self.rise
    }

    /// When the base delay last rose by much.
    pub fn base_since(&self) -> Instant {
        self.base_since
    }

    pub fn allow_for_skew(&mut self, elapsed: Duration) {
        self.rise = self.rise + elapsed.scaled(MAX_SKEW);
    }

    pub fn cancel(&mut self) {
        self.step = None;
    }

    /// Takes the `queueing` of one sample, while the estimate is `rate`. Returns the outcome if
    /// it ends a check.
    pub fn on_sample(
        &mut self,
        queueing: Duration,
        empty_rtt: Duration,
        target: Duration,
        rate: Rate,
        now: Instant,
    ) -> Option<Outcome> {
        if queueing <= target.scaled(STUCK_ABOVE) {
            (self.last_on_target, self.rate_on_target) = (now, rate);
        }
        let (rtt, noise) = (empty_rtt + queueing, NOISE + target.scaled(NOISE_OF_TARGET));
        if queueing <= noise {
            self.confirmed = now;
            return self
                .step
                .take()
                .map(|_| Outcome { rise: Duration::ZERO, rate_before: Rate::ZERO });
        }
        let end = now + rtt * STEP_RTTS;
        let Some(step) = &mut self.step else {
            let is_stuck = now - self.last_on_target > (rtt * STUCK_RTTS).max(MIN_STUCK_TIME);
            if is_stuck || now - self.confirmed > LIFETIME.max(empty_rtt * LIFETIME_RTTS) {
                let index = is_stuck.into();
                self.step = Some(Step { index, end, lowest: queueing, lowest_before: queueing });
            }
            return None;
        };
        let lowest = step.lowest.min(queueing);
        // A step that began during a stall must not last as long as that did.
        (step.lowest, step.end) = (lowest, step.end.min(end));
        if now < step.end {
            return None;
        }
        let is_falling = lowest + rtt.scaled(FALL_OF_RTT).max(noise) < step.lowest_before;
        if step.index == 0 || is_falling {
            *step = Step { index: step.index + 1, end, lowest, lowest_before: lowest };
            return None;
        }
        let is_large = lowest > target / 2;
        if is_large {
            self.base_since = now;
        }
        self.rise = self.rise + lowest;
        (self.step, self.confirmed, self.last_on_target) = (None, now, now);
        let rate_before = if is_large { self.rate_on_target } else { Rate::ZERO };
        Some(Outcome { rise: lowest, rate_before })
    }
}
