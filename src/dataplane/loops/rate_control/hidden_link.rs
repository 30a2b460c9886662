//! `auto` in a loop: the receiver's reports, turned into samples of the link that the loop crosses.

use super::path::Progress;
use crate::{
    base::units::{Duration, Instant},
    dataplane::auto::{BaseDelay, Estimator, Guidance, Sample},
    wire::lgcc::Feedback,
};

pub(super) struct HiddenLink {
    pub estimator: Estimator,
    outbound: BaseDelay,
    inbound: BaseDelay,
    /// The receiver's clock at its last report, without wrapping.
    receiver_time: Instant,
    /// The least queueing on the way back in this period, and when the period ends.
    least_inbound: Duration,
    period_end: Instant,
    /// By how much the base delay of the way back has risen in all, in wrapping microseconds.
    inbound_rise: u32,
    /// How long the newest messages of the last two reports queued.
    queueing: [Duration; 2],
    /// The lost bytes that may still count as delivered.
    loss_credit: u64,
    /// From 0 to 1. It moves by the golden ratio with each report, and so never falls into step.
    phase: f64,
}

/// The peer empties the queue on the way back more often than this. Whatever has stayed for so
/// long is therefore a longer path.
const INBOUND_PERIOD: Duration = Duration::from_secs(3);
const INBOUND_PERIOD_RTTS: u64 = 16;
/// The gap between reports is shortened by up to this part. Evenly spaced ones could all meet the
/// same point of a radio's slots, and would then show no jitter.
const DITHER: f64 = 0.25;
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
/// A wait shows a queue if it exceeds the frame's own time by this part of the rest of the target.
const QUEUE_OF_TARGET: f64 = 0.4;
/// For each byte that arrives, up to this many lost ones count as delivered.
const MAX_LOSS_PER_BYTE: f64 = 0.125;
/// The deliveries of up to this many lost reports are spread over their time.
const MAX_REPORTS_MADE_UP: u64 = 16;

impl HiddenLink {
    pub fn new(jitter: Option<Duration>) -> Self {
        Self {
            estimator: Estimator::for_reports(jitter),
            outbound: BaseDelay::default(),
            inbound: BaseDelay::default(),
            receiver_time: Instant::START,
            least_inbound: Duration::ZERO,
            period_end: Instant::START,
            inbound_rise: 0,
            queueing: [Duration::ZERO; 2],
            loss_credit: 0,
            phase: 0.0,
        }
    }

    /// Forgets the receiver's clock, since it may have started anew.
    pub fn restart(&mut self) {
        (self.outbound, self.inbound) = Default::default();
    }

    /// The gap to ask for before the next report, in place of the `usual` one.
    pub fn dithered(&self, usual: Duration) -> Duration {
        usual.scaled(1.0 - DITHER * self.phase)
    }

    /// Takes a `report` and its `progress`.
    pub fn on_report(&mut self, report: &Feedback, progress: &Progress, now: Instant) {
        let (sent, arrived) = (report.timestamp.get(), report.arrived.get());
        self.record_delivery(progress);
        self.phase = (self.phase + GOLDEN_RATIO).fract();
        let rise = self.estimator.rise();
        let queueing = self.outbound.queueing(arrived.wrapping_sub(sent), rise, Duration::ZERO);
        let way_back = now.wrapping_micros().wrapping_sub(report.reported.get());
        let reverse_queueing = self.inbound.queueing(way_back, self.inbound_rise, Duration::ZERO);
        self.follow_inbound_base(reverse_queueing, now);

        // The offset between the two clocks is in both, with opposite signs.
        let bases = self.outbound.get(rise).zip(self.inbound.get(self.inbound_rise));
        let base_rtt = bases.map_or(0, |(out, back)| (out.wrapping_add(back) as i32).max(0));
        let base_rtt = Duration::from_micros(base_rtt as u64);
        self.estimator.on_sample(Sample { queueing, reverse_queueing, base_rtt }, now);
        self.queueing = [queueing, self.queueing[0]];
    }

    /// The longer of the queues at the two ends of the last report's span.
    pub fn queueing(&self) -> Duration {
        self.queueing[0].max(self.queueing[1])
    }

    /// The longest wait that shows no queue.
    pub fn noise(&self) -> Duration {
        let frame_time = self.estimator.frame_time();
        (self.estimator.target() - frame_time).scaled(QUEUE_OF_TARGET) + frame_time
    }

    fn record_delivery(&mut self, progress: &Progress) {
        // What a radio loses has used the link too. An outage's loss has not, and nor has a full
        // buffer's. If that counted, a rate that is too high would confirm itself.
        let Guidance { rate, base_rtt, .. } = self.estimator.guidance();
        let earned = (f64::from(progress.bytes) * MAX_LOSS_PER_BYTE) as u64;
        self.loss_credit = (self.loss_credit + earned).min(rate.bytes_in(base_rtt / 2));
        let lost = u64::from(progress.lost_bytes)
            .min(self.loss_credit)
            .min(rate.bytes_in(progress.elapsed));
        self.loss_credit -= lost;
        let bytes = u64::from(progress.bytes) + lost;
        // Lost reports must not pass for a pause of the link.
        let parts = u64::from(progress.reports).clamp(1, MAX_REPORTS_MADE_UP);
        for _ in 0..parts {
            self.receiver_time = self.receiver_time + progress.elapsed / parts;
            self.estimator.on_delivery(bytes / parts, self.receiver_time);
        }
    }

    fn follow_inbound_base(&mut self, queueing: Duration, now: Instant) {
        self.least_inbound = self.least_inbound.min(queueing);
        if now >= self.period_end {
            let least = std::mem::replace(&mut self.least_inbound, Duration::MAX);
            self.inbound_rise = self.inbound_rise.wrapping_add(least.as_micros() as u32);
            self.period_end =
                now + INBOUND_PERIOD.max(self.estimator.base_rtt() * INBOUND_PERIOD_RTTS);
        }
    }
}
