//! A receiver's state for one session: its counters, and the window that refuses replayed messages.

use super::REPORTS_PER_INTERVAL;
use crate::{
    base::{
        stats::DropReason,
        units::{Duration, Instant},
    },
    wire::{
        ahead,
        lgcc::{self, Data, Feedback, Preamble},
    },
};

/// A message is accepted up to this many places behind the newest, if it has not come before.
const REPLAY_WINDOW: u32 = 1984;
const WORDS: usize = REPLAY_WINDOW as usize / 64 + 1;
/// However often a sender asks for reports, it gets no more than one in this time.
const MIN_REPORT_GAP: Duration = Duration::from_micros(100);

pub(super) struct Session {
    pub newest: Data,
    pub arrived: Instant,
    /// A bit for each recent sequence number, in a ring of words (RFC 6479).
    seen: [u64; WORDS],
    messages: u32,
    reports: u32,
    bytes: u32,
    packets: u32,
    marked: u32,
}

fn word(sequence: u32) -> usize {
    (sequence / 64) as usize % WORDS
}

impl Session {
    /// A session in which `first` is about to be accepted.
    pub fn new(first: Data, now: Instant) -> Self {
        Self {
            newest: first,
            arrived: now,
            seen: [0; WORDS],
            messages: 0,
            reports: 0,
            bytes: 0,
            packets: 0,
            marked: 0,
        }
    }

    #[inline]
    pub fn id(&self) -> u32 {
        self.newest.preamble.session.get()
    }

    /// Accepts a message once. Returns whether it is the newest.
    #[inline]
    pub fn accept(&mut self, header: Data, now: Instant) -> Result<bool, DropReason> {
        // A session ends before its sequence numbers wrap.
        let (sequence, newest) = (header.sequence.get(), self.newest.sequence.get());
        if sequence > newest {
            for passed in (newest / 64 + 1..=sequence / 64).take(WORDS) {
                self.seen[word(passed * 64)] = 0;
            }
            (self.newest, self.arrived) = (header, now);
        } else if newest - sequence >= REPLAY_WINDOW {
            return Err(DropReason::StaleLoopMessage);
        }
        let (seen, bit) = (&mut self.seen[word(sequence)], 1 << (sequence % 64));
        if *seen & bit != 0 {
            return Err(DropReason::Duplicate);
        }
        *seen |= bit;
        self.messages = self.messages.wrapping_add(1);
        Ok(sequence >= newest)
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
        (lgcc::GAP_UNIT * self.newest.report_gap.get().into()).max(MIN_REPORT_GAP)
    }

    pub fn interval(&self) -> Duration {
        self.report_gap() * REPORTS_PER_INTERVAL
    }

    pub fn report(&mut self, rate_bps: u64, backlog: u64, now: Instant) -> Feedback {
        self.reports = self.reports.wrapping_add(1);
        Feedback {
            preamble: Preamble::new(lgcc::FEEDBACK, self.id()),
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
            rate: rate_bps.into(),
        }
    }
}
