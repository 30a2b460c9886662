//! A ceiling on the sender's rate, for bottlenecks that drop without a queue to show for it.
//!
//! When the loss has risen well above the usual, the ceiling falls below what got through. If the
//! loss then falls too, it was congestion's. If it stays, it is random, and the cut is undone.

use super::loss_rate::{LossRate, Tally};
use crate::base::units::{Duration, Rate};

/// Loss is suspect if its fraction exceeds the usual one by this much, for this many messages and
/// in this many reports. One burst or outage, however long, shows in a single report.
const MARGIN: f64 = 0.02;
const MIN_EXCESS: f64 = 20.0;
const MIN_LOSSY_REPORTS: u32 = 4;
/// A burst is over once this many messages have arrived after it, in however many intervals.
const QUIET_MESSAGES: f64 = 100.0;
/// Fewer messages are enough while the loop uses this part of its ceiling.
const MIN_EXCESS_AT_CEILING: f64 = 3.0;
const AT_CEILING_ABOVE: f64 = 0.7;
/// Heavier loss than this is never taken to be random.
const MAX_RANDOM: f64 = 0.2;
/// The deepest cut in one interval, the same as CUBIC's.
const BETA: f64 = 0.7;
/// Otherwise the ceiling is this part of what got through, so that the bottleneck's queue drains.
const DRAIN: f64 = 0.95;
/// A cut is judged once the earlier loss would have taken this many messages. It has made no
/// difference if this part of that loss remains.
const TRIAL_LOSSES: f64 = 20.0;
const UNCHANGED_ABOVE: f64 = 0.6;
/// In its nth step the ceiling grows by n times this, up to doubling. A step is an interval. On a
/// slow loop, which takes longer to notice loss, it is this many messages or this time.
const GROWTH: f64 = 0.01;
const MAX_STEPS: f64 = 100.0;
const STEP_MESSAGES: f64 = 100.0;
const MAX_STEP_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub length: Duration,
    pub tally: Tally,
    pub delivered: Rate,
    /// The lowest ceiling.
    pub floor: Rate,
}

/// Why messages were lost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    UsualRandomLoss,
    MoreRandomLoss,
    Congestion,
}

/// A cut whose effect is being measured.
struct Trial {
    loss_before: f64,
    ceiling_before: Rate,
    /// Whether the reports have reached what was sent after the cut.
    has_begun: bool,
}

pub(super) struct LossCeiling {
    rate: Rate,
    steps: f64,
    /// The lost messages beyond the tolerated ones (Page's CUSUM).
    excess: f64,
    /// The messages since the excess was zero, or since the trial began.
    tally: Tally,
    /// The messages of the intervals since the last one with a loss.
    since_loss: f64,
    trial: Option<Trial>,
}

impl LossCeiling {
    pub fn new() -> Self {
        Self {
            rate: Rate::MAX,
            steps: 0.0,
            excess: 0.0,
            tally: Tally::default(),
            since_loss: 0.0,
            trial: None,
        }
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// Ends an interval on a path with this `usual` loss. Returns the cause of all loss since it
    /// last returned one, if that is now known.
    pub fn on_interval(&mut self, interval: Interval, usual: &LossRate) -> Option<Cause> {
        let tally = interval.tally;
        self.tally += tally;
        self.since_loss = if tally.lost == 0.0 { self.since_loss + tally.messages } else { 0.0 };
        if self.trial.is_some() {
            return self.continue_trial(interval);
        }
        let tolerated = (usual.fraction() + MARGIN) * tally.messages;
        self.excess = (self.excess + tally.lost - tolerated).max(0.0);
        let is_at_ceiling = interval.delivered > self.rate.scaled(AT_CEILING_ABOVE);
        let least = if is_at_ceiling { MIN_EXCESS_AT_CEILING } else { MIN_EXCESS };
        if self.excess > least + usual.largest_excess(MARGIN)
            && self.tally.lossy_reports >= MIN_LOSSY_REPORTS
        {
            self.cut(interval);
            return None;
        }
        let step = interval.length.as_secs_f64() / MAX_STEP_TIME.as_secs_f64();
        let step = step.max(tally.messages / STEP_MESSAGES).min(1.0);
        self.steps = (self.steps + step).min(MAX_STEPS);
        self.rate = self.rate.scaled(1.0 + GROWTH * self.steps * step);
        // Congestion would go on. What is over was a burst, and must not count towards the next.
        let is_over =
            self.since_loss >= QUIET_MESSAGES && self.tally.lossy_reports < MIN_LOSSY_REPORTS;
        (self.excess == 0.0 || is_over).then(|| {
            (self.excess, self.tally) = (0.0, Tally::default());
            Cause::UsualRandomLoss
        })
    }

    fn cut(&mut self, Interval { tally, delivered, floor, .. }: Interval) {
        let loss_before = std::mem::take(&mut self.tally).fraction();
        self.trial = Some(Trial { loss_before, ceiling_before: self.rate, has_begun: false });
        let sent = delivered.scaled(tally.messages / (tally.messages - tally.lost).max(1.0));
        self.rate = sent.scaled(BETA).max(delivered.scaled(DRAIN)).min(self.rate).max(floor);
        (self.steps, self.excess) = (0.0, 0.0);
    }

    fn continue_trial(&mut self, interval: Interval) -> Option<Cause> {
        let trial = self.trial.as_mut()?;
        if !std::mem::replace(&mut trial.has_begun, true) {
            self.tally = Tally::default();
        }
        if trial.loss_before * self.tally.messages < TRIAL_LOSSES {
            return None;
        }
        let (trial, loss) = (self.trial.take()?, self.tally.fraction());
        if loss > MAX_RANDOM {
            self.cut(interval);
            return Some(Cause::Congestion);
        }
        self.tally = Tally::default();
        if loss < UNCHANGED_ABOVE * trial.loss_before {
            return Some(Cause::Congestion);
        }
        self.rate = trial.ceiling_before;
        Some(Cause::MoreRandomLoss)
    }
}
