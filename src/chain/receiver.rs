//! The end of a loop: it counts what arrives, and reports how fast it can pass that on.

use super::{Exit, FULL_FRAME, REPORTS_PER_INTERVAL, exit::Claim};
use crate::{
    queue::VirtualQueue,
    stats::{DropReason, ReceiverStats},
    units::{Duration, Instant, Rate},
    wire::lgcc::{self, Data, Feedback, Preamble, ahead},
};

/// The echoed rate leaves room to drain this loop's backlog within this time, or within two
/// intervals if that is longer, since a faster correction would overshoot.
const DRAIN_TIME: Duration = Duration::from_millis(100);
/// The virtual queue's `max_th`, as intervals at the exit's rate.
const VIRTUAL_QUEUE_INTERVALS: u64 = 30;
/// However often a sender asks for reports, it gets no more than one in this time.
const MIN_REPORT_GAP: Duration = Duration::from_micros(100);
/// How many more bytes another exit must get than the present one, to replace it.
const MAX_LEAD: u32 = 64 * 1024;

/// What has arrived since the peer's sender started.
struct Session {
    receiver_epoch: u32,
    /// The newest message, and when it arrived.
    newest: Data,
    arrived: Instant,
    /// The sequence number before the first packet that this session could have seen.
    base: u32,
    reports: u32,
    bytes: u32,
    packets: u32,
    marked: u32,
}

impl Session {
    fn lost(&self) -> u32 {
        self.newest.sequence.get().wrapping_sub(self.base).wrapping_sub(self.packets)
    }

    fn report_gap(&self) -> Duration {
        (lgcc::GAP_UNIT * self.newest.report_gap.get().into()).max(MIN_REPORT_GAP)
    }

    fn interval(&self) -> Duration {
        self.report_gap() * REPORTS_PER_INTERVAL
    }
}

pub(crate) struct Receiver {
    weight: u64,
    rng: fastrand::Rng,
    session: Option<Session>,
    /// The epoch before the present one, whose stragglers must not start a session.
    retired_epoch: Option<u32>,

    /// The exit that gets most of this loop's bytes, and by how many it leads.
    exit: Option<usize>,
    lead: u32,
    claim: Option<(usize, Claim)>,
    virtual_queue: VirtualQueue,
    mean_frame: u64,

    has_news: bool,
    last_report: Instant,
    bytes_at_report: u64,
    stats: ReceiverStats,
}

impl Receiver {
    pub fn new(weight: u32, rng: fastrand::Rng) -> Self {
        Self {
            weight: weight.into(),
            rng,
            session: None,
            retired_epoch: None,
            exit: None,
            lead: 0,
            claim: None,
            virtual_queue: VirtualQueue::default(),
            mean_frame: FULL_FRAME,
            has_news: false,
            last_report: Instant::START,
            bytes_at_report: 0,
            stats: ReceiverStats::default(),
        }
    }

    /// Notes a probe, or the header of a data message.
    #[inline]
    pub fn on_header(&mut self, header: Data, now: Instant) -> Result<(), DropReason> {
        let epoch = header.preamble.epoch;
        match &mut self.session {
            Some(session) if session.newest.preamble.epoch == epoch => {
                if ahead(header.offset.get(), session.newest.offset.get()).is_some() {
                    (session.newest, session.arrived) = (header, now);
                }
            }
            _ if self.retired_epoch == Some(epoch.get()) => {
                return Err(DropReason::StaleLoopMessage);
            }
            _ => self.start_session(header, now),
        }
        self.has_news = true;
        Ok(())
    }

    #[cold]
    fn start_session(&mut self, first: Data, now: Instant) {
        self.stats.lost = self.stats().lost;
        self.retired_epoch = self.session.as_ref().map(|old| old.newest.preamble.epoch.get());
        self.session = Some(Session {
            receiver_epoch: self.rng.u32(..),
            newest: first,
            arrived: now,
            base: first.sequence.get().wrapping_sub((first.preamble.kind == lgcc::DATA).into()),
            reports: 0,
            bytes: 0,
            packets: 0,
            marked: 0,
        });
    }

