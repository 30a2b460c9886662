//! Forward error correction at the receiver: rebuilding a block's missing packets from its parity.

use arrayvec::ArrayVec;

use super::{
    Gaps,
    erasure_code::{self, MAX_PACKETS, MAX_PARITIES},
    log::{Chain, Label, Log, Position},
};
use crate::{
    base::units::{Duration, Instant},
    wire::lgcc::v2,
};

/// Packets are copied only while the sender has sent parity within this time.
const ACTIVE_TIME: Duration = Duration::from_secs(60);
/// How far back a block is looked for. Repairs of older blocks arrive among its packets.
const SEARCH_ENTRIES: usize = 2 * (MAX_PACKETS + MAX_PARITIES);

#[derive(Default)]
pub(crate) struct Decoder {
    chain: Chain,
    active_until: Instant,
}

/// A block that has as many parity symbols as it lacks packets.
pub(crate) struct Solution {
    first: u32,
    /// The packets that have arrived, each with its place in the block.
    known: ArrayVec<(u8, Position), MAX_PACKETS>,
    missing: ArrayVec<u8, MAX_PARITIES>,
    parities: ArrayVec<(u8, Position), MAX_PARITIES>,
    factors: [[u8; MAX_PARITIES]; MAX_PARITIES],
}

impl Decoder {
    /// Forgets the packets of the last session.
    pub fn restart(&mut self) {
        self.chain = Chain::default();
    }

    #[inline]
    pub fn on_packet(&mut self, header: &v2::Data, packet: &[u8], log: &mut Log, now: Instant) {
        if now < self.active_until {
            let label = Label { number: header.number.get(), ..Label::default() };
            log.append(&mut self.chain, label, [&header.predecessor.to_bytes(), packet]);
        }
    }

    /// Takes a parity `symbol`. Returns how to rebuild its block, if that is needed and possible.
    pub fn on_parity(
        &mut self,
        header: &v2::Parity,
        symbol: &[u8],
        gaps: &Gaps,
        log: &mut Log,
        now: Instant,
    ) -> Option<Solution> {
        self.active_until = now + ACTIVE_TIME;
        let (first, block_len, index) = (header.first.get(), header.count, header.index);
        if usize::from(block_len) > MAX_PACKETS || usize::from(index) >= MAX_PARITIES {
            return None;
        }
        let mut missing = ArrayVec::<u8, MAX_PARITIES>::new();
        for place in (0..block_len).filter(|&at| gaps.is_missing(first.wrapping_add(at.into()))) {
            missing.try_push(place).ok()?;
        }
        missing.first()?;
        let label = Label { number: first, block_len, index, ..Label::default() };
        log.append(&mut self.chain, label, [&[], symbol]);

        let (mut packets, mut parities) = ([None; MAX_PACKETS], [None; MAX_PARITIES]);
        for (position, label) in log.entries(self.chain).take(SEARCH_ENTRIES) {
            let place = label.number.wrapping_sub(first);
            if label.block_len == 0 && place < block_len.into() {
                packets[place as usize] = Some(position);
            } else if (place, label.block_len) == (0, block_len) {
                parities[usize::from(label.index)] = Some(position);
            }
        }
        let known: ArrayVec<_, MAX_PACKETS> = numbered(&packets).collect();
        let parities: ArrayVec<_, MAX_PARITIES> = numbered(&parities).take(missing.len()).collect();
        if known.len() + missing.len() != usize::from(block_len) || parities.len() < missing.len() {
            return None;
        }
        let indices: ArrayVec<_, MAX_PARITIES> = parities.iter().map(|&(index, _)| index).collect();
        let factors = erasure_code::solve(&indices, &missing);
        Some(Solution { first, known, missing, parities, factors })
    }
}

/// The symbols that are there, with their places.
fn numbered(symbols: &[Option<Position>]) -> impl Iterator<Item = (u8, Position)> {
    symbols.iter().zip(0..).filter_map(|(&position, place)| Some((place, position?)))
}

impl Solution {
    /// The numbers of the packets that can be rebuilt.
    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.missing.iter().map(|&place| self.first.wrapping_add(place.into()))
    }

    /// Writes the symbol of the `nth` of those, followed by zeros.
    pub fn write(&self, nth: usize, symbol: &mut [u8], log: &Log) {
        symbol.fill(0);
        let terms = || self.parities.iter().zip(self.factors[nth]);
        for (&(_, position), factor) in terms() {
            erasure_code::add_multiple(symbol, factor, log.symbol(position));
        }
        // Each known packet is in every parity symbol, and is taken out of their sum at once.
        for &(place, position) in &self.known {
            let factor = terms().fold(0, |sum, (&(index, _), factor)| {
                sum ^ erasure_code::multiply(factor, erasure_code::coefficient(index, place))
            });
            erasure_code::add_multiple(symbol, factor, log.symbol(position));
        }
    }
}
