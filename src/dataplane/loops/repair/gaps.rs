//! The packet numbers that a receiver has missed: when it asks for them, and when it gives up.

use arrayvec::ArrayVec;

use crate::{
    base::units::{Duration, Instant},
    wire::{
        ahead,
        lgcc::v2::{MAX_RANGES, Range},
    },
};

/// The most gaps that are waited for. One more ends the wait for the oldest.
const AWAITED_LIMIT: usize = 256;
/// The most that are remembered, which is more than fit among the messages that a path may reorder.
const LIMIT: usize = 1024;
/// A longer gap is an outage, which the hosts have noticed by now. It is not waited for.
pub(super) const MAX_GAP_LEN: u32 = 4096;
/// A gap is forgotten this many packets later, long before its numbers come round.
const MAX_AGE_PACKETS: u32 = 1 << 24;
/// The allowance for reordering is this many times the longest that has been seen. It shrinks by
/// this part with each report.
const REORDERING_MARGIN: f64 = 1.25;
const REORDERING_DECAY_DIVISOR: u64 = 256;

#[derive(Clone, Copy)]
struct Gap {
    first: u32,
    len: u32,
    since: Instant,
}

/// How a packet that is new stands to those before it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lateness {
    InOrder,
    /// It fills a gap that has been there for this long.
    Late(Duration),
}

pub(crate) struct Gaps {
    /// The highest number that is known to have been sent, once any is.
    highest: Option<u32>,
    /// Oldest first. Nothing waits for the first `abandoned` any more, but if one of their packets
    /// comes after all, it is known not to be a duplicate.
    gaps: Vec<Gap>,
    abandoned: usize,
    /// How many of the newest gaps no report has asked for yet.
    unrequested: usize,
    /// How long a gap is waited for.
    pub patience: Duration,
    /// How late the path has lately delivered packets. A younger gap is not asked for.
    reordering: Duration,
}

impl Gaps {
    pub fn new() -> Self {
        Self {
            highest: None,
            // Two more fit, since the limit is enforced after a packet has added or split a gap.
            gaps: Vec::with_capacity(LIMIT + 2),
            abandoned: 0,
            unrequested: 0,
            patience: Duration::ZERO,
            reordering: Duration::ZERO,
        }
    }

    /// Forgets all, for a new session. Every gap must have been abandoned.
    pub fn restart(&mut self) {
        self.gaps.clear();
        (self.highest, self.abandoned, self.unrequested) = (None, 0, 0);
    }

