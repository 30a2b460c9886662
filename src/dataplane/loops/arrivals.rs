//! A receiver's counts of what has arrived in a session. They go on through a rekey.

use super::{REPORTS_PER_INTERVAL, replay::ReplayWindow};
use crate::{
    base::{
        stats::DropReason,
        units::{Duration, Instant},
    },
    wire::{
        ahead,
        lgcc::{self, Feedback, Preamble, Progress},
    },
};

/// However often a sender asks for reports, it gets no more than one in this time.
const MIN_REPORT_GAP: Duration = Duration::from_micros(100);

pub(super) struct Arrivals {
    pub newest: Progress,
    arrived: Instant,
    window: ReplayWindow<32>,
    /// MTU probes are numbered apart, so that their loss is no sign of congestion.
    mtu_probes: Option<ReplayWindow<2>>,
    /// What the sender last stated.
    pub flows: u16,
    pub cost: f32,
    pub requested_gap: u16,

    messages: u32,
    reports: u32,
    bytes: u32,
    packets: u32,
    marked: u32,
}

impl Arrivals {
    /// A session in which `first` is about to be accepted.
    pub fn new(first: Progress, now: Instant) -> Self {
        Self {
            newest: first,
            arrived: now,
            window: ReplayWindow::new(first.sequence.get()),
            mtu_probes: None,
            flows: 0,
            cost: 0.0,
            requested_gap: 0,
            messages: 0,
            reports: 0,
            bytes: 0,
            packets: 0,
            marked: 0,
        }
    }

    /// Accepts a message once. Returns whether it is the newest.
    #[inline]
    pub fn accept(&mut self, progress: &Progress, now: Instant) -> Result<bool, DropReason> {
        let is_newest = self.window.accept(progress.sequence.get())?;
        if is_newest {
            (self.newest, self.arrived) = (*progress, now);
        }
        self.messages = self.messages.wrapping_add(1);
        Ok(is_newest)
    }

    pub fn accept_mtu_probe(&mut self, sequence: u32) -> Result<(), DropReason> {
        self.mtu_probes.get_or_insert(ReplayWindow::new(sequence)).accept(sequence).map(drop)
    }

    #[inline]
    pub fn count_packet(&mut self, len: u32, is_marked: bool) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(len);
        self.marked = self.marked.wrapping_add(is_marked.into());
    }

    /// Falls when a message turns up late.
    pub fn lost(&self) -> u32 {
        ahead(self.newest.sequence.get(), self.messages).unwrap_or(0)
    }

    #[inline]
    pub fn report_gap(&self) -> Duration {
        (lgcc::GAP_UNIT * self.requested_gap.into()).max(MIN_REPORT_GAP)
    }

    pub fn interval(&self) -> Duration {
        self.report_gap() * REPORTS_PER_INTERVAL
    }

    pub fn report(
        &mut self,
        preamble: Preamble,
        rate: u64,
        backlog: u64,
        now: Instant,
    ) -> Feedback {
        self.reports = self.reports.wrapping_add(1);
        Feedback {
            preamble,
            report: self.reports.into(),
            offset: self.newest.offset,
            timestamp: self.newest.timestamp,
            arrived: self.arrived.wrapping_micros().into(),
            reported: now.wrapping_micros().into(),
            bytes: self.bytes.into(),
            packets: self.packets.into(),
            marked: self.marked.into(),
            lost: self.lost().into(),
            backlog: u32::try_from(backlog).unwrap_or(u32::MAX).into(),
            rate: rate.into(),
        }
    }
}
