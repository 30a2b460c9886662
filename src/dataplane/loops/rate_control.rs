//! What a sender makes of its feedback: a rate, and pauses that drain what has piled up.

use super::{
    REPORTS_PER_INTERVAL, Settings,
    hidden_link::HiddenLink,
    loss::LossCeiling,
    min_rtt::{LoopState, MinRtt, Phase},
};
use crate::{
    base::{
        stats::SenderStats,
        units::{Duration, Instant, Rate},
    },
    congestion::lgcc::Lgcc,
    dataplane::auto::{Guidance, INITIAL_RTT},
    wire::{ahead, ethernet::FULL_FRAME, lgcc::Feedback},
};

/// TCP's initial window (RFC 6928), in bytes.
const INITIAL_WINDOW: u64 = 10 * FULL_FRAME;
/// The rate that sends an initial window in the round trip that is assumed at first.
const INITIAL_RATE: Rate =
    Rate::from_bps(INITIAL_WINDOW * 8 * 1_000_000_000 / INITIAL_RTT.as_nanos());
/// On a short or slow loop the interval is stretched, so that reports stay a small part of the
/// traffic: to at least this long, and to this many frames unless that exceeds [`INITIAL_RTT`].
const MIN_INTERVAL: Duration = Duration::from_millis(2);
const FRAMES_PER_INTERVAL: u64 = 8;
/// A backlog of up to 1 ms beyond the loop is useful, since it keeps the exit busy when a packet
/// is late. So only 1/16 of that part is drained at a time.
const CUSHION: Duration = Duration::from_millis(1);
const CUSHION_DRAIN_DIVISOR: u64 = 16;
/// A round trip confirms the minimum if it is within the jitter divided by this, plus one frame's
/// time.
const TOLERANCE_DIVISOR: u64 = 3;
/// The jitter that a loop allows for on a link of known capacity, unless its config says.
const DEFAULT_JITTER: Duration = Duration::from_millis(4);
/// Over a hidden link the window is the limit. Packets are paced faster than the estimate by this
/// part, so that the hosts' bursts do not wait in two queues. On a long path it is less, so that
/// a burst of a whole window queues in the modem for no more than about this time.
const PACING_SURPLUS: f64 = 0.5;
const MAX_BURST_QUEUE: Duration = Duration::from_millis(60);
/// The mean frame length is a moving average over about this many intervals.
const MEAN_FRAME_INTERVALS: u64 = 4;

/// A pause in sending, for as long as `bytes` would take.
#[derive(Clone, Copy)]
struct Pause {
    bytes: u64,
    since: Instant,
}

/// What the sender knows beside the reports.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Conditions {
    /// What the sender's own port can carry of this loop.
    pub own_link: Rate,
    /// Whether reports are arriving.
    pub is_up: bool,
}

pub(super) struct RateControl {
    settings: Settings,
    controller: Lgcc,
    ceiling: LossCeiling,
    link: Option<HiddenLink>,
    min_rtt: MinRtt,
    /// The newest report of this session.
    pub latest: Option<Feedback>,
    /// The report with which the present interval began.
    interval_start: Option<(Feedback, Instant)>,
    /// The mean length of the loop's frames, which decides how much its headers cost.
    pub mean_frame: u64,

    pub rate: Rate,
    pub pacing_rate: Rate,
    /// What the sender's pipeline must know of a hidden link.
    pub guidance: Option<Guidance>,
    /// The time between two steps of the congestion controller.
    pub interval: Duration,
    /// The most bytes in flight. It stops a sender whose reports have stopped.
    pub window: u64,
    pause: Pause,
    /// What the rate was last worked out from, if no report has come since.
    inputs: Option<Conditions>,
}

