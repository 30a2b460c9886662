//! Longest-prefix match for both IP versions: a multibit trie with expanded prefixes.
//!
//! The root is indexed by an address's first two or three bytes, and each deeper node by one
//! more byte. With a 24-bit root, nearly every IPv4 lookup is a single load.
//!
//! One thread may change a trie while others look addresses up. Each entry is replaced by one store,
//! and a new node is complete before an entry leads to it. Nodes are never freed, so no reader can
//! be left in one. A trie that has used up its spare nodes must be built anew.

use std::sync::atomic::{
    AtomicU32, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use zerocopy::FromZeros;

use crate::base::{io::BURST, memory::prefer_huge_pages};

/// Set in an entry that holds the number of a child node instead of a value.
const CHILD: u32 = 1 << 31;
const NODE_LEN: usize = 256;
/// From this many prefixes on, the root is indexed by three bytes and takes 64 MiB. A smaller table
/// does with two bytes and 256 KiB.
const WIDE_ROOT_FROM: usize = 4096;
/// Beside the nodes that a trie is built with, it has room for a quarter as many, and for these.
const SPARE_NODES: usize = 256;
const NODES_PER_SPARE: usize = 4;

type Node = [AtomicU32; NODE_LEN];

/// A range of addresses of any length, whose first bits are the highest ones here.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub first: u128,
    pub last: u128,
}

impl Span {
    /// The addresses that begin with the same `len` bits as `address`.
    pub fn of<const N: usize>(address: [u8; N], len: u8) -> Self {
        let mut bytes = [0; 16];
        bytes[..N].copy_from_slice(&address);
        let (bits, host_bits) = (u128::from_be_bytes(bytes), u128::MAX.unbounded_shr(len.into()));
        Self { first: bits & !host_bits, last: bits | host_bits }
    }

    pub fn network<const N: usize>(self) -> [u8; N] {
        std::array::from_fn(|at| self.first.to_be_bytes()[at])
    }
}

/// A prefix of an address of `N` bytes, and the value that it maps to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix<const N: usize> {
    pub network: [u8; N],
    /// In bits.
    pub len: u8,
    pub value: u32,
}

/// Maps addresses of `N` bytes to values below 2^31.
pub(crate) struct Trie<const N: usize> {
    /// The root, followed by the other nodes. Nodes are numbered from the start, as if the root were many.
    entries: Box<[AtomicU32]>,
    /// The entries that are taken. New nodes are placed after them.
    used: AtomicUsize,
    root_bytes: usize,
}

fn root_bytes(prefixes: usize) -> usize {
    if prefixes < WIDE_ROOT_FROM { 2 } else { 3 }
}

/// The bytes of memory that a trie of these prefixes takes. They must be sorted by network.
pub(crate) fn size<const N: usize>(prefixes: &[Prefix<N>]) -> usize {
    let (root_bytes, mut nodes) = (root_bytes(prefixes.len()), 0);
    // The bytes that lead to the newest node at each depth.
    let mut newest: [&[u8]; N] = [&[]; N];
    for Prefix { network, len, .. } in prefixes {
        for depth in root_bytes..usize::from(*len).div_ceil(8) {
            nodes += usize::from(
                std::mem::replace(&mut newest[depth], &network[..depth]) != &network[..depth],
            );
        }
    }
    ((1 << (8 * root_bytes)) + nodes * NODE_LEN) * size_of::<u32>()
}

impl<const N: usize> Trie<N> {
    /// Builds a trie. Of two equal prefixes the later one wins, and an address that no prefix
    /// covers maps to zero. `is_down` tells the values whose link is down. Their prefixes are left
    /// out if a usable prefix covers them.
    pub fn new(mut prefixes: Vec<Prefix<N>>, is_down: impl Fn(u32) -> bool) -> Self {
        // Each prefix is inserted before the longer ones inside it, so the entries that it fills
        // have no child nodes yet.
        prefixes.sort_by_key(|&Prefix { network, len, value }| (network, len, is_down(value)));
        let root_bytes = root_bytes(prefixes.len());
        let (root_len, len) = (1 << (8 * root_bytes), size(&prefixes) / size_of::<u32>());
        let len = len + ((len - root_len) / NODE_LEN / NODES_PER_SPARE + SPARE_NODES) * NODE_LEN;
        let mut entries =
            <[AtomicU32]>::new_box_zeroed_with_elems(len).expect("there is memory for the routes");
        if root_bytes == 3 {
            prefer_huge_pages(&mut entries);
        }
        let trie = Self { entries, used: root_len.into(), root_bytes };
        for Prefix { network, len, value } in prefixes {
            let is_usable = |value| value != 0 && !is_down(value);
            if !is_down(value) || !is_usable(trie.lookup(network)) {
                trie.fill(Span::of(network, len), value).expect("the nodes were counted");
            }
        }
        trie
    }

