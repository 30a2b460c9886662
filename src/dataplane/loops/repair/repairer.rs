//! The sender's part of repair: it keeps its packets, and decides which to send again.
//!
//! It has no timer for that. A report names the newest message that has arrived, and a packet that
//! is still missing after a later message than its own has been lost (as in RACK, RFC 8985).

use arrayvec::ArrayVec;

use super::{
    RepairMemory,
    encoder::{Encoder, Parity},
    log::{Chain, Label, Log, Position},
};
use crate::{
    base::units::{Duration, Instant},
    wire::{
        ahead, ethernet,
        lgcc::v2::{MAX_RANGES, Range},
    },
};

/// After this many packets without a loss, the path counts as clean and no more copies are kept.
/// The hosts repair the next loss, and can bear one in so many.
const CLEAN_PACKETS: u32 = 1 << 18;
const MAX_RETRANSMISSIONS: u16 = 8;
/// The most requested packets that are looked up in one turn, so that other loops do not wait.
const LOOKUPS_PER_TURN: usize = 128;
/// The averages of repairs are over about this many intervals.
const AVERAGE_INTERVALS: f32 = 32.0;
/// Flows are given room for a repair's delay if it occurs in more than this part of the intervals.
/// Rarer stalls cost less than the queue that would cover them.
const FREQUENT: f32 = 0.08;
/// With more than one loss in a round trip, the stalls from lost retransmissions cost more than it
/// does to send each twice. At that point, this part of the intervals has a loss (1 - 1/e).
const DOUBLING_FREQUENCY: f32 = 0.63;
/// The most retransmissions of one packet that flows are given room for.
const COVERED_RETRANSMISSIONS: usize = 2;

/// A message that mends a loss.
#[expect(clippy::large_enum_variant, reason = "a worker does not allocate")]
pub(crate) enum Repair {
    Retransmission { number: u32, symbol: Position },
    Parity(Parity),
}

/// How much repair there has been lately.
#[derive(Default)]
struct Activity {
    interval_end: Instant,
    /// In this interval: the most retransmissions of one packet, and the bytes sent.
    depth: u16,
    packet_bytes: u64,
    repair_bytes: u64,
    /// The part of the intervals with a first retransmission, and with a second.
    frequencies: [f32; COVERED_RETRANSMISSIONS],
    /// The part of the bytes that were repairs.
    share: f32,
}

pub(crate) struct Repairer {
    slot: u16,
    chain: Chain,
    /// For how many more packets copies are kept.
    armed_for: u32,
    /// What reports have asked for, last first, and the newest message that they have seen.
    requests: ArrayVec<Range, MAX_RANGES>,
    reported: u32,
    /// The packet that has just been sent again, if it is to be sent once more.
    to_double: Option<(u32, Position)>,
    encoder: Encoder,
    activity: Activity,
    pub retransmissions: u64,
    pub parities: u64,
}

impl Repairer {
    pub fn new(slot: u16) -> Self {
        Self {
            slot,
            chain: Chain::default(),
            armed_for: 0,
            requests: ArrayVec::new(),
            reported: 0,
            to_double: None,
            encoder: Encoder::default(),
            activity: Activity::default(),
            retransmissions: 0,
            parities: 0,
        }
    }

    /// Forgets its packets and requests. A path that `may_lose` is not taken for clean.
    pub fn restart(&mut self, may_lose: bool) {
        (self.chain, self.encoder, self.to_double) = Default::default();
        self.requests.clear();
        self.armed_for = if may_lose { CLEAN_PACKETS } else { 0 };
    }

    /// Whether packets must go through [`Self::record`].
    #[inline]
    pub fn is_armed(&self) -> bool {
        self.armed_for > 0
    }

    /// Keeps a copy of `frame`, which is packet `number` and leaves in the message `sequence`.
    /// Returns the distance to its predecessor.
    #[inline(never)]
    pub fn record<B>(
        &mut self,
        frame: &[u8],
        (number, sequence): (u32, u32),
        memory: &mut RepairMemory<B>,
        now: Instant,
    ) -> u16 {
        let predecessor = memory.flow_order.follow(frame, self.slot, number);
        let label = Label { number, sequence, ..Label::default() };
        let symbol = [&predecessor.to_be_bytes(), ethernet::payload(frame)];
        memory.log.append(&mut self.chain, label, symbol);
        self.encoder.on_packet(number, now);
        self.activity.packet_bytes += frame.len() as u64;
        self.armed_for -= 1;
        if !self.is_armed() {
            self.restart(false);
        }
        predecessor
    }