impl RateControl {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            controller: Lgcc::new(settings.controller, INITIAL_RATE),
            ceiling: LossCeiling::new(),
            link: settings.is_auto.then(|| HiddenLink::new(settings.jitter)),
            min_rtt: MinRtt::default(),
            latest: None,
            interval_start: None,
            mean_frame: FULL_FRAME,
            rate: INITIAL_RATE,
            pacing_rate: INITIAL_RATE,
            guidance: None,
            interval: INITIAL_RTT,
            window: 0,
            pause: Pause { bytes: 0, since: Instant::START },
            inputs: None,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings.is_auto != self.settings.is_auto {
            self.link = settings.is_auto.then(|| HiddenLink::new(settings.jitter));
            if let Some(report) = self.latest {
                self.min_rtt.phase = Phase::Measuring(report.timestamp.get());
            }
        }
        self.link.iter_mut().for_each(|link| link.estimator.set_jitter(settings.jitter));
        self.controller.set_settings(settings.controller);
        (self.settings, self.inputs) = (settings, None);
    }

    /// Begins a session, in which the receiver's counts and clock are new.
    pub fn restart(&mut self, now: Instant) {
        (self.latest, self.interval_start) = (None, None);
        self.pause = Pause { bytes: 0, since: now };
        self.min_rtt.restart(now);
        self.link.iter_mut().for_each(HiddenLink::restart);
        self.inputs = None;
    }

    fn measured_rtt(&self) -> Option<Duration> {
        match &self.link {
            Some(link) => link.estimator.updated().map(|_| link.estimator.base_rtt()),
            None => self.min_rtt.get(),
        }
    }

    fn rtt(&self) -> Duration {
        self.measured_rtt().unwrap_or(INITIAL_RTT)
    }

    /// How much longer than its minimum a round trip may take.
    fn slack(&self) -> Duration {
        self.guidance.map_or(self.settings.jitter.unwrap_or(DEFAULT_JITTER), |link| link.slack)
    }

    #[inline]
    pub fn report_gap(&self) -> Duration {
        self.interval / REPORTS_PER_INTERVAL
    }

    /// The gap between reports that the sender's headers ask for.
    #[inline]
    pub fn requested_gap(&self) -> Duration {
        self.link.as_ref().map_or(self.report_gap(), |link| link.dithered(self.report_gap()))
    }

    /// Takes a report that is newer than the latest, and leaves `in_flight` bytes unreported.
    /// `own_link` is what the sender's port can carry.
    pub fn on_report(&mut self, report: Feedback, in_flight: u64, own_link: Rate, now: Instant) {
        if let Some(link) = &mut self.link {
            link.on_report(&report, self.latest.as_ref(), now);
        } else {
            let tolerance =
                self.slack() / TOLERANCE_DIVISOR + self.rate.time_for(FULL_FRAME).min(INITIAL_RTT);
            let state =
                LoopState { is_marked: self.controller.is_contested(), is_empty: in_flight == 0 };
            self.min_rtt.on_report(&report, tolerance, state, now);
        }
        let rtt = self.rtt();
        if self.latest.is_none() {
            // The first rate (the paper's x_init) needs the round trip, which is only now known.
            self.controller = Lgcc::new(
                self.settings.controller,
                Rate::of(INITIAL_WINDOW, rtt.max(MIN_INTERVAL)),
            );
        }
        match self.interval_start {
            Some((_, began)) if now - began < self.interval => {}
            start => {
                if let Some((first, began)) = start {
                    self.end_interval(&first, &report, now - began);
                }
                self.interval_start = Some((report, now));
            }
        }
        (self.latest, self.inputs) = (Some(report), None);
        self.refresh(Conditions { own_link, is_up: true });
        let bytes = self.predict_excess(in_flight, report.backlog.get().into());
        self.pause = Pause { bytes, since: now };
    }

    fn end_interval(&mut self, first: &Feedback, last: &Feedback, length: Duration) {
        let gained = |count: fn(&Feedback) -> u32| ahead(count(last), count(first)).unwrap_or(0);
        let packets = gained(|report| report.packets.get());
        let bytes = gained(|report| report.bytes.get());
        let lost = gained(|report| report.lost.get());
        let floor = Rate::of(2 * FULL_FRAME, self.interval);
        // The ceiling leaves the floor to every loop, so traffic below that cannot have caused a
        // loss. It is an outage's, and must not slow the next transfer down.
        let offered = Rate::of((u64::from(packets) + u64::from(lost)) * FULL_FRAME, length);
        self.ceiling.on_interval(
            packets,
            if offered < floor { 0 } else { lost },
            self.rate.max(floor),
            Rate::of(bytes.into(), length),
        );
        if packets > 0 {
            let marked = gained(|report| report.marked.get());
            self.controller.on_interval(f64::from(marked) / f64::from(packets), floor);
            let earlier = (MEAN_FRAME_INTERVALS - 1) * self.mean_frame;
            self.mean_frame = (earlier + u64::from(bytes / packets)).div_ceil(MEAN_FRAME_INTERVALS);
        }
    }

    /// The bytes that will still wait when a packet that left now arrives: those in flight and
    /// the `backlog` beyond the loop, less what drains in a round trip. Pausing for exactly
    /// these empties the queue without idling the link, however long the loop is.
    fn predict_excess(&self, in_flight: u64, backlog: u64) -> u64 {
        let bytes_in = |span| self.rate.bytes_in(span);
        let allowance = match self.min_rtt.phase {
            Phase::Draining => 0,
            _ => bytes_in(self.slack()) + FULL_FRAME,
        };
        // A report that was delayed shows too much in flight, so only the backlog and what
        // exceeds the allowance are certain.
        let overfull = in_flight.saturating_sub(bytes_in(self.rtt()) + allowance);
        let backlog = if self.settings.drains { backlog.saturating_sub(FULL_FRAME) } else { 0 };
        let predicted = (in_flight + backlog).saturating_sub(bytes_in(self.rtt()));
        let beyond = predicted.saturating_sub(overfull).min(backlog);
        let cushion = beyond.min(bytes_in(CUSHION));
        // Over a hidden link, the window alone holds back what would be too much in flight.
        let overfull = if self.link.is_some() { 0 } else { overfull };
        overfull + beyond - cushion + cushion / CUSHION_DRAIN_DIVISOR
    }

    /// Brings the rate, the interval and the window up to date.
    pub fn refresh(&mut self, conditions: Conditions) {
        if self.inputs.replace(conditions) == Some(conditions) {
            return;
        }
        let Conditions { own_link, is_up } = conditions;
        let echoed = self.echoed_rate().filter(|_| is_up).unwrap_or(INITIAL_RATE);
        let link = self.link.as_ref().map(|link| link.estimator.guidance());
        let known = [own_link, self.settings.max_rate, self.ceiling.rate()]
            .into_iter()
            .fold(echoed, Rate::min);
        self.controller.set_capacity(link.map_or(known, |link| link.rate.min(known)));
        self.rate = self.controller.rate();
        self.pacing_rate = link.map_or(self.rate, |_| {
            let surplus = MAX_BURST_QUEUE.as_secs_f64() / self.rtt().as_secs_f64();
            self.rate.scaled(1.0 + surplus.min(PACING_SURPLUS)).min(known)
        });
        self.guidance = link.map(|link| Guidance { rate: self.rate, ..link });

        let stretched = self.rate.time_for(FRAMES_PER_INTERVAL * FULL_FRAME).min(INITIAL_RTT);
        self.interval = self.rtt().max(MIN_INTERVAL).max(stretched);
        self.window = match self.min_rtt.phase {
            // What has arrived counts as in flight until the next report.
            _ if link.is_some() => {
                self.rate.bytes_in(self.rtt() + self.slack() + self.report_gap()) + 2 * FULL_FRAME
            }
            Phase::Emptying => 0,
            _ => self.rate.bytes_in(self.rtt() + self.slack() + self.interval) + FULL_FRAME,
        };
    }

    fn echoed_rate(&self) -> Option<Rate> {
        self.latest.map(|report| Rate::from_bps(report.rate.get()))
    }

    /// When the pause ends.
    #[inline]
    pub fn resume(&self) -> Instant {
        match self.pause {
            Pause { bytes: 0, .. } => Instant::START,
            Pause { bytes, since } => since + self.rate.time_for(bytes),
        }
    }

    /// The bytes that are still to be paused for.
    pub fn excess(&self, now: Instant) -> u64 {
        self.pause.bytes.saturating_sub(self.rate.bytes_in(now - self.pause.since))
    }

    pub fn stats(&self) -> SenderStats {
        let hidden_link = self.link.as_ref().map(|link| link.estimator.stats());
        SenderStats {
            rate_bps: self.rate.as_bps(),
            echoed_rate_bps: self.echoed_rate().and_then(Rate::limit).map(Rate::as_bps),
            estimated_rate_bps: hidden_link.as_ref().map(|link| link.capacity_bps),
            hidden_link,
            mark_fraction: self.controller.mark_fraction(),
            min_rtt_ms: self.measured_rtt().map(Duration::as_millis_f64),
            ..SenderStats::default()
        }
    }
}
