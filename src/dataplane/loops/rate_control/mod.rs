//! What a sender makes of its feedback: a rate, and pauses that drain what has piled up.

mod competition;
mod congestion;
mod congestion_window;
mod cross_traffic;
mod hidden_link;
mod loss;
mod loss_ceiling;
mod loss_rate;
mod min_rtt;
mod path;
mod train;

use self::{
    competition::Load,
    congestion::Signals,
    cross_traffic::CrossTraffic,
    hidden_link::HiddenLink,
    loss::{Loss, Queue},
    min_rtt::{LoopState, MinRtt, Phase},
    path::{Path, Progress},
};
use super::{REPORTS_PER_INTERVAL, Settings, Sharing};
use crate::{
    base::{
        stats::SenderStats,
        units::{Duration, Instant, Rate},
    },
    congestion::lgcc::{Algorithm, Lgcc},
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
/// The surplus on a lossy link, where each repair makes its host send a burst. With the full one,
/// the modem's queue would change so fast that it passed for jitter, and so lengthen the target.
const LOSSY_PACING_SURPLUS: f64 = 0.25;
/// The mean frame length is a moving average over about this many intervals.
const MEAN_FRAME_INTERVALS: u64 = 4;
/// Where reports get lost, the sender asks for up to this many in an interval, so that its window
/// does not run out while it waits for the next.
const MAX_REPORTS_PER_INTERVAL: u64 = 16;
/// Marks that come with less of a queue than this are the receiver's.
const MARKING_QUEUE: Duration = Duration::from_micros(500);
/// A loop of known capacity stops estimating a bottleneck that has not been full for this long.
const BOTTLENECK_MEMORY: Duration = Duration::from_secs(30);
/// Random loss below this fraction may be the misread loss of a shared queue.
const SLIGHT_LOSS: f64 = 0.002;
/// A loop is busy while it uses this part of its rate.
const BUSY_ABOVE: f64 = 0.4;
/// The window at the floor has this much to spare, for a queue that others make longer.
const FLOOR_HEADROOM: f64 = 1.05;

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
    path: Path,
    loss: Loss,
    cross_traffic: CrossTraffic,
    /// Set under `auto`, and once a loop of known capacity has met a bottleneck on its path.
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
    report_gap: Duration,
    /// The gap between reports while a train is leaving.
    train_gap: Option<Duration>,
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
            path: Path::new(),
            loss: Loss::new(),
            cross_traffic: CrossTraffic::new(),
            link: settings.is_auto.then(|| HiddenLink::new(settings.jitter)),
            min_rtt: MinRtt::default(),
            latest: None,
            interval_start: None,
            mean_frame: FULL_FRAME,
            rate: INITIAL_RATE,
            pacing_rate: INITIAL_RATE,
            guidance: None,
            interval: INITIAL_RTT,
            report_gap: INITIAL_RTT / REPORTS_PER_INTERVAL,
            train_gap: None,
            window: 0,
            pause: Pause { bytes: 0, since: Instant::START },
            inputs: None,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings.is_auto != self.settings.is_auto {
            self.replace_link(settings.is_auto.then(|| HiddenLink::new(settings.jitter)));
        }
        self.link.iter_mut().for_each(|link| link.estimator.set_jitter(settings.jitter));
        self.controller.set_settings(settings.controller);
        (self.settings, self.inputs) = (settings, None);
    }

    fn replace_link(&mut self, link: Option<HiddenLink>) {
        (self.link, self.cross_traffic) = (link, CrossTraffic::new());
        if self.latest.is_some() {
            // The next report will do, whenever its message was sent.
            self.min_rtt.restart(Instant::START);
        }
    }

    /// Begins a session, in which the receiver's counts and clock are new.
    pub fn restart(&mut self, now: Instant) {
        (self.latest, self.interval_start) = (None, None);
        self.pause = Pause { bytes: 0, since: now };
        self.min_rtt.restart(now);
        self.link.iter_mut().for_each(HiddenLink::restart);
        self.cross_traffic.restart();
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
        self.report_gap
    }

    /// The gap between reports that the sender's headers ask for.
    #[inline]
    pub fn requested_gap(&self) -> Duration {
        let dithered = self.link.as_ref().map(|link| link.dithered(self.report_gap));
        self.train_gap.or(dithered).unwrap_or(self.report_gap)
    }

    /// The average fraction of messages that are lost with no sign of congestion.
    pub fn random_loss(&self) -> f64 {
        self.loss.random()
    }

    /// Whether marks set the rate by the paper's rule, and not as they would set TCP's.
    fn follows_paper(&self) -> bool {
        self.settings.controller.algorithm != Algorithm::Hybrid
            || self.settings.sharing != Sharing::Rate
    }

    /// Takes a report that is newer than the latest, and leaves `in_flight` bytes unreported.
    /// `own_link` is what the sender's port can carry.
    pub fn on_report(&mut self, report: Feedback, in_flight: u64, own_link: Rate, now: Instant) {
        let previous_rtt = self.path.latest_rtt;
        let progress = self.path.on_report(&report, self.latest.as_ref(), now);
        if let Some(link) = &mut self.link {
            link.on_report(&report, &progress, now);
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
        self.answer_congestion(&report, &progress, previous_rtt, now);
        if let Some(link) = self.link.as_ref().filter(|_| !self.follows_paper()) {
            let is_busy = self.path.delivered > self.rate.scaled(BUSY_ABOVE);
            let load = Load { in_flight, own_link, is_busy };
            self.cross_traffic.on_report(&report, load, link, &self.path, now);
        }
        match self.interval_start {
            Some((_, began)) if now - began < self.interval => {}
            start => {
                if let Some((first, began)) = start {
                    self.end_interval(&first, &report, now - began, now);
                }
                self.interval_start = Some((report, now));
            }
        }
        (self.latest, self.inputs) = (Some(report), None);
        self.refresh(Conditions { own_link, is_up: true }, 0, now);
        let bytes = self.predict_excess(in_flight, report.backlog.get().into());
        self.pause = Pause { bytes, since: now };
    }

    /// Acts on the marks in a `report`, and on the losses that come from a queue.
    fn answer_congestion(
        &mut self,
        report: &Feedback,
        progress: &Progress,
        previous_rtt: Duration,
        now: Instant,
    ) {
        let (queueing, queue) = self.queue(previous_rtt, now);
        let mut signals = Signals { is_marked: false, has_overflowed: false, queueing };
        // What a train loses or gets marked for says nothing of the path.
        if !self.cross_traffic.train().is_some_and(|train| train.affects(report)) {
            let is_shared = self.cross_traffic.shared_capacity().is_some();
            // Beside other traffic, a few of a short buffer's losses seem to come without a queue.
            let counts_all = is_shared && self.loss.random() < SLIGHT_LOSS;
            signals.has_overflowed = self.loss.on_report(progress, queue)
                || counts_all && queue == Queue::Standing && progress.lost > 0;
            if progress.lost > 0 && queue == Queue::Empty && !counts_all {
                self.cross_traffic.congestion.undo();
            }
            signals.is_marked = progress.marked > 0
                && (self.link.is_some() || queueing > MARKING_QUEUE)
                && !self.follows_paper();
        }
        if signals.is_marked || signals.has_overflowed {
            self.estimate_bottleneck(now);
        }
        if signals.has_overflowed {
            self.link.iter_mut().for_each(|link| link.estimator.on_overflow(now));
        }
        self.cross_traffic.on_signals(progress, signals, &self.path, now);
    }

    /// How long the messages of the newest report queued on the path, and what that shows.
    fn queue(&self, previous_rtt: Duration, now: Instant) -> (Duration, Queue) {
        let Some(link) = &self.link else {
            let [least, most] = [Duration::min, Duration::max]
                .map(|pick| pick(self.path.latest_rtt, previous_rtt) - self.rtt());
            return match () {
                () if least > self.slack() => (least, Queue::Standing),
                () if most > self.slack() / 2 => (least, Queue::Unclear),
                () => (least, Queue::Empty),
            };
        };
        let queueing = link.queueing();
        match () {
            () if queueing + self.cross_traffic.standing_queue(self.rtt()) > link.noise() => {
                (queueing, Queue::Standing)
            }
            // Until the drain has been reported, the queue passes for a part of the base delay.
            () if now < self.cross_traffic.drained_at() + self.path.rtt * 2 => {
                (queueing, Queue::Unclear)
            }
            () => (queueing, Queue::Empty),
        }
    }

    /// Makes a loop of known capacity follow a bottleneck on its path, as `auto` does.
    fn estimate_bottleneck(&mut self, now: Instant) {
        if self.link.is_none() && !self.follows_paper() {
            let (mut link, queueing) =
                (HiddenLink::new(self.settings.jitter), self.path.latest_rtt - self.rtt());
            link.estimator.start_at(self.path.delivered, now);
            self.replace_link(Some(link));
            self.cross_traffic.drain(queueing, now);
        }
    }

    fn has_bottleneck_gone(&self, now: Instant) -> bool {
        let is_full = |link: &HiddenLink| now - link.estimator.last_full() < BOTTLENECK_MEMORY;
        !self.settings.is_auto
            && self.link.as_ref().is_some_and(|link| !is_full(link))
            && !self.cross_traffic.congestion.is_limiting()
            && self.loss.ceiling() == Rate::MAX
    }

    fn end_interval(&mut self, first: &Feedback, last: &Feedback, length: Duration, now: Instant) {
        let gained = |count: fn(&Feedback) -> u32| ahead(count(last), count(first)).unwrap_or(0);
        let packets = gained(|report| report.packets.get());
        let bytes = gained(|report| report.bytes.get());
        let floor = Rate::of(2 * FULL_FRAME, self.interval);
        if self.loss.on_interval(length, Rate::of(bytes.into(), length), floor) {
            self.estimate_bottleneck(now);
            self.link.iter_mut().for_each(|link| link.estimator.on_overflow(now));
        } else if self.has_bottleneck_gone(now) {
            self.replace_link(None);
        }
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

    /// Brings the rate, the interval and the window up to date. `backlog` bytes wait to be sent.
    pub fn refresh(&mut self, conditions: Conditions, backlog: u64, now: Instant) {
        let is_train_leaving = self.cross_traffic.is_train_leaving(backlog, now);
        if self.inputs.replace(conditions) == Some(conditions)
            && is_train_leaving == self.train_gap.is_some()
        {
            return;
        }
        let Conditions { own_link, is_up } = conditions;
        let echoed = self.echoed_rate().filter(|_| is_up).unwrap_or(INITIAL_RATE);
        let known = echoed.min(own_link).min(self.settings.max_rate);
        self.set_rates(known.min(self.loss.ceiling()));
        self.set_window(now);
        self.keep_floor(self.cross_traffic.floor(self.path.rtt).min(known));

        let train = self.cross_traffic.train().filter(|_| is_train_leaving);
        self.train_gap = train.map(|train| train.report_gap());
        if let Some((train, report)) = train.zip(self.latest) {
            (self.pacing_rate, self.window) = (train.rate, train.window(report.offset.get()));
        }
    }

    fn set_rates(&mut self, known: Rate) {
        let limit = known.min(self.cross_traffic.congestion.ceiling(self.path.rtt));
        let link = self.link.as_ref().map(|link| link.estimator.guidance());
        let capacity = link.map_or(limit, |link| link.rate.min(limit));
        self.controller.set_capacity(capacity);
        let is_paper_rule = self.link.is_none() || self.follows_paper();
        self.rate = if is_paper_rule { self.controller.rate() } else { capacity };
        self.pacing_rate = link.map_or(self.rate, |_| {
            let surplus = MAX_BURST_QUEUE.as_secs_f64() / self.rtt().as_secs_f64();
            let is_lossy = self.loss.random() >= SLIGHT_LOSS;
            let most = if is_lossy { LOSSY_PACING_SURPLUS } else { PACING_SURPLUS };
            self.rate.scaled(1.0 + surplus.min(most)).min(limit)
        });
        self.guidance = link.map(|link| Guidance { rate: self.rate, ..link });
    }

    fn set_window(&mut self, now: Instant) {
        let stretched = self.rate.time_for(FRAMES_PER_INTERVAL * FULL_FRAME).min(INITIAL_RTT);
        self.interval = self.rtt().max(MIN_INTERVAL).max(stretched);
        self.report_gap = self.interval / REPORTS_PER_INTERVAL;
        if self.path.loses_reports(now) {
            let shortest = self.interval / MAX_REPORTS_PER_INTERVAL;
            self.report_gap = self.slack().clamp(shortest, self.report_gap);
        }
        self.window = match self.min_rtt.phase {
            // What has arrived counts as in flight until the next report.
            _ if self.link.is_some() => {
                self.rate.bytes_in(self.rtt() + self.slack() + self.report_gap) + 2 * FULL_FRAME
            }
            Phase::Emptying => 0,
            _ => self.rate.bytes_in(self.rtt() + self.slack() + self.interval) + FULL_FRAME,
        };
    }

    /// Raises the limits to what the rate `floor` needs, with the queue as long as it is.
    fn keep_floor(&mut self, floor: Rate) {
        let Some(guidance) = self.guidance.as_mut().filter(|_| floor > Rate::ZERO) else { return };
        let rtt = self.path.rtt.max(self.path.latest_rtt);
        let window = floor.bytes_in(rtt.scaled(FLOOR_HEADROOM) + self.report_gap) + FULL_FRAME;
        if window > self.window {
            (self.window, self.rate, self.pacing_rate) = (window, floor, floor);
            guidance.rate = floor;
            guidance.slack = guidance.slack + self.cross_traffic.unseen_queueing(rtt);
        }
    }

    fn echoed_rate(&self) -> Option<Rate> {
        self.latest.map(|report| Rate::from_bps(report.rate.get()))
    }

    /// Whether a train is under way. Only [`Self::refresh`] starts it and ends it.
    #[inline]
    pub fn has_train(&self) -> bool {
        self.cross_traffic.train().is_some()
    }

    /// When the pause ends.
    #[inline]
    pub fn resume(&self) -> Instant {
        let drained = match self.pause {
            Pause { bytes: 0, .. } => Instant::START,
            Pause { bytes, since } => since + self.rate.time_for(bytes),
        };
        drained.max(self.cross_traffic.resume())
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
            random_loss: self.random_loss(),
            shared_capacity_bps: self.cross_traffic.shared_capacity().map(Rate::as_bps),
            min_rtt_ms: self.measured_rtt().map(Duration::as_millis_f64),
            ..SenderStats::default()
        }
    }
}
