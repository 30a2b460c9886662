//! The fraction of messages that a path loses, and how much that varies by chance.

use std::ops::AddAssign;

use super::path::Progress;
use crate::base::units::Duration;

/// The average spans about this many messages or this time, whichever is more.
const MEMORY_MESSAGES: f64 = 5000.0;
const MEMORY: Duration = Duration::from_secs(5);
/// The scale of [`LossRate::largest_excess`]. With it, about one burst in a thousand exceeds that.
const EXCESS_SCALE: f64 = 6.0;

/// The messages of some reports.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub messages: f64,
    pub lost: f64,
    /// The reports that showed loss. A run of lost messages is never spread over several.
    pub lossy_reports: u32,
}

impl Tally {
    pub fn of(progress: &Progress) -> Self {
        let lost = f64::from(progress.lost);
        Self {
            messages: f64::from(progress.packets) + lost,
            lost,
            lossy_reports: (progress.lost > 0).into(),
        }
    }

    pub fn without_loss(self) -> Self {
        Self { messages: self.messages - self.lost, ..Self::default() }
    }

    pub fn fraction(&self) -> f64 {
        self.lost / self.messages.max(1.0)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.lost += other.lost;
        self.lossy_reports = self.lossy_reports.saturating_add(other.lossy_reports);
    }
}

/// Sums in which older messages count for ever less.
#[derive(Clone, Copy, Default)]
pub(super) struct LossRate {
    messages: f64,
    lost: f64,
    /// Of the squared differences between the lost messages and the expected ones.
    squares: f64,
}

impl LossRate {
    /// Adds the messages of a `span` of time.
    pub fn record(&mut self, tally: Tally, span: Duration) {
        let age = (tally.messages / MEMORY_MESSAGES).min(span.as_secs_f64() / MEMORY.as_secs_f64());
        let kept = 1.0 / (1.0 + age);
        self.messages = self.messages * kept + tally.messages;
        self.lost = self.lost * kept + tally.lost;
        self.squares =
            self.squares * kept + (tally.lost - self.fraction() * tally.messages).powi(2);
    }

    pub fn including(mut self, tally: Tally) -> Self {
        self.record(tally, Duration::ZERO);
        self
    }

    pub fn fraction(&self) -> f64 {
        self.lost / self.messages.max(1.0)
    }

    /// How many lost messages the fraction rests on.
    pub fn lost(&self) -> f64 {
        self.lost
    }

    /// How far chance can take the lost messages beyond those that are tolerated, if that is a
    /// `margin` more than their mean fraction. Loss in bursts takes them much further.
    pub fn largest_excess(&self, margin: f64) -> f64 {
        // The variance over the mean is 1 for independent loss, and 2n - 1 for runs of n.
        let dispersion = (self.squares / self.lost.max(1.0)).max(1.0);
        let ratio = if margin > self.fraction() { self.fraction() / margin } else { 1.0 };
        EXCESS_SCALE * dispersion * ratio
    }
}