    /// Maps the addresses in `span` to `value`. Returns `None` if that has stopped for lack of nodes.
    pub(super) fn fill(&self, span: Span, value: u32) -> Option<()> {
        self.fill_node(
            0,
            8 * self.root_bytes as u32,
            u128::BITS - 8 * self.root_bytes as u32,
            span,
            value,
        )
    }

    /// The node at `start` is indexed by so many `bits` of an address, which have `below` after them.
    fn fill_node(&self, start: usize, bits: u32, below: u32, span: Span, value: u32) -> Option<()> {
        let (index_mask, low_bits) = ((1 << bits) - 1, (1_u128 << below) - 1);
        let [first, last] = [span.first, span.last].map(|end| (end >> below) as usize & index_mask);
        for (index, entry) in (first..).zip(&self.entries[start + first..=start + last]) {
            let within = Span {
                first: if index == first { span.first & low_bits } else { 0 },
                last: if index == last { span.last & low_bits } else { low_bits },
            };
            let mut old = entry.load(Relaxed);
            if old & CHILD == 0 && (within.first, within.last) == (0, low_bits) {
                entry.store(value, Release);
                continue;
            } else if old & CHILD == 0 {
                old = self.add_node(old)?;
                entry.store(old, Release);
            }
            self.fill_node((old & !CHILD) as usize * NODE_LEN, 8, below - 8, within, value)?;
        }
        Some(())
    }

    /// Returns the entry that leads to a new node, all of whose entries are `value`.
    fn add_node(&self, value: u32) -> Option<u32> {
        let start = self.used.load(Relaxed);
        let node = self.entries.get(start..start + NODE_LEN)?;
        node.iter().for_each(|entry| entry.store(value, Relaxed));
        self.used.store(start + NODE_LEN, Relaxed);
        Some(CHILD | (start / NODE_LEN) as u32)
    }

    /// Goes on from an `entry` by the next `bytes` of an address.
    #[inline(always)]
    fn descend(nodes: &[Node], mut entry: u32, bytes: &[u8]) -> u32 {
        for &byte in bytes {
            // A value is beyond all nodes once its highest bit is flipped, so one comparison does.
            let Some(node) = nodes.get((entry ^ CHILD) as usize) else { break };
            entry = node[usize::from(byte)].load(Acquire);
        }
        entry
    }

    #[inline(always)]
    pub fn lookup(&self, address: [u8; N]) -> u32 {
        let entry = self.entries[index_in_root(&address, self.root_bytes)].load(Acquire);
        Self::descend(self.entries.as_chunks().0, entry, &address[self.root_bytes..])
    }

    /// The value of all `addresses`, if the bytes that they have in common decide it. They do for
    /// the traffic to one site or of one flow, and a burst then needs a single walk.
    #[inline(always)]
    fn common_value(&self, addresses: &[[u8; N]]) -> Option<u32> {
        let first = addresses.first()?;
        let mut differences = [0; N];
        for address in addresses {
            differences = std::array::from_fn(|at| differences[at] | (address[at] ^ first[at]));
        }
        let common = differences.iter().take_while(|&&bits| bits == 0).count();
        let bytes = first.get(self.root_bytes..common)?;
        let entry = self.entries[index_in_root(first, self.root_bytes)].load(Acquire);
        Some(Self::descend(self.entries.as_chunks().0, entry, bytes))
            .filter(|entry| entry & CHILD == 0)
    }

