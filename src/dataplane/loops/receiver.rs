//! The end of a loop: it counts what arrives, and reports how fast it can pass that on.

use zerocopy::IntoBytes;

use super::{
    Encapsulation, Exit, Outbox, Pool, RepairMemory, Settings, Sharing,
    arrivals::Arrivals,
    repair::{MAX_REPAIR_TIME, Recovery},
    security::{Admission, Responder, SessionId},
    share::{Demand, Share},
};
use crate::{
    base::{
        stats::{DropReason, ReceiverStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::queue::VirtualQueue,
    wire::{
        ethernet::{self, FULL_FRAME},
        lgcc::{FEEDBACK, Feedback, Progress, Version, v1, v2},
    },
};

/// The virtual queue's `max_th`, as intervals at the exit's rate.
const VIRTUAL_QUEUE_INTERVALS: u64 = 100;
/// The virtual queue is served slower by the real backlog over this time, or over two intervals
/// if that is longer, so that it keeps growing while a real queue does its work.
const BACKLOG_TIME: Duration = Duration::from_millis(100);
/// How many more bytes another exit must get than the present one, to replace it.
const MAX_LEAD: u32 = 64 * 1024;
/// The mean frame length is a moving average over about this many packets.
const MEAN_FRAME_PACKETS: u64 = 16;
/// If the exit's rate changes by more than 1/8, or a packet is missing, the next report comes after
/// 1/4 of the usual gap.
const LARGE_CHANGE_DIVISOR: u64 = 8;
const EARLY_REPORT_DIVISOR: u64 = 4;
/// The cost that a peer states is limited to this, so that sums of costs stay finite.
const MAX_COST: f32 = 1e9;

/// What an accepted message is to its session.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    /// The sender has begun a new session with it.
    First,
    Newest,
    Late,
}

pub(crate) struct Receiver {
    settings: Settings,
    pub responder: Responder,
    arrivals: Option<Arrivals>,
    pub recovery: Recovery,

    /// The exit that gets most of this loop's bytes, and by how many it leads.
    exit: Option<usize>,
    lead: u32,
    share: Share,
    virtual_queue: VirtualQueue,
    mean_frame: u64,

    /// Whether a message has come since the last report.
    has_unreported: bool,
    /// The longest packet among them.
    longest: u16,
    last_report: Instant,
    /// The exit's rate at the last report.
    reported_rate: Rate,
    stats: ReceiverStats,
}

impl Receiver {
    /// The receiver of the loop in `slot`.
    pub fn new(
        settings: Settings,
        encapsulation: &Encapsulation,
        slot: u16,
        rng: fastrand::Rng,
    ) -> Self {
        Self {
            settings,
            responder: Responder::new(encapsulation.versions, encapsulation.key.is_some(), rng),
            arrivals: None,
            recovery: Recovery::new(slot),
            exit: None,
            lead: 0,
            share: Share::new(settings.weighting),
            virtual_queue: VirtualQueue::default(),
            mean_frame: FULL_FRAME,
            has_unreported: false,
            longest: 0,
            last_report: Instant::START,
            reported_rate: Rate::MAX,
            stats: ReceiverStats::default(),
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings.sharing != self.settings.sharing {
            self.virtual_queue = VirtualQueue::default();
        }
        (self.settings, self.share.weighting) = (settings, settings.weighting);
    }

    /// Leaves its exit to the other loops.
    pub fn close(&mut self, exits: &[Exit]) {
        self.share.withdraw(exits);
    }

    /// Accepts an authentic message once.
    #[inline(always)]
    pub fn on_progress<B>(
        &mut self,
        progress: &Progress,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) -> Result<Arrival, DropReason> {
        let id = SessionId::of(&progress.preamble).ok_or(DropReason::Malformed)?;
        let is_first = self.responder.admit(id, now)? == Admission::Started;
        if is_first {
            self.begin_session(progress, memory, now);
        }
        let arrivals = self.arrivals.as_mut().ok_or(DropReason::StaleLoopMessage)?;
        let arrival = match arrivals.accept(progress, now)? {
            true if is_first => Arrival::First,
            true => Arrival::Newest,
            false => Arrival::Late,
        };
        self.has_unreported = true;
        Ok(arrival)
    }

    #[cold]
    fn begin_session<B>(&mut self, first: &Progress, memory: &mut RepairMemory<B>, now: Instant) {
        self.stats.lost = self.stats().lost;
        self.arrivals = Some(Arrivals::new(*first, now));
        self.recovery.restart(memory);
    }

    /// Takes what the newest message of protocol 1 states.
    #[inline]
    pub fn on_v1_header(&mut self, header: &v1::Data) {
        if let Some(arrivals) = &mut self.arrivals {
            (arrivals.flows, arrivals.cost) = (header.flows.get(), header.cost.get());
            arrivals.requested_gap = header.report_gap.get();
        }
    }

    /// Takes what the newest data message of protocol 2 states.
    #[inline]
    pub fn on_data_header(&mut self, header: &v2::Data) {
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.requested_gap = header.report_gap.get();
        }
    }

    pub fn on_probe<B>(
        &mut self,
        probe: &v2::Probe,
        is_newest: bool,
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) {
        if let Some(arrivals) = &mut self.arrivals {
            (arrivals.flows, arrivals.cost) = (probe.flows.get(), probe.cost.get());
            arrivals.requested_gap = probe.report_gap.get();
        }
        let asked = Duration::from_millis(probe.repair_time.get().into()).min(MAX_REPAIR_TIME);
        let patience = if self.settings.repairs { asked } else { Duration::ZERO };
        self.recovery.on_probe(probe.number.get(), is_newest, patience, memory, now);
        self.recovery.set_sender_rate(Rate::from_bps(probe.rate.get() as u64), now);
    }

    /// Accepts an MTU probe once. It cannot begin a session.
    pub fn on_mtu_probe(&mut self, probe: &v2::Envelope) -> Result<(), DropReason> {
        let id = SessionId::of(&probe.preamble).filter(|&id| self.responder.sessions.contains(id));
        let arrivals = id.and(self.arrivals.as_mut()).ok_or(DropReason::StaleLoopMessage)?;
        arrivals.accept_mtu_probe(probe.sequence.get())
    }

    /// Acknowledges the MTU probe with this `sequence` number.
    pub fn send_mtu_ack(&self, sequence: u32, outbox: &mut Outbox<impl Pool>) {
        let sessions = &self.responder.sessions;
        if let Some(id) = sessions.current() {
            let ack =
                v2::Envelope { preamble: id.preamble(v2::MTU_ACK), sequence: sequence.into() };
            outbox.push(sessions.sealing(), ack, 0, |_| {});
        }
    }

    /// Counts a packet of `len` bytes that has crossed the path, or parity of that length.
    #[inline]
    pub fn on_packet(&mut self, len: usize, is_marked: bool) {
        let Some(arrivals) = &mut self.arrivals else { return };
        let frame_len = (ethernet::HEADER_LEN + len) as u32;
        let is_virtually_marked = self.virtual_queue.push(frame_len);
        arrivals.count_packet(frame_len, is_marked || is_virtually_marked);
        self.longest = self.longest.max(len as u16);
        self.stats.ce_packets += u64::from(is_marked);
        self.stats.virtual_marks += u64::from(is_virtually_marked);
    }

    /// Counts a frame that comes out of the loop, and leaves by `exit` if it is forwarded.
    #[inline]
    pub fn on_delivery(&mut self, len: u32, exit: Option<usize>) {
        self.stats.packets += 1;
        self.stats.bytes += u64::from(len);
        let earlier = (MEAN_FRAME_PACKETS - 1) * self.mean_frame;
        self.mean_frame = (earlier + u64::from(len)).div_ceil(MEAN_FRAME_PACKETS);

        // A majority vote by bytes (Boyer and Moore).
        if exit == self.exit {
            self.lead = (self.lead + len).min(MAX_LEAD);
        } else if len <= self.lead {
            self.lead -= len;
        } else if exit.is_some() {
            (self.exit, self.lead) = (exit, len - self.lead);
        }
    }

    fn flows(&self) -> u16 {
        self.arrivals.as_ref().map_or(0, |arrivals| arrivals.flows)
    }

    /// This loop's weight in the scheduler of its exit.
    pub fn weight(&self) -> u32 {
        self.settings.weighting.in_scheduler(self.flows())
    }

    /// When a report is due. One that is `early` need not wait for the usual gap.
    #[inline]
    fn report_due(&self, is_early: bool) -> Instant {
        let Some(gap) = self.arrivals.as_ref().map(Arrivals::report_gap) else {
            return Instant::NEVER;
        };
        let early = self.last_report + gap / EARLY_REPORT_DIVISOR;
        let regular = match self.has_unreported {
            false => Instant::NEVER,
            true if is_early => early,
            true => self.last_report + gap,
        };
        regular.min(self.recovery.request_due().max(early))
    }

    /// When [`Self::poll`] has something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.report_due(false).min(self.share.deadline()).min(self.responder.sessions.deadline())
    }

    /// The report that is due, if any. `backlog` gives what this loop has queued in the router.
    #[inline]
    pub fn poll(
        &mut self,
        exits: &[Exit],
        backlog: impl FnOnce() -> u64,
        now: Instant,
    ) -> Option<Feedback> {
        self.share.expire(exits, now);
        self.responder.sessions.expire(now);
        // A large change of capacity does not wait for the next regular report.
        let exit_rate = self.exit.map_or(Rate::MAX, |exit| exits[exit].rate());
        let has_changed = exit_rate.as_bps().abs_diff(self.reported_rate.as_bps())
            > self.reported_rate.as_bps() / LARGE_CHANGE_DIVISOR;
        if now < self.report_due(has_changed) {
            return None;
        }
        let backlog = backlog();
        let (rate, beyond) = self
            .exit
            .and_then(|exit| self.use_exit(exits, exit, backlog, now))
            .unwrap_or((Rate::MAX, 0));
        let backlog = backlog + beyond + self.recovery.set_exit_rate(rate, now);
        (self.has_unreported, self.last_report, self.reported_rate) = (false, now, exit_rate);
        let preamble = self.responder.sessions.current()?.preamble(FEEDBACK);
        Some(self.arrivals.as_mut()?.report(preamble, rate.as_bps(), backlog, now))
    }

    /// Sends what [`Self::poll`] has returned, with all that its version adds.
    pub fn send_report(
        &mut self,
        feedback: Feedback,
        outbox: &mut Outbox<impl Pool>,
        now: Instant,
    ) {
        let Some(arrivals) = &self.arrivals else { return };
        if feedback.preamble.version() == Some(Version::One) {
            return outbox.push(None, feedback, 0, |_| {});
        }
        let report = v2::Report {
            feedback,
            newest: arrivals.newest.sequence,
            offered: self.responder.offered().into(),
            longest: std::mem::take(&mut self.longest).into(),
        };
        let requests = self.recovery.requests(arrivals.interval(), now);
        let (cipher, ranges) = (self.responder.sessions.sealing(), requests.as_bytes());
        outbox.push(cipher, report, ranges.len(), |body| body.copy_from_slice(ranges));
    }

    /// Ends the session, and forgets its keys.
    pub fn end_session<B>(&mut self, memory: &mut RepairMemory<B>) {
        self.stats.lost = self.stats().lost;
        self.arrivals = None;
        self.responder.close();
        self.recovery.restart(memory);
    }

    /// Takes this loop's share of an exit. Returns the rate to echo, and the loop's part of what
    /// has piled up beyond the exit.
    fn use_exit(
        &mut self,
        exits: &[Exit],
        index: usize,
        backlog: u64,
        now: Instant,
    ) -> Option<(Rate, u64)> {
        let (exit, arrivals) = (&exits[index], self.arrivals.as_ref()?);
        let (interval, efficiency) = (arrivals.interval(), exit.efficiency(self.mean_frame, 0));
        let cost = arrivals.cost;
        let upstream_cost = if cost.is_nan() { 0.0 } else { cost.clamp(0.0, MAX_COST) };
        exit.upstream_cost.store(upstream_cost);
        let demand = Demand {
            total_bytes: self.stats.bytes,
            backlog,
            efficiency,
            flows: self.flows(),
            upstream_cost,
            interval,
        };
        self.share.update(exits, index, demand, now);

        let (whole, share) = (exit.rate().scaled(efficiency), self.share.fraction());
        match self.settings.sharing {
            Sharing::Rate => {}
            // Marking 1 - share of the packets is enough to hold any sender to its share. So a
            // receiver that has the exit to itself marks nothing: the echoed rate says it all.
            Sharing::VirtualQueue => {
                let draining =
                    Rate::of(backlog.saturating_sub(FULL_FRAME), BACKLOG_TIME.max(interval * 2));
                let max_th = whole.bytes_in(interval * VIRTUAL_QUEUE_INTERVALS);
                self.virtual_queue.drain(
                    whole.scaled(share).less(draining),
                    now - self.last_report,
                    max_th,
                    1.0 - share,
                );
            }
            Sharing::Equilibrium => {
                self.virtual_queue.set_probability(self.settings.controller.equilibrium(share))
            }
        }
        let rate = if self.settings.sharing == Sharing::Rate { whole.scaled(share) } else { whole };
        Some((rate, (exit.excess() as f64 * share) as u64))
    }

    pub fn stats(&self) -> ReceiverStats {
        ReceiverStats {
            lost: self.stats.lost
                + self.arrivals.as_ref().map_or(0, |arrivals| arrivals.lost().into()),
            virtual_queue_bytes: self.virtual_queue.backlog(),
            flows: self.flows().into(),
            share: self.share.fraction(),
            repair: self.recovery.stats(),
            ..self.stats.clone()
        }
    }
}
