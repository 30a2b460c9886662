//! The end of a loop: it counts what arrives, and reports how fast it can pass that on.

use super::{
    Exit, Settings, Sharing,
    session::Session,
    share::{Demand, Share},
};
use crate::{
    base::{
        stats::{DropReason, ReceiverStats},
        units::{Duration, Instant, Rate},
    },
    dataplane::queue::VirtualQueue,
    wire::{
        ethernet::FULL_FRAME,
        lgcc::{Data, Feedback, Greeting, Preamble, WELCOME},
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
/// If the exit's rate changes by more than 1/8, the next report comes after 1/4 of the usual gap.
const LARGE_CHANGE_DIVISOR: u64 = 8;
const EARLY_REPORT_DIVISOR: u64 = 4;
/// The cost that a peer states is limited to this, so that sums of costs stay finite.
const MAX_COST: f32 = 1e9;

pub(crate) struct Receiver {
    settings: Settings,
    rng: fastrand::Rng,
    session: Option<Session>,
    /// The session that welcomes offer. Its first message ends the present one.
    offered: u32,

    /// The exit that gets most of this loop's bytes, and by how many it leads.
    exit: Option<usize>,
    lead: u32,
    share: Share,
    virtual_queue: VirtualQueue,
    mean_frame: u64,

    /// Whether a message has come since the last report.
    has_unreported: bool,
    last_report: Instant,
    /// The exit's rate at the last report.
    reported_rate: Rate,
    stats: ReceiverStats,
}

impl Receiver {
    pub fn new(settings: Settings, mut rng: fastrand::Rng) -> Self {
        Self {
            settings,
            offered: rng.u32(..),
            rng,
            session: None,
            exit: None,
            lead: 0,
            share: Share::new(settings.weighting),
            virtual_queue: VirtualQueue::default(),
            mean_frame: FULL_FRAME,
            has_unreported: false,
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

    /// The answer to a hello. It changes nothing here, so a replayed hello does no harm.
    pub fn welcome(&self, hello: &Greeting) -> Greeting {
        Greeting { preamble: Preamble::new(WELCOME, self.offered), nonce: hello.nonce }
    }

    /// Notes a probe, or the header of a data message. Returns whether it is the newest.
    #[inline(always)]
    pub fn on_header(&mut self, header: Data, now: Instant) -> Result<bool, DropReason> {
        let id = header.preamble.session.get();
        if id == self.offered {
            self.begin_session(header, now);
        }
        let session = self.session.as_mut().filter(|session| session.id() == id);
        let is_newest = session.ok_or(DropReason::StaleLoopMessage)?.accept(header, now)?;
        self.has_unreported = true;
        Ok(is_newest)
    }

    #[cold]
    fn begin_session(&mut self, first: Data, now: Instant) {
        self.stats.lost = self.stats().lost;
        (self.session, self.offered) = (Some(Session::new(first, now)), self.rng.u32(..));
    }

    /// Counts the inner frame of a data message, which leaves by `exit` if it is forwarded.
    #[inline]
    pub fn on_packet(&mut self, len: u32, is_marked: bool, exit: Option<usize>) {
        let Some(session) = &mut self.session else { return };
        let is_virtually_marked = self.virtual_queue.push(len);
        session.count_packet(len, is_marked || is_virtually_marked);
        self.stats.packets += 1;
        self.stats.bytes += u64::from(len);
        self.stats.ce_packets += u64::from(is_marked);
        self.stats.virtual_marks += u64::from(is_virtually_marked);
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
        self.session.as_ref().map_or(0, |session| session.newest.flows.get())
    }

    /// This loop's weight in the scheduler of its exit.
    pub fn weight(&self) -> u32 {
        self.settings.weighting.in_scheduler(self.flows())
    }

    /// When [`Self::poll`] has something to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        let session = self.session.as_ref().filter(|_| self.has_unreported);
        session
            .map_or(Instant::NEVER, |session| self.last_report + session.report_gap())
            .min(self.share.deadline())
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
        let gap = self.session.as_ref().filter(|_| self.has_unreported)?.report_gap();
        // A large change of capacity does not wait for the next regular report.
        let exit_rate = self.exit.map_or(Rate::MAX, |exit| exits[exit].rate());
        let has_changed = exit_rate.as_bps().abs_diff(self.reported_rate.as_bps())
            > self.reported_rate.as_bps() / LARGE_CHANGE_DIVISOR;
        if now - self.last_report < if has_changed { gap / EARLY_REPORT_DIVISOR } else { gap } {
            return None;
        }
        let backlog = backlog();
        let (rate, beyond) = self
            .exit
            .and_then(|exit| self.use_exit(exits, exit, backlog, now))
            .unwrap_or((Rate::MAX, 0));
        (self.has_unreported, self.last_report, self.reported_rate) = (false, now, exit_rate);
        Some(self.session.as_mut()?.report(rate.as_bps(), backlog + beyond, now))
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
        let (exit, session) = (&exits[index], self.session.as_ref()?);
        let (interval, efficiency) = (session.interval(), exit.efficiency(self.mean_frame, 0));
        let cost = session.newest.cost.get();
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
                + self.session.as_ref().map_or(0, |session| session.lost().into()),
            virtual_queue_bytes: self.virtual_queue.backlog(),
            flows: self.flows().into(),
            share: self.share.fraction(),
            ..self.stats.clone()
        }
    }
}