    /// Looks up a burst of `addresses`. A small table is in the cache, and is walked for one address
    /// after another. A large one is walked level by level, so that their cache misses overlap.
    #[inline]
    pub fn lookup_bulk(&self, addresses: &[[u8; N]], values: &mut [u32; BURST]) {
        if let Some(value) = self.common_value(addresses) {
            return values.fill(value);
        }
        let (nodes, mut flags) = (self.entries.as_chunks().0, 0);
        if self.root_bytes == 2 {
            let root = &self.entries[..1 << 16];
            for (address, value) in addresses.iter().zip(values) {
                let entry = root[index_in_root(address, 2)].load(Acquire);
                *value = Self::descend(nodes, entry, &address[2..]);
            }
            return;
        }
        let root = &self.entries[..1 << 24];
        for (address, value) in addresses.iter().zip(&mut *values) {
            *value = root[index_in_root(address, 3)].load(Acquire);
            flags |= *value;
        }
        let child =
            |entry: u32, byte: u8| nodes[(entry ^ CHILD) as usize][usize::from(byte)].load(Acquire);
        if flags & CHILD == 0 {
            return;
        }
        // Collect the indices of the unfinished lookups. A branch here would often be mispredicted,
        // so every index is written, and `count` advances only for those that are kept. `% BURST`
        // changes no value, and spares a bounds check.
        let (mut pending, mut count) = ([0_u8; BURST], 0);
        for (lookup_index, &value) in (0..).zip(&values[..addresses.len()]) {
            pending[count % BURST] = lookup_index;
            count += usize::from(value & CHILD != 0);
        }
        #[allow(clippy::needless_range_loop, reason = "it indexes each address, and not the list")]
        for depth in 3..N {
            if count == 0 {
                break;
            }
            for at in 0..std::mem::take(&mut count) {
                let lookup_index = pending[at % BURST];
                let value = &mut values[usize::from(lookup_index) % BURST];
                *value = child(*value, addresses[usize::from(lookup_index)][depth]);
                pending[count % BURST] = lookup_index;
                count += usize::from(*value & CHILD != 0);
            }
        }
    }
}

#[inline]
fn index_in_root<const N: usize>(address: &[u8; N], root_bytes: usize) -> usize {
    let first = u32::from_be_bytes([address[0], address[1], address[2], address[3]]);
    (first >> (32 - 8 * root_bytes)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Compares bulk lookups with a search through all prefixes.
    fn agrees_with_a_linear_search<const N: usize>(prefix_count: u32) {
        let mut rng = fastrand::Rng::with_seed(prefix_count.into());
        // Few distinct byte values, so that prefixes nest and addresses hit them.
        let mut address = || [0; N].map(|_: u8| [0, 1, 128, 255][rng.usize(..4)]);
        let masked = |address: [u8; N], len: u8| -> [u8; N] {
            let kept = |byte: usize| usize::from(len).saturating_sub(8 * byte).min(8);
            std::array::from_fn(|byte| address[byte] & (0xff00_u16 >> kept(byte)) as u8)
        };
        let prefixes: Vec<_> = (1..=prefix_count)
            .map(|value| (address(), (value * 7 % (8 * N as u32 - 3) + 4) as u8, value))
            .map(|(network, len, value)| Prefix { network: masked(network, len), len, value })
            .collect();
        let mut addresses: Vec<_> = (0..300).map(|_| address()).collect();
        addresses.extend(prefixes.iter().take(300).map(|prefix| prefix.network));
        addresses.push([64; N]);
        // In order, the addresses of a burst have their first bytes in common.
        addresses.sort_unstable();

        let trie = Trie::new(prefixes.clone(), |_| false);
        let values = addresses.chunks(BURST).chain(addresses.chunks(3)).flat_map(|burst| {
            let mut values = [0; BURST];
            trie.lookup_bulk(burst, &mut values);
            values.into_iter().take(burst.len())
        });

        for (&address, value) in addresses.iter().cycle().zip(values) {
            let matches =
                prefixes.iter().filter(|prefix| masked(address, prefix.len) == prefix.network);
            let longest = matches.max_by_key(|prefix| prefix.len);
            assert_eq!(
                [value, trie.lookup(address)],
                [longest.map_or(0, |prefix| prefix.value); 2],
                "{address:?}"
            );
        }
    }

    #[test]
    fn a_reader_sees_the_old_value_or_the_new_one_while_a_prefix_changes() {
        let trie = Trie::new(vec![Prefix { network: [0; 16], len: 0, value: 1 }], |_| false);
        let inside = |byte| std::array::from_fn(|at| if at == 1 { byte } else { 7 });
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 0..200_000 {
                    trie.fill(Span::of(inside((round / 2000) as u8), 28), 2 + round % 2).unwrap();
                }
            });
            while !writer.is_finished() {
                for byte in 0..100 {
                    let mut outside: [u8; 16] = inside(byte);
                    outside[3] = 16;
                    assert!(
                        (1..=3).contains(&trie.lookup(inside(byte))) && trie.lookup(outside) == 1
                    );
                }
            }
        });
        assert_eq!(trie.lookup(inside(99)), 3);
        assert!((100..=255).any(|byte| trie.fill(Span::of(inside(byte), 128), 2).is_none()));
    }

    #[test]
    fn the_longest_prefix_wins_with_either_root() {
        for prefix_count in [200, 5000] {
            agrees_with_a_linear_search::<4>(prefix_count);
            agrees_with_a_linear_search::<16>(prefix_count);
        }
    }
}
