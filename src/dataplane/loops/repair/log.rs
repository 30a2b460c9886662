//! Copies of the latest symbols of all of a worker's loops, in one ring of bytes.
//!
//! New entries overwrite the oldest, so nothing is ever freed and no loop has a quota. Each entry
//! points to its loop's previous one, and a loop keeps only the end of that chain.

use memmap2::MmapMut;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::wire::ahead;

/// That is about 11,000 full packets: 130 ms at 1 Gbit/s. Pages count only once they are written.
const CAPACITY: u64 = 16 << 20;
/// A search takes steps of this many packets while it can.
const WAYPOINT_SPACING: u32 = 64;

/// The bytes that were written before an entry. The first is far above zero, so the default
/// position is one that has been overwritten.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
pub(crate) struct Position(u64);

/// Where a loop's entries are.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Chain {
    newest: Position,
    /// The newest entry whose number is a multiple of [`WAYPOINT_SPACING`].
    waypoint: Position,
}

/// What is known of a symbol.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Label {
    /// The packet's number. For parity, that of its block's first packet.
    pub number: u32,
    /// At the sender, the last message that could have brought the packet to the receiver.
    pub sequence: u32,
    pub retransmissions: u16,
    /// For parity, the packets in its block and its index. Otherwise both are zero.
    pub block_len: u8,
    pub index: u8,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    earlier: Chain,
    label: Label,
    len: u32,
}

pub(crate) struct Log {
    ring: MmapMut,
    end: u64,
}

impl Log {
    pub(super) fn new() -> Self {
        let ring = MmapMut::map_anon(CAPACITY as usize).expect("there is memory for repairs");
        Self { ring, end: 2 * CAPACITY }
    }

    /// Adds the symbol that consists of `parts` to `chain`.
    pub(super) fn append(&mut self, chain: &mut Chain, label: Label, parts: [&[u8]; 2]) {
        let len = parts[0].len() + parts[1].len();
        let size = (size_of::<Header>() + len).next_multiple_of(align_of::<Header>()) as u64;
        if self.end % CAPACITY + size > CAPACITY {
            self.end = self.end.next_multiple_of(CAPACITY);
        }
        let header = Header { earlier: *chain, label, len: len as u32 };
        let mut at = (self.end % CAPACITY) as usize;
        for part in [header.as_bytes(), parts[0], parts[1]] {
            self.ring[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        chain.newest = Position(self.end);
        if label.number.is_multiple_of(WAYPOINT_SPACING) {
            chain.waypoint = chain.newest;
        }
        self.end += size;
    }

    /// Where the entry at `position` is in the ring, unless it has been overwritten.
    fn offset(&self, position: Position) -> Option<usize> {
        (self.end - position.0 <= CAPACITY).then_some((position.0 % CAPACITY) as usize)
    }

    fn entry(&self, position: Position) -> Option<(&Header, &[u8])> {
        let (header, rest) = Header::ref_from_prefix(&self.ring[self.offset(position)?..]).ok()?;
        Some((header, rest.get(..header.len as usize)?))
    }

    /// The symbol at `position`. It is empty if it has been overwritten.
    pub fn symbol(&self, position: Position) -> &[u8] {
        self.entry(position).map_or(&[], |(_, symbol)| symbol)
    }

    pub(super) fn label_mut(&mut self, position: Position) -> Option<&mut Label> {
        let offset = self.offset(position)?;
        Some(&mut Header::mut_from_prefix(&mut self.ring[offset..]).ok()?.0.label)
    }

    /// The entries of `chain` that are left, from the newest back.
    pub(super) fn entries(&self, chain: Chain) -> impl Iterator<Item = (Position, Label)> {
        let with_header = |position| Some((position, self.entry(position)?.0));
        std::iter::successors(with_header(chain.newest), move |(_, header)| {
            with_header(header.earlier.newest)
        })
        .map(|(position, header)| (position, header.label))
    }

    /// Finds packet `number` in a `chain` whose numbers are consecutive.
    pub(super) fn find(&self, chain: Chain, number: u32) -> Option<Position> {
        let mut position = chain.newest;
        loop {
            let (header, _) = self.entry(position)?;
            let to_waypoint = header.label.number.wrapping_sub(1) % WAYPOINT_SPACING + 1;
            position = match ahead(header.label.number, number)? {
                0 => return Some(position),
                distance if distance >= to_waypoint => header.earlier.waypoint,
                _ => header.earlier.newest,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_loop_finds_its_own_packets_until_they_are_overwritten() {
        let (mut log, mut chains) = (Log::new(), [Chain::default(); 2]);
        let symbol = |owner: usize, number: u32| vec![number as u8 ^ owner as u8; 968];
        // Each entry takes 1,000 bytes, and the numbers wrap among those that are left.
        let numbers: Vec<_> = (0..20_000).map(|at: u32| at.wrapping_sub(15_000)).collect();
        for &number in &numbers {
            for (owner, chain) in chains.iter_mut().enumerate() {
                let label = Label { number, ..Label::default() };
                log.append(chain, label, [&[], &symbol(owner, number)]);
            }
        }
        let kept = CAPACITY as usize / 2000;
        for (age, &number) in numbers.iter().rev().enumerate().filter(|&(age, _)| age != kept) {
            for (owner, &chain) in chains.iter().enumerate() {
                let found = log.find(chain, number).map(|position| log.symbol(position).to_vec());
                assert_eq!(found, (age < kept).then(|| symbol(owner, number)), "{age}");
            }
        }
        assert!(log.find(chains[0], 5000).is_none());
    }
}
