//! A loop's round trip without queueing, where the capacity is known.
//!
//! A longer path and a standing queue look alike. So when the minimum has not been seen for a
//! while, the sender first lets its queue run down, and then, if that does not bring the
//! minimum back, empties the loop and measures it anew.

use crate::{
    base::units::{Duration, Instant},
    wire::{ahead, lgcc},
};

/// How long the minimum stays valid without being seen again. That time starts at the first of
/// these or at [`LIFETIME_RTTS`], and doubles with each new measurement, up to the second.
const MIN_LIFETIME: Duration = Duration::from_millis(250);
const MAX_LIFETIME: Duration = Duration::from_secs(10);
const LIFETIME_RTTS: u64 = 4;
/// After this many doublings, even the shortest lifetime has reached the longest.
const MAX_BACKOFF: u32 = 6;
/// The queue gets this many round trips, and this many times the tolerance, to run down.
const DRAIN_RTTS: u64 = 3;
const DRAIN_TOLERANCES: u64 = 4;

/// What the sender knows of its loop when a report comes.
pub(super) struct LoopState {
    /// Where packets are being marked, a standing queue is the congestion controller's business,
    /// and is tolerated for longer.
    pub is_marked: bool,
    /// Whether nothing is in flight.
    pub is_empty: bool,
}

/// What the sender must do so that the minimum can be measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Normal,
    /// Leave no queue in the loop.
    Draining,
    /// Send no data.
    Emptying,
    /// The loop was empty at this time, so what is sent from then on meets no queue.
    Measuring(Instant),
}

#[derive(Default)]
pub(super) struct MinRtt {
    pub phase: Phase,
    min_rtt: Option<Duration>,
    /// When a round trip last came close to the minimum.
    confirmed: Instant,
    /// When the loop was last emptied, and how often that has happened in short order.
    emptied: Instant,
    backoff: u32,
}

impl MinRtt {
    #[inline]
    pub fn get(&self) -> Option<Duration> {
        self.min_rtt
    }

    /// Measures the path anew.
    pub fn restart(&mut self, now: Instant) {
        self.phase = Phase::Measuring(now);
    }

    /// Takes a report. A round trip within `tolerance` of the minimum confirms it.
    pub fn on_report(
        &mut self,
        report: &lgcc::Feedback,
        tolerance: Duration,
        LoopState { is_marked, is_empty }: LoopState,
        now: Instant,
    ) {
        let micros = |count: u32| Duration::from_micros(count.into());
        let (sent, arrived) = (report.timestamp.get(), report.arrived.get());
        let held = report.reported.get().wrapping_sub(arrived);
        let Some(since_sent) = ahead(now.wrapping_micros(), sent) else { return };
        let rtt = micros(since_sent.saturating_sub(held));

        // Timestamps are rounded down to whole microseconds.
        let is_sent_since = |time: Instant| micros(since_sent) < now - time + micros(1);
        if matches!(self.phase, Phase::Measuring(since) if is_sent_since(since)) {
            (self.min_rtt, self.phase) = (Some(rtt), Phase::Normal);
        }
        let Some(min_rtt) = self.min_rtt.map(|min_rtt| min_rtt.min(rtt)) else { return };
        self.min_rtt = Some(min_rtt);
        if rtt - min_rtt <= tolerance {
            self.confirmed = now;
        }
        if now - self.emptied > MAX_LIFETIME * 2 {
            self.backoff = 0;
        }
        let lifetime =
            (MIN_LIFETIME.max(min_rtt * LIFETIME_RTTS) * (1 << self.backoff)).min(MAX_LIFETIME);
        let overdue = (now - self.confirmed) - if is_marked { MAX_LIFETIME } else { lifetime };
        self.phase = match self.phase {
            Phase::Measuring(_) => self.phase,
            _ if overdue == Duration::ZERO => Phase::Normal,
            _ if overdue < min_rtt * DRAIN_RTTS + tolerance * DRAIN_TOLERANCES => Phase::Draining,
            _ if !is_empty => Phase::Emptying,
            _ => {
                (self.emptied, self.backoff) = (now, (self.backoff + 1).min(MAX_BACKOFF));
                Phase::Measuring(now)
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn a_measurement_ends_however_long_the_loop_was_idle() {
        for minutes in [0, 10, 40, 70, 110] {
            let (mut min_rtt, rtt) = (MinRtt::default(), Duration::from_millis(20));
            min_rtt.restart(Instant::START);
            let sent = Instant::START + Duration::from_secs(60 * minutes);
            let mut report = lgcc::Feedback::new_zeroed();
            report.timestamp.set(sent.wrapping_micros());
            let state = LoopState { is_marked: false, is_empty: true };
            min_rtt.on_report(&report, Duration::ZERO, state, sent + rtt);
            assert_eq!((min_rtt.get(), min_rtt.phase), (Some(rtt), Phase::Normal));
        }
    }
}
