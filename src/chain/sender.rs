//! The start of a loop: it queues packets and paces them to the controller's rate.

use super::{
    Exit, FULL_FRAME, REPORTS_PER_INTERVAL, Tunnel, flow_count::FlowCount, loss::LossCeiling,
    rtt::MinRtt,
};
use crate::{
    control::lgcc::{self as algorithm, Lgcc},
    io::Buffer,
    pipeline::{Origin, Pipeline},
    queue::Pacer,
    stats::{DropReason, SenderStats},
    units::{Duration, Instant, Rate},
    wire::{
        flow::{Flow, Hasher},
        lgcc::{self, Data, Feedback, Preamble, ahead},
    },
};

/// The round trip assumed before one is measured, and the rate until then: ten frames in it.
const INITIAL_RTT: Duration = Duration::from_millis(100);
const INITIAL_RATE: Rate = Rate::from_bps(10 * FULL_FRAME * 8 * 10);
/// On a short or slow loop the interval is stretched, so that reports stay a small part of the
/// traffic: to at least this long, and to this many frames unless that exceeds [`INITIAL_RTT`].
const MIN_INTERVAL: Duration = Duration::from_millis(2);
const FRAMES_PER_INTERVAL: u64 = 8;
/// An idle sender probes this often, to know its rate before traffic comes.
const KEEPALIVE: Duration = Duration::from_millis(500);
/// The shortest wait for feedback after which the peer counts as silent.
const MIN_PATIENCE: Duration = Duration::from_millis(200);
/// The part of its own port's capacity that a sender uses, so that the port's queue drains.
const PORT_UTILIZATION: f64 = 0.99;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub controller: algorithm::Settings,
    /// The slowest link inside the loop, if it is known (c_l in Eq. 10).
    pub max_rate: Rate,
    /// How much longer than its minimum a round trip may take before the sender slows down.
    pub jitter: Duration,
}

pub(crate) struct Sender<B> {
    pub pipeline: Pipeline<B>,
    settings: Settings,
    tunnel: Tunnel,
    epoch: u32,
    controller: Lgcc,
    ceiling: LossCeiling,
    pacer: Pacer,
    min_rtt: MinRtt,
    hasher: Hasher,
    flows: FlowCount,
    mean_frame: u64,

    /// What [`Self::refresh`] derives from the rate.
    interval: Duration,
    window: u64,

    packets: u64,
    bytes: u64,
    reports: u64,
    last_sent: Option<Instant>,
    /// When the oldest message that no report has followed was sent.
    unanswered_since: Instant,
    latest: Option<Feedback>,
    /// The report with which the present interval began.
    interval_start: Option<(Feedback, Instant)>,
}

impl<B: Buffer> Sender<B> {
    pub fn new(
        settings: Settings,
        tunnel: Tunnel,
        pipeline: Pipeline<B>,
        rng: &mut fastrand::Rng,
    ) -> Self {
        Self {
            pipeline,
            settings,
            tunnel,
            epoch: rng.u32(..),
            controller: Lgcc::new(settings.controller, INITIAL_RATE),
            ceiling: LossCeiling::new(),
            pacer: Pacer::new(INITIAL_RATE),
            min_rtt: MinRtt::default(),
            hasher: Hasher::new([rng.u64(..), rng.u64(..)]),
            flows: FlowCount::new(),
            mean_frame: FULL_FRAME,
            interval: INITIAL_RTT,
            window: 0,
            packets: 0,
            bytes: 0,
            reports: 0,
            last_sent: None,
            unanswered_since: Instant::NEVER,
            latest: None,
            interval_start: None,
        }
    }

    pub fn rate(&self) -> Rate {
        self.pacer.rate()
    }

    #[inline]
    pub fn enqueue(&mut self, buffer: B, origin: Origin, now: Instant) {
        let flow = Flow::of_frame(buffer.frame());
        self.flows.record(self.hasher.flow(&flow));
        self.pipeline.enqueue(buffer, &flow, origin, now);
    }

    pub fn on_feedback(&mut self, report: Feedback, now: Instant) -> Result<(), DropReason> {
        let is_ours = report.preamble.epoch == self.epoch
            && ahead(self.bytes as u32, report.offset.get()).is_some();
        let same_receiver = self.latest.filter(|old| old.receiver_epoch == report.receiver_epoch);
        let is_old =
            same_receiver.is_some_and(|old| ahead(old.report.get(), report.report.get()).is_some());
        if !is_ours || is_old {
            return Err(DropReason::StaleLoopMessage);
        }
        if let Some(elapsed) = ahead(lgcc::timestamp(now), report.timestamp.get()) {
            let held = report.reported.get().wrapping_sub(report.arrived.get());
            self.min_rtt.record(Duration::from_micros(elapsed.saturating_sub(held).into()), now);
        }
        if let Some(rtt) = self.min_rtt.get().filter(|_| self.latest.is_none()) {
            // x_init is an initial window in the round trip, which is only now known.
            let initial = Rate::of(10 * FULL_FRAME, rtt.max(MIN_INTERVAL));
            self.controller = Lgcc::new(self.settings.controller, initial);
        }
        match self.interval_start.filter(|_| same_receiver.is_some()) {
            Some((_, began)) if now - began < self.interval => {}
            start => {
                if let Some((first, began)) = start {
                    self.end_interval(&first, &report, now - began);
                }
                self.interval_start = Some((report, now));
            }
        }
        self.latest = Some(report);
        self.unanswered_since = Instant::NEVER;
        self.reports += 1;
        Ok(())
    }

