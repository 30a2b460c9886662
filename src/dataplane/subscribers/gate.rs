//! One direction of a node, as all workers share it: a rate, and the order of those who wait.
//!
//! Each worker keeps its own waiting requests in lists. So that they are served as from one list,
//! a request that must wait draws a ticket, which counts the bytes that came before it. It passes
//! only when the node has had the time for those of them that still wait, on whichever worker. No
//! worker waits for another to act, so one that stalls cannot stop the others.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::{
    scheduler::{Priority, QUANTUM},
    ticks::{self, ByteTime, CATCH_UP, IDLE_BURST, Ticks},
};
use crate::base::units::{Duration, Instant, Rate};

/// A guaranteed request passes this much before its time. A circuit makes its requests one after
/// another, and a full node's other circuits would leave it only one in each poll.
const GUARANTEED_LEAD: Ticks = ticks::span(Duration::from_micros(100));

/// The fields are independent counts, and guard no other memory, so relaxed ordering is enough.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Gate {
    /// When the node's link will have sent all that has passed.
    free_at: AtomicU64,
    /// When a request last passed that had waited.
    contended_at: AtomicU64,
    /// The rate that the node is said to have, and its limit now, which only `auto` sets lower.
    ceiling_bps: AtomicU64,
    bps: AtomicU64,
    /// The bits of a [`ByteTime`].
    byte_time: AtomicU32,
    /// By priority, the bytes of the requests that have drawn tickets, and of those among them
    /// that have passed. Both wrap.
    issued: [AtomicU32; 2],
    served: [AtomicU32; 2],
}

/// A request's place in the order of its priority.
#[derive(Clone, Copy, Default)]
pub(super) struct Ticket(u32);

/// Whether other workers use a gate too. If none does, it needs no locked instruction.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Exclusive,
    Shared,
}

impl Gate {
    pub fn rate(&self) -> Rate {
        Rate::from_bps(self.bps.load(Relaxed))
    }

    pub(super) fn ceiling(&self) -> Rate {
        Rate::from_bps(self.ceiling_bps.load(Relaxed))
    }

    pub fn set_rate(&self, rate: Rate, now: Instant) {
        self.ceiling_bps.store(rate.as_bps(), Relaxed);
        self.set_limit(rate, now);
    }

    pub(super) fn set_limit(&self, rate: Rate, now: Instant) {
        let byte_time = ByteTime::new(rate);
        self.bps.store(rate.as_bps(), Relaxed);
        self.byte_time.store(byte_time.0.to_bits(), Relaxed);
        // The last request may have been charged at a far lower rate.
        self.free_at.fetch_min(ticks::at(now) + GUARANTEED_LEAD + byte_time.of(QUANTUM), Relaxed);
    }

    #[inline]
    pub(super) fn draw_ticket(&self, priority: Priority, bytes: u32) -> Ticket {
        Ticket(self.issued[priority as usize].fetch_add(bytes, Relaxed))
    }

    /// Lets a request for `bytes` pass, or returns when to try again. Without a `ticket`, it has
    /// just arrived, and is behind all that wait.
    #[inline(always)]
    pub(super) fn pass(
        &self,
        bytes: u32,
        priority: Priority,
        ticket: Option<Ticket>,
        access: Access,
        now: Ticks,
    ) -> Result<(), Ticks> {
        let byte_time = ByteTime(f32::from_bits(self.byte_time.load(Relaxed)));
        let mut ahead = self.bytes_ahead(priority, ticket);
        if priority == Priority::Excess {
            ahead += self.bytes_ahead(Priority::Guaranteed, None);
        }
        let room = if ahead == 0 { 0 } else { byte_time.of(ahead) };
        let is_busy = ticket.is_some() || now < self.contended_at.load(Relaxed) + IDLE_BURST;
        let earliest = now - if is_busy { CATCH_UP } else { IDLE_BURST };
        let lead = if priority == Priority::Guaranteed { GUARANTEED_LEAD } else { 0 };
        let due = |free_at: Ticks| (free_at + room).saturating_sub(lead);
        let charged = |free_at: Ticks| {
            (due(free_at) <= now).then(|| free_at.max(earliest) + byte_time.of(bytes))
        };
        match access {
            Access::Exclusive => {
                let free_at = self.free_at.load(Relaxed);
                self.free_at.store(charged(free_at).ok_or(due(free_at))?, Relaxed);
            }
            Access::Shared => {
                self.free_at.fetch_update(Relaxed, Relaxed, charged).map_err(due)?;
            }
        }
        if ticket.is_some() {
            self.served[priority as usize].fetch_add(bytes, Relaxed);
            self.contended_at.store(now, Relaxed);
        }
        Ok(())
    }

    /// The bytes of this `priority` that wait ahead of `ticket`.
    #[inline(always)]
    fn bytes_ahead(&self, priority: Priority, ticket: Option<Ticket>) -> u32 {
        let place = ticket.map_or_else(|| self.issued[priority as usize].load(Relaxed), |it| it.0);
        (place.wrapping_sub(self.served[priority as usize].load(Relaxed)) as i32).max(0) as u32
    }
}
