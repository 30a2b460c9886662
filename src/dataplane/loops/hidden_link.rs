//! `auto` in a loop: the receiver's reports, turned into samples of the link that the loop crosses.

use crate::{
    base::units::{Duration, Instant},
    dataplane::auto::{BaseDelay, Estimator, Sample},
    wire::{ahead, lgcc::Feedback},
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

    /// Takes a `report`, which follows `previous` in the same session.
    pub fn on_report(&mut self, report: &Feedback, previous: Option<&Feedback>, now: Instant) {
        let (sent, arrived) = (report.timestamp.get(), report.arrived.get());
        if let Some(previous) = previous {
            let micros = ahead(arrived, previous.arrived.get()).unwrap_or(0);
            self.receiver_time = self.receiver_time + Duration::from_micros(micros.into());
            let bytes = ahead(report.bytes.get(), previous.bytes.get()).unwrap_or(0);
            self.estimator.on_delivery(bytes.into(), self.receiver_time);
        }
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
