//! Tells random loss from the loss of congestion, which the paper leaves open.
//!
//! Random loss depends neither on the queue nor on the rate. So loss is congestion's if there is
//! more of it while the path has a queue than while it has none. A policer or a very short buffer
//! shows no queue, and [`LossCeiling`] finds those by the rate.

use super::{
    loss_ceiling::{Cause, Interval, LossCeiling},
    loss_rate::{LossRate, Tally},
    path::Progress,
};
use crate::base::units::{Duration, Rate};

/// With a queue, up to this many times the random loss is put down to chance.
const TOLERATED_MULTIPLE: f64 = 2.0;
/// The loss without a queue rests on few messages, and may be too low by this factor. Up to that,
/// the loss of all messages counts instead.
const MAX_ERROR: f64 = 3.0;

/// What the delay says of the path's queue.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Queue {
    Empty,
    Unclear,
    Standing,
}

pub(super) struct Loss {
    ceiling: LossCeiling,
    /// The loss that has shown no sign of congestion, and the same for the times without a queue.
    random: LossRate,
    without_queue: LossRate,
    /// What will go into those two, unless the ceiling finds it to be congestion's.
    undecided: Tally,
    undecided_without_queue: Tally,
    /// All messages of the present interval.
    interval: Tally,
    /// The messages that were lost with a queue, beyond the tolerated ones (Page's CUSUM).
    excess: f64,
}

impl Loss {
    pub fn new() -> Self {
        Self {
            ceiling: LossCeiling::new(),
            random: LossRate::default(),
            without_queue: LossRate::default(),
            undecided: Tally::default(),
            undecided_without_queue: Tally::default(),
            interval: Tally::default(),
            excess: 0.0,
        }
    }

    /// The fraction of messages that are lost with no sign of congestion.
    pub fn random(&self) -> f64 {
        self.random.fraction()
    }

    pub fn ceiling(&self) -> Rate {
        self.ceiling.rate()
    }

    /// Takes a report's `progress`. Returns whether its loss comes from the path's queue.
    pub fn on_report(&mut self, progress: &Progress, queue: Queue) -> bool {
        let tally = Tally::of(progress);
        self.interval += tally;
        if queue == Queue::Empty {
            self.undecided_without_queue += tally;
        }
        if queue != Queue::Standing {
            self.undecided += tally;
            return false;
        }
        let usual = self.without_queue.including(self.undecided_without_queue);
        let (least, most) = (usual.fraction(), usual.fraction() * MAX_ERROR);
        let tolerated = TOLERATED_MULTIPLE * self.random().clamp(least, most);
        self.excess = (self.excess + tally.lost - tolerated * tally.messages).max(0.0);
        // A burst that is taken for congestion is missing from `random`. If only that told how long
        // bursts are, the mistake would confirm itself.
        let [of_all, of_usual] = [self.random, usual].map(|it| it.largest_excess(usual.fraction()));
        let by_chance = of_all.max(of_usual);
        // On a path that has hardly lost anything without a queue, a single loss counts.
        let is_congestion = tally.lost > 0.0 && self.excess > by_chance.min(usual.lost().powi(2));
        if is_congestion {
            self.excess = 0.0;
        }
        self.undecided += if is_congestion { tally.without_loss() } else { tally };
        is_congestion
    }

    /// Ends an interval of this `length`, in which `delivered` got through. The ceiling stays
    /// near `floor` or above. Returns whether a lower rate has been found to lower the loss.
    pub fn on_interval(&mut self, length: Duration, delivered: Rate, floor: Rate) -> bool {
        let tally = std::mem::take(&mut self.interval);
        let cause =
            self.ceiling.on_interval(Interval { length, tally, delivered, floor }, &self.random);
        let Some(cause) = cause else { return false };
        let all = std::mem::take(&mut self.undecided);
        let without_queue = std::mem::take(&mut self.undecided_without_queue);
        if cause == Cause::MoreRandomLoss {
            (self.random, self.without_queue) = Default::default();
        }
        if cause != Cause::Congestion {
            self.random.record(all, length);
            self.without_queue.record(without_queue, length);
        }
        cause == Cause::Congestion
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(40);
    /// One packet of 1,000 bytes in each of an interval's four reports.
    const UNIT_BPS: u64 = 800_000;

    /// Sends up to 50 packets for each report, for 40 s and without a queue. `lose` is told how
    /// many. Returns what the sender has learnt, and the parts of the most that it sent and lost.
    fn run(mut lose: impl FnMut(u32) -> u32) -> (Loss, f64, f64) {
        let (mut loss, mut sent, mut lost) = (Loss::new(), 0, 0);
        for _ in 0..1000 {
            let count = (loss.ceiling().as_bps() / UNIT_BPS).clamp(1, 50) as u32;
            let mut delivered = 0;
            for _ in 0..4 {
                let gone = lose(count);
                let progress = Progress { packets: count - gone, lost: gone, ..Default::default() };
                assert!(!loss.on_report(&progress, Queue::Empty));
                (sent, lost, delivered) = (sent + count, lost + gone, delivered + count - gone);
            }
            loss.on_interval(INTERVAL, Rate::of(u64::from(delivered) * 1000, INTERVAL), Rate::ZERO);
        }
        (loss, f64::from(sent) / 200e3, f64::from(lost) / 200e3)
    }

    #[test]
    fn random_loss_is_measured_and_costs_no_rate() {
        for (fraction, run_length) in [(0.001, 1), (0.01, 1), (0.05, 1), (0.01, 10)] {
            let mut rng = fastrand::Rng::with_seed(1);
            let (loss, sent, _) = run(|count| {
                let runs = (0..count).filter(|_| rng.f64() < fraction / f64::from(run_length));
                (runs.count() as u32 * run_length).min(count)
            });
            assert!(sent > 0.99, "{sent} sent at {fraction}");
            assert!((loss.random() / fraction - 1.0).abs() < 0.35, "{}", loss.random());
        }
    }

    #[test]
    fn a_policer_lowers_the_rate_and_does_not_pass_for_random_loss() {
        let (loss, sent, lost) = run(|count| count.saturating_sub(30));
        assert!(sent - lost > 0.55 && lost / sent < 0.04, "{sent} sent, {lost} lost");
        assert!(loss.random() < 0.005, "{}", loss.random());
    }

    #[test]
    fn one_loss_with_a_queue_is_congestion_unless_there_is_loss_without_one_too() {
        let one_loss = Progress { packets: 49, lost: 1, ..Default::default() };
        assert!(run(|_| 0).0.on_report(&one_loss, Queue::Standing));
        let mut lossy = run(|_| 1).0;
        assert!((0..1000).all(|_| !lossy.on_report(&one_loss, Queue::Standing)));
        assert!(lossy.on_report(&Progress { packets: 30, lost: 20, ..one_loss }, Queue::Standing));
    }
}