    fn end_interval(&mut self, first: &Feedback, last: &Feedback, length: Duration) {
        // The count of lost packets falls when one of them turns up late.
        let gained = |count: fn(&Feedback) -> u32| ahead(count(last), count(first)).unwrap_or(0);
        let packets = gained(|report| report.packets.get());
        let bytes = gained(|report| report.bytes.get());
        let lost = gained(|report| report.lost.get());
        let floor = Rate::of(2 * FULL_FRAME, self.interval);
        self.ceiling.on_interval(
            packets,
            lost,
            self.rate().max(floor),
            Rate::of(bytes.into(), length),
        );
        if packets > 0 {
            let marked = gained(|report| report.marked.get());
            self.controller.on_interval(f64::from(marked) / f64::from(packets), floor);
            self.mean_frame = (3 * self.mean_frame + u64::from(bytes / packets)).div_ceil(4);
        }
    }

    fn echoed_rate(&self) -> Option<Rate> {
        self.latest.map(|report| Rate::from_bps(report.rate.get()))
    }

    fn is_up(&self, now: Instant) -> bool {
        self.latest.is_some() && now - self.unanswered_since < MIN_PATIENCE.max(self.interval * 4)
    }

    /// Brings the rate up to date with the latest feedback and with the sender's own `port`.
    pub fn refresh(&mut self, port: &Exit, now: Instant) {
        let own_link = port.rate_for(self.mean_frame, self.tunnel.overhead() as u64);
        let blind = if self.is_up(now) { Rate::MAX } else { INITIAL_RATE };
        let capacity = (self.echoed_rate().unwrap_or(Rate::MAX))
            .min(own_link.scaled(PORT_UTILIZATION))
            .min(self.settings.max_rate)
            .min(self.ceiling.rate())
            .min(blind);
        self.controller.set_capacity(capacity);
        let rate = self.controller.rate();
        self.pacer.set_rate(rate, now);
        self.pipeline.set_capacity(rate);

        let rtt = self.min_rtt.get().unwrap_or(INITIAL_RTT);
        let stretched = rate.time_for(FRAMES_PER_INTERVAL * FULL_FRAME).min(INITIAL_RTT);
        self.interval = rtt.max(MIN_INTERVAL).max(stretched);
        // Pacing alone oscillates when loops compete. A cap on the bytes in flight damps it.
        self.window = rate.bytes_in(rtt + self.settings.jitter + self.report_gap()) + FULL_FRAME;
    }

    fn report_gap(&self) -> Duration {
        self.interval / REPORTS_PER_INTERVAL
    }

    /// Lost bytes do not stay in flight: any later message that arrives reports past them.
    fn in_flight(&self) -> u64 {
        (self.bytes as u32).wrapping_sub(self.latest.map_or(0, |report| report.offset.get())).into()
    }

    /// The next packet that may leave, and the header to wrap it in.
    #[inline]
    pub fn next_packet(&mut self, now: Instant) -> Option<(B, Data)> {
        if !self.pacer.is_open() || self.in_flight() >= self.window {
            return None;
        }
        let buffer = self.pipeline.dequeue(now)?;
        self.pacer.charge(buffer.frame().len());
        self.packets += 1;
        self.bytes += buffer.frame().len() as u64;
        Some((buffer, self.header(lgcc::DATA, now)))
    }

    /// A probe, if one is due. The receiver only ever answers, so probes keep reports coming.
    pub fn next_probe(&mut self, now: Instant) -> Option<Data> {
        (now >= self.probe_due(now)).then(|| self.header(lgcc::PROBE, now))
    }

    fn probe_due(&self, now: Instant) -> Instant {
        let wait = match (self.pipeline.is_empty(), self.is_up(now)) {
            (true, _) => KEEPALIVE,
            (false, true) => self.report_gap(),
            (false, false) => MIN_PATIENCE / 4,
        };
        self.last_sent.map_or(Instant::START, |sent| sent + wait)
    }

    #[inline]
    fn header(&mut self, kind: u8, now: Instant) -> Data {
        self.last_sent = Some(now);
        self.unanswered_since = self.unanswered_since.min(now);
        let gap = self.report_gap().as_nanos() / lgcc::GAP_UNIT.as_nanos();
        Data {
            preamble: Preamble::new(kind, self.tunnel.id, self.epoch),
            sequence: (self.packets as u32).into(),
            offset: (self.bytes as u32).into(),
            timestamp: lgcc::timestamp(now).into(),
            flows: self.flows.get(now).into(),
            report_gap: u16::try_from(gap).unwrap_or(u16::MAX).into(),
        }
    }

    /// Ends a round of sending, and returns when the next is due.
    pub fn rest(&mut self, now: Instant) -> Instant {
        let is_ready = !self.pipeline.is_empty() && self.in_flight() < self.window;
        self.pacer.rest(is_ready).min(self.probe_due(now))
    }

    pub fn stats(&self, now: Instant) -> SenderStats {
        SenderStats {
            up: self.is_up(now),
            rate_bps: self.rate().as_bps(),
            echoed_rate_bps: self.echoed_rate().and_then(Rate::limit).map(Rate::as_bps),
            mark_fraction: self.controller.mark_fraction(),
            min_rtt_ms: self.min_rtt.get().map(Duration::as_millis_f64),
            in_flight_bytes: self.in_flight(),
            packets: self.packets,
            bytes: self.bytes,
            reports: self.reports,
        }
    }
}