    /// Whether any packet is being waited for.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.abandoned < self.gaps.len()
    }

    /// The index of the gap that has `number`.
    fn find(&self, number: u32) -> Option<usize> {
        let highest = self.highest?;
        let age = ahead(highest, number)?;
        let index = self.gaps.partition_point(|gap| highest.wrapping_sub(gap.first) >= age);
        let index = index.checked_sub(1)?;
        (number.wrapping_sub(self.gaps[index].first) < self.gaps[index].len).then_some(index)
    }

    pub fn is_missing(&self, number: u32) -> bool {
        self.find(number).is_some()
    }

    pub fn is_awaited(&self, number: u32) -> bool {
        self.find(number).is_some_and(|index| index >= self.abandoned)
    }

    /// Whether a packet after `number` seems to have been sent.
    pub fn is_beyond(&self, number: u32) -> bool {
        self.highest.is_some_and(|highest| ahead(number, highest).is_none())
    }

    /// Notes that the packets up to `number` have been sent.
    pub fn on_sent(&mut self, number: u32, now: Instant) {
        let highest = *self.highest.get_or_insert(number);
        if let Some(len @ 1..) = ahead(number, highest) {
            self.gaps.push(Gap { first: highest.wrapping_add(1), len, since: now });
            (self.highest, self.unrequested) = (Some(number), self.unrequested + 1);
        }
    }

    /// Notes the arrival of packet `number`. Returns `None` if it has come before.
    /// [`Self::next_abandoned`] must be called before the next arrival.
    #[inline]
    pub fn on_arrival(&mut self, number: u32, now: Instant) -> Option<Lateness> {
        if self.highest != Some(number.wrapping_sub(1)) {
            if self.highest.is_some_and(|highest| ahead(highest, number).is_some()) {
                return self.fill(number, now);
            }
            self.on_sent(number.wrapping_sub(1), now);
        }
        self.highest = Some(number);
        Some(Lateness::InOrder)
    }

    fn fill(&mut self, number: u32, now: Instant) -> Option<Lateness> {
        let index = self.find(number)?;
        let gap = self.gaps[index];
        let before = Gap { len: number.wrapping_sub(gap.first), ..gap };
        let after = Gap { first: number.wrapping_add(1), len: gap.len - before.len - 1, ..gap };
        let is_unrequested = index + self.unrequested >= self.gaps.len();
        self.gaps.remove(index);
        let mut rests = 0;
        for rest in [after, before].into_iter().filter(|rest| rest.len > 0) {
            self.gaps.insert(index, rest);
            rests += 1;
        }
        if index < self.abandoned {
            self.abandoned = self.abandoned + rests - 1;
        } else if is_unrequested {
            self.unrequested = self.unrequested + rests - 1;
        }
        Some(Lateness::Late(now - gap.since))
    }

    /// Notes that the path itself has delivered a packet so `late`.
    pub fn on_reordering(&mut self, late: Duration) {
        self.reordering = self.reordering.max(late.scaled(REORDERING_MARGIN));
    }

    /// Whether [`Self::next_abandoned`] can have nothing to do.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.gaps.is_empty()
    }

    /// Ends the wait for the oldest gap, if its time is up or its room is needed. Returns its first
    /// number and its length. With [`Instant::NEVER`], every gap's time is up.
    pub fn next_abandoned(&mut self, now: Instant) -> Option<(u32, u32)> {
        let highest = self.highest?;
        let is_too_old = |gap: &Gap| highest.wrapping_sub(gap.first) > MAX_AGE_PACKETS;
        while self.abandoned > 0 && (self.gaps.len() > LIMIT || is_too_old(&self.gaps[0])) {
            self.gaps.remove(0);
            self.abandoned -= 1;
        }
        let (gap, newest) = (*self.gaps.get(self.abandoned)?, self.gaps.last()?);
        let awaited = self.gaps.len() - self.abandoned;
        let must_go = awaited > AWAITED_LIMIT || newest.len > MAX_GAP_LEN || is_too_old(&gap);
        (must_go || now >= gap.since + self.patience).then(|| {
            self.abandoned += 1;
            self.unrequested = self.unrequested.min(self.gaps.len() - self.abandoned);
            (gap.first, gap.len)
        })
    }

    /// When the wait for the oldest gap ends.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.gaps.get(self.abandoned).map_or(Instant::NEVER, |gap| gap.since + self.patience)
    }

    /// When there is a new gap to ask for.
    #[inline]
    pub fn request_due(&self) -> Instant {
        let oldest = self.gaps.get(self.gaps.len() - self.unrequested);
        oldest.map_or(Instant::NEVER, |gap| gap.since + self.reordering)
    }

    /// What a report asks for: the new gaps, and in the room that is left the oldest ones again.
    /// The sender can tell which of those are still on their way. The allowance for reordering is
    /// held to `max_reordering`.
    pub fn requests(
        &mut self,
        max_reordering: Duration,
        now: Instant,
    ) -> ArrayVec<Range, MAX_RANGES> {
        let awaited = &self.gaps[self.abandoned..];
        let (old, new) = awaited.split_at(awaited.len() - self.unrequested);
        let ripe = new.partition_point(|gap| now >= gap.since + self.reordering).min(MAX_RANGES);
        self.unrequested -= ripe;
        let reordering = self.reordering - self.reordering / REORDERING_DECAY_DIVISOR;
        self.reordering = reordering.min(max_reordering);
        let range = |gap: &Gap| Range { first: gap.first.into(), count: (gap.len as u16).into() };
        old.iter().take(MAX_RANGES - ripe).chain(&new[..ripe]).map(range).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_late_packets_than_are_waited_for_are_each_accepted_once() {
        let mut gaps = Gaps { patience: Duration::from_secs(1), ..Gaps::new() };
        let accepted = |first: u32| {
            let accepts = |&number: &u32| {
                let is_new = gaps.on_arrival(number, Instant::START).is_some();
                while gaps.next_abandoned(Instant::START).is_some() {}
                is_new
            };
            (first..=1980).step_by(2).filter(accepts).count()
        };
        assert_eq!([0, 1, 1].map(accepted), [991, 990, 0]);
    }
}