    /// Counts the inner frame of a data message, which leaves by `exit` if it is forwarded.
    #[inline]
    pub fn on_packet(&mut self, len: u32, is_marked: bool, exit: Option<usize>) {
        let Some(session) = &mut self.session else { return };
        let is_virtually_marked = self.virtual_queue.push(len);
        session.packets = session.packets.wrapping_add(1);
        session.bytes = session.bytes.wrapping_add(len);
        session.marked = session.marked.wrapping_add((is_marked || is_virtually_marked).into());
        self.stats.packets += 1;
        self.stats.bytes += u64::from(len);
        self.stats.ce_packets += u64::from(is_marked);
        self.stats.virtual_marks += u64::from(is_virtually_marked);
        self.mean_frame = (15 * self.mean_frame + u64::from(len)).div_ceil(16);

        // A majority vote by bytes (Boyer and Moore).
        if exit == self.exit {
            self.lead = (self.lead + len).min(MAX_LEAD);
        } else if len <= self.lead {
            self.lead -= len;
        } else if exit.is_some() {
            (self.exit, self.lead) = (exit, len - self.lead);
        }
    }

    /// When [`Self::poll`] has something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        match &self.session {
            Some(session) if self.has_news => self.last_report + session.report_gap(),
            Some(session) if self.claim.is_some() => session.arrived + session.interval() * 2,
            _ => Instant::NEVER,
        }
    }

    /// The report that is due, if any. `backlog` is what this loop has queued in the router.
    pub fn poll(&mut self, exits: &[Exit], backlog: u64, now: Instant) -> Option<Feedback> {
        if now < self.deadline() {
            return None;
        }
        if !std::mem::take(&mut self.has_news) {
            self.withdraw_claim(exits);
            return None;
        }
        let interval = self.session.as_ref()?.interval();
        // One frame is always on its way out; only what waits behind it is a backlog.
        let draining = Rate::of(backlog.saturating_sub(FULL_FRAME), DRAIN_TIME.max(interval * 2));
        let mut rate = Rate::MAX;
        if let Some(exit) = self.exit {
            rate = exits[exit].rate_for(self.mean_frame, 0);
            let share = self.claim_share(exits, exit, rate, now);
            // Marking 1 - share of the packets is enough to hold any sender to its share. So a
            // receiver that has the exit to itself marks nothing: the echoed rate says it all.
            let max_th = rate.bytes_in(interval * VIRTUAL_QUEUE_INTERVALS);
            let service = rate.scaled(share).less(draining);
            self.virtual_queue.drain(service, now - self.last_report, max_th, 1.0 - share);
        }
        (self.last_report, self.bytes_at_report) = (now, self.stats.bytes);

        let session = self.session.as_mut()?;
        session.reports = session.reports.wrapping_add(1);
        Some(Feedback {
            preamble: Preamble { kind: lgcc::FEEDBACK, ..session.newest.preamble },
            receiver_epoch: session.receiver_epoch.into(),
            report: session.reports.into(),
            offset: session.newest.offset,
            timestamp: session.newest.timestamp,
            arrived: lgcc::timestamp(session.arrived).into(),
            reported: lgcc::timestamp(now).into(),
            bytes: session.bytes.into(),
            packets: session.packets.into(),
            marked: session.marked.into(),
            lost: session.lost().into(),
            rate: rate.less(draining).as_bps().into(),
        })
    }

    /// This receiver's part of an `exit` that runs at `rate`: by its weight, or what the others
    /// leave if that is more.
    fn claim_share(&mut self, exits: &[Exit], exit: usize, rate: Rate, now: Instant) -> f64 {
        if self.claim.is_some_and(|(claimed, _)| claimed != exit) {
            self.withdraw_claim(exits);
        }
        let span = now - self.last_report;
        let old = self.claim.map(|(_, claim)| claim).unwrap_or_default();
        let latest = Rate::of(self.stats.bytes - self.bytes_at_report, span);
        let load = Rate::from_bps((3 * old.load.as_bps() + latest.as_bps()) / 4);
        let claim = Claim { weight: self.weight, load };
        let others = exits[exit].claim(old, claim);
        self.claim = Some((exit, claim));

        let by_weight = self.weight as f64 / (self.weight + others.weight) as f64;
        let left = rate.less(others.load).as_bps() as f64 / rate.as_bps().max(1) as f64;
        by_weight.max(left)
    }

    fn withdraw_claim(&mut self, exits: &[Exit]) {
        if let Some((exit, claim)) = self.claim.take() {
            exits[exit].claim(claim, Claim::default());
            self.virtual_queue = VirtualQueue::default();
        }
    }

    pub fn stats(&self) -> ReceiverStats {
        let session = self.session.as_ref();
        let lost = session.and_then(|session| ahead(session.lost(), 0)).unwrap_or(0);
        ReceiverStats {
            lost: self.stats.lost + u64::from(lost),
            virtual_queue_bytes: self.virtual_queue.backlog(),
            flows: session.map_or(0, |session| session.newest.flows.get().into()),
            ..self.stats.clone()
        }
    }
}
