//! What each report adds to the sender's picture of its path.

use crate::{
    base::units::{Duration, Instant, Rate},
    dataplane::auto::INITIAL_RTT,
    wire::{ahead, lgcc::Feedback},
};

/// The round trip is a moving average over about this part of itself.
const RTT_AVERAGING: f64 = 0.5;
/// A path counts as one that loses reports for this long after it lost one.
const LOST_REPORT_MEMORY: Duration = Duration::from_secs(60);

/// What happened between two reports.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// The time between them at the receiver, and how many reports it sent in that time.
    pub elapsed: Duration,
    pub reports: u32,
    pub bytes: u32,
    pub lost_bytes: u32,
    pub packets: u32,
    pub marked: u32,
    pub lost: u32,
}

/// The least round trip of the last one to two periods of `SECONDS`.
pub(super) struct LeastRtt<const SECONDS: u64> {
    /// In this period and in the one before.
    minima: [Duration; 2],
    period_end: Instant,
}

impl<const SECONDS: u64> LeastRtt<SECONDS> {
    pub fn new() -> Self {
        Self { minima: [Duration::MAX; 2], period_end: Instant::START }
    }

    pub fn record(&mut self, rtt: Duration, now: Instant) {
        if now >= self.period_end {
            self.minima = [Duration::MAX, self.minima[0]];
            self.period_end = now + Duration::from_secs(SECONDS);
        }
        self.minima[0] = self.minima[0].min(rtt);
    }

    pub fn get(&self) -> Duration {
        self.minima[0].min(self.minima[1])
    }
}

pub(super) struct Path {
    /// The round trip with its queues, as the newest report shows it and as an average.
    pub latest_rtt: Duration,
    pub rtt: Duration,
    /// The rate of arrivals, as an average over about a round trip.
    pub delivered: Rate,
    /// The most messages that were missing in this session. The count falls when one comes late.
    most_lost: u32,
    loses_reports_until: Instant,
}

impl Path {
    pub fn new() -> Self {
        Self {
            latest_rtt: INITIAL_RTT,
            rtt: INITIAL_RTT,
            delivered: Rate::ZERO,
            most_lost: 0,
            loses_reports_until: Instant::START,
        }
    }

    /// Takes a `report`, which follows `previous` in the same session.
    pub fn on_report(
        &mut self,
        report: &Feedback,
        previous: Option<&Feedback>,
        now: Instant,
    ) -> Progress {
        let held = report.reported.get().wrapping_sub(report.arrived.get());
        if let Some(since_sent) = ahead(now.wrapping_micros(), report.timestamp.get()) {
            self.latest_rtt = Duration::from_micros(since_sent.saturating_sub(held).max(1).into());
        }
        let Some(previous) = previous else {
            (self.rtt, self.most_lost) = (self.latest_rtt, report.lost.get());
            return Progress::default();
        };
        let gained =
            |count: fn(&Feedback) -> u32| ahead(count(report), count(previous)).unwrap_or(0);
        let bytes = gained(|report| report.bytes.get());
        let progress = Progress {
            elapsed: Duration::from_micros(gained(|report| report.arrived.get()).into()),
            reports: gained(|report| report.report.get()),
            bytes,
            lost_bytes: gained(|report| report.offset.get()).saturating_sub(bytes),
            packets: gained(|report| report.packets.get()),
            marked: gained(|report| report.marked.get()),
            lost: ahead(report.lost.get(), self.most_lost).unwrap_or(0),
        };
        self.most_lost = self.most_lost.wrapping_add(progress.lost);
        if progress.reports > 1 {
            self.loses_reports_until = now + LOST_REPORT_MEMORY;
        }

        let span = self.rtt + progress.elapsed;
        self.delivered = Rate::of(self.delivered.bytes_in(self.rtt) + u64::from(bytes), span);
        let weight = (progress.elapsed.as_secs_f64() / span.as_secs_f64() / RTT_AVERAGING).min(1.0);
        self.rtt = (self.rtt.scaled(1.0 - weight) + self.latest_rtt.scaled(weight))
            .max(Duration::from_micros(1));
        progress
    }

    pub fn loses_reports(&self, now: Instant) -> bool {
        now < self.loses_reports_until
    }
}