    /// Takes the `requests` of a report that has seen the message `newest`.
    pub fn on_requests(&mut self, requests: &[Range], newest: u32) {
        self.reported = newest;
        if !requests.is_empty() {
            self.armed_for = CLEAN_PACKETS;
        }
        // A report repeats the oldest gaps, so it replaces what is left of the last one's.
        self.requests.clear();
        self.requests.extend(requests.iter().take(MAX_RANGES).rev().copied());
    }

    /// Takes what the sender has found out about its path.
    pub fn set_path(&mut self, random_loss: f64, round_trip: Duration, now: Instant) {
        self.encoder.set_path(random_loss, round_trip);
        if now >= self.activity.interval_end {
            self.activity.end_interval();
            self.activity.interval_end = now + round_trip;
        }
    }

    /// When a repair is due. No new packet may leave from then on.
    #[inline]
    pub fn deadline(&self) -> Instant {
        let has_requests = !self.requests.is_empty() || self.to_double.is_some();
        if has_requests { Instant::START } else { self.encoder.deadline() }
    }

    /// The repair that the message `sequence` should carry. It is `None` also when this turn has
    /// taken long enough, and [`Self::deadline`] then tells.
    pub fn next(&mut self, sequence: u32, log: &mut Log, now: Instant) -> Option<Repair> {
        if let Some((number, symbol)) = self.to_double.take()
            && let Some(label) = log.label_mut(symbol)
        {
            label.sequence = sequence;
            return Some(Repair::Retransmission { number, symbol });
        }
        for _ in 0..LOOKUPS_PER_TURN {
            let Some(number) = self.next_request() else { break };
            if let Some(symbol) = self.take_if_lost(number, sequence, log) {
                let doubles = self.activity.frequencies[0] > DOUBLING_FREQUENCY;
                self.to_double = doubles.then_some((number, symbol));
                return Some(Repair::Retransmission { number, symbol });
            }
        }
        let is_due = now >= self.encoder.deadline();
        is_due.then(|| self.encoder.next_parity(self.chain, sequence, log).map(Repair::Parity))?
    }

    fn next_request(&mut self) -> Option<u32> {
        let range = self.requests.last_mut()?;
        let number = range.first.get();
        match range.count.get() {
            ..=1 => _ = self.requests.pop(),
            count => {
                *range = Range { first: number.wrapping_add(1).into(), count: (count - 1).into() }
            }
        }
        Some(number)
    }

    fn take_if_lost(&mut self, number: u32, sequence: u32, log: &mut Log) -> Option<Position> {
        let Some(position) = log.find(self.chain, number) else {
            // The rest of its range is hardly newer.
            self.requests.retain(|rest| rest.first != number.wrapping_add(1));
            return None;
        };
        let label = log.label_mut(position)?;
        let is_lost = ahead(self.reported, label.sequence).is_some()
            && label.retransmissions < MAX_RETRANSMISSIONS
            && !self.encoder.will_protect(number);
        is_lost.then(|| {
            (label.sequence, label.retransmissions) = (sequence, label.retransmissions + 1);
            self.activity.depth = self.activity.depth.max(label.retransmissions);
            position
        })
    }

    /// Counts a `repair` that has left, as a frame of `len` bytes.
    pub fn on_sent(&mut self, repair: &Repair, len: usize) {
        self.activity.repair_bytes += len as u64;
        match repair {
            Repair::Retransmission { .. } => self.retransmissions += 1,
            Repair::Parity(_) => self.parities += 1,
        }
    }

    /// The round trips by which repairs often delay a flow.
    #[inline]
    pub fn usual_delay(&self) -> u64 {
        self.activity.frequencies.iter().filter(|&&frequency| frequency > FREQUENT).count() as u64
    }

    /// The part of the loop's rate that is left for new packets.
    #[inline]
    pub fn efficiency(&self) -> f64 {
        1.0 - f64::from(self.activity.share)
    }
}

impl Activity {
    fn end_interval(&mut self) {
        let follow =
            |average: &mut f32, sample: f32| *average += (sample - *average) / AVERAGE_INTERVALS;
        let depth = std::mem::take(&mut self.depth);
        for (frequency, level) in self.frequencies.iter_mut().zip(1..) {
            follow(frequency, (depth >= level).into());
        }
        let [packets, repairs] = [&mut self.packet_bytes, &mut self.repair_bytes]
            .map(|bytes| std::mem::take(bytes) as f32);
        // Repairs in an interval without new packets took nothing from those.
        follow(&mut self.share, if packets > 0.0 { repairs / (packets + repairs) } else { 0.0 });
    }
}
