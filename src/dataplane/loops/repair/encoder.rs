//! Forward error correction at the sender: which packets form a block, and how much parity it gets.

use arrayvec::ArrayVec;

use super::{
    erasure_code::{self, MAX_PACKETS, MAX_PARITIES},
    log::{Chain, Log, Position},
};
use crate::{
    base::{
        io::BURST,
        units::{Duration, Instant},
    },
    wire::ahead,
};

/// A retransmission delays a flow by a round trip, and parity costs several times the loss in
/// capacity. Up to this round trip the delay is the smaller harm: a call can just bear it.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(120);
/// With less random loss than this, too few round trips have any for parity to pay.
const MIN_LOSS: f64 = 0.0002;
/// A block ends with the burst that brings it to this many packets, or after this part of the round
/// trip. A longer block needs less parity, and its packets wait longer for it.
const BLOCK_PACKETS: usize = 128;
const BLOCK_TIME_DIVISOR: u64 = 4;
/// A block gets so much parity that it has this chance of still needing a retransmission.
const FAILURE_CHANCE: f64 = 0.001;

const _: () = assert!(BLOCK_PACKETS + BURST <= MAX_PACKETS);

#[derive(Clone, Copy)]
struct Block {
    first: u32,
    len: u8,
    end: Instant,
    /// The parity symbols that have been sent, and how many are wanted, once the block has ended.
    sent: u8,
    wanted: Option<u8>,
}

/// A parity symbol that is to be sent.
pub(crate) struct Parity {
    pub first: u32,
    pub index: u8,
    /// The block's symbols, last first.
    symbols: ArrayVec<Position, MAX_PACKETS>,
}

#[derive(Default)]
pub(super) struct Encoder {
    /// The loss to protect against, and the longest time for a block. `None` while it is off.
    plan: Option<(f64, Duration)>,
    block: Option<Block>,
}

impl Encoder {
    pub fn set_path(&mut self, random_loss: f64, round_trip: Duration) {
        let pays = round_trip > MIN_ROUND_TRIP && random_loss >= MIN_LOSS;
        self.plan = pays.then(|| (random_loss, round_trip / BLOCK_TIME_DIVISOR));
    }

    /// Adds packet `number` to the block. No packet leaves while parity is due.
    pub fn on_packet(&mut self, number: u32, now: Instant) {
        match (&mut self.block, self.plan) {
            (Some(block), _) => block.len += 1,
            (None, Some((_, time))) => {
                let end = now + time;
                self.block = Some(Block { first: number, len: 1, end, sent: 0, wanted: None });
            }
            (None, None) => {}
        }
    }

    /// Whether parity is yet to be sent for packet `number`.
    pub fn will_protect(&self, number: u32) -> bool {
        self.block.is_some_and(|block| ahead(number, block.first).is_some())
    }

    /// When parity is due.
    #[inline]
    pub fn deadline(&self) -> Instant {
        match self.block {
            None => Instant::NEVER,
            Some(block) if usize::from(block.len) >= BLOCK_PACKETS => Instant::START,
            Some(block) => block.end,
        }
    }

    /// The next parity symbol of a block that has ended, for the message with this `sequence`
    /// number. The block's packets are the newest of `chain`.
    pub fn next_parity(&mut self, chain: Chain, sequence: u32, log: &mut Log) -> Option<Parity> {
        let mut block = self.block.take()?;
        let (loss, _) = self.plan?;
        let wanted = *block.wanted.get_or_insert_with(|| parities_for(block.len, loss));
        let entries = log.entries(chain).take(block.len.into());
        let symbols: ArrayVec<_, _> = entries.map(|(position, _)| position).collect();
        if symbols.len() < block.len.into() {
            return None;
        }
        for &position in &symbols {
            log.label_mut(position)?.sequence = sequence;
        }
        let parity = Parity { first: block.first, index: block.sent, symbols };
        block.sent += 1;
        self.block = (block.sent < wanted).then_some(block);
        Some(parity)
    }
}

impl Parity {
    pub fn block_len(&self) -> u8 {
        self.symbols.len() as u8
    }

    pub fn symbol_len(&self, log: &Log) -> usize {
        self.symbols.iter().map(|&position| log.symbol(position).len()).max().unwrap_or(0)
    }

    pub fn write(&self, symbol: &mut [u8], log: &Log) {
        symbol.fill(0);
        for (&position, packet) in self.symbols.iter().rev().zip(0..) {
            let factor = erasure_code::coefficient(self.index, packet);
            erasure_code::add_multiple(symbol, factor, log.symbol(position));
        }
    }
}

/// The fewest parity symbols with which a block of `packets` meets [`FAILURE_CHANCE`], if each
/// message is lost with the chance `loss`. There are never more than packets.
fn parities_for(packets: u8, loss: f64) -> u8 {
    let chance_of_success = |parities: u8| {
        let messages = i32::from(packets) + i32::from(parities);
        // The binomial distribution, from no loss up to as many as there is parity.
        let mut term = (1.0 - loss).powi(messages);
        (1..=i32::from(parities)).fold(term, |sum, lost| {
            term *= f64::from(messages - lost + 1) / f64::from(lost) * loss / (1.0 - loss);
            sum + term
        })
    };
    let most = packets.min(MAX_PARITIES as u8);
    (1..most).find(|&parities| chance_of_success(parities) >= 1.0 - FAILURE_CHANCE).unwrap_or(most)
}

#[cfg(test)]
mod tests {
    #[test]
    fn parity_follows_the_binomial_distribution() {
        // The least m for which more than m of 128 + m are lost with a chance of 0.001 or less.
        assert_eq!([0.001, 0.01, 0.05].map(|loss| super::parities_for(128, loss)), [2, 6, 16]);
        assert_eq!(super::parities_for(1, 0.05), 1);
    }
}
