//! Longest-prefix match for both IP versions: a multibit trie with expanded prefixes.
//!
//! The root is indexed by an address's first two or three bytes, and each deeper node by one
//! more byte. With a 24-bit root, nearly every IPv4 lookup is a single load. A large IPv6
//! trie [packs](Runs) its nodes once it is built, and unpacks each when it first changes.
//!
//! One thread may change a trie while others look addresses up. Each entry is replaced by one store,
//! and a new node is complete before an entry leads to it. Nodes are never freed, so no reader can
//! be left in one. A trie that has used up its spare nodes must be built anew.

use std::sync::atomic::{
    AtomicU32, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use prefetch_index::prefetch_index;
use zerocopy::FromZeros;

use super::runs::Runs;
use crate::base::{io::BURST, memory::prefer_huge_pages};

/// Set in an entry that holds the number of a child node instead of a value.
const CHILD: u32 = 1 << 31;
/// Set in place of [`CHILD`] if the number is that of a packed node.
const PACKED: u32 = CHILD | 1 << 30;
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
    /// The root, followed by the plain nodes. They are numbered from the start, as if the root were many.
    entries: Box<[AtomicU32]>,
    packed: Vec<Runs>,
    /// New nodes are placed from the first of these entries up to the second.
    used: AtomicUsize,
    spare_end: usize,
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

/// The lookups of a burst that go on at nodes of one kind, each as its index and its node's number.
struct Pending {
    lookups: [(u32, u32); BURST],
    count: usize,
}

impl Pending {
    const EMPTY: Self = Self { lookups: [(0, 0); BURST], count: 0 };

    /// Adds a lookup if its `entry` leads to a node of this `kind`. A branch would often be
    /// mispredicted, so it is always written. `% BURST` only spares a bounds check.
    #[inline(always)]
    fn push_if(&mut self, kind: u32, lookup: u32, entry: u32) {
        self.lookups[self.count % BURST] = (lookup, entry & !PACKED);
        self.count += usize::from(entry & PACKED == kind);
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = (usize, usize)> {
        self.lookups.iter().take(self.count).map(|&(lookup, node)| (lookup as usize, node as usize))
    }
}

impl<const N: usize> Trie<N> {
    const MAY_PACK: bool = N > 4;

    /// Builds a trie. Of two equal prefixes the later one wins, and an address that no prefix
    /// covers maps to zero. `is_down` tells the values whose link is down. Their prefixes are left
    /// out if a usable prefix covers them.
    pub fn new(mut prefixes: Vec<Prefix<N>>, is_down: impl Fn(u32) -> bool) -> Self {
        // Each prefix is inserted before the longer ones inside it, so the entries that it fills
        // have no child nodes yet.
        prefixes.sort_by_key(|&Prefix { network, len, value }| (network, len, is_down(value)));
        let root_bytes = root_bytes(prefixes.len());
        let (root_len, len) = (1 << (8 * root_bytes), size(&prefixes) / size_of::<u32>());
        let nodes = (len - root_len) / NODE_LEN;
        let spare_end = len + (nodes / NODES_PER_SPARE + SPARE_NODES) * NODE_LEN;
        let is_packed = Self::MAY_PACK && root_bytes == 3;
        // The nodes that stay plain move together, to the end. What is left there is never touched.
        let moved_len = if is_packed { nodes * NODE_LEN } else { 0 };
        let mut entries = <[AtomicU32]>::new_box_zeroed_with_elems(spare_end + moved_len)
            .expect("there is memory for the routes");
        if root_bytes == 3 {
            prefer_huge_pages(&mut entries);
        }
        let mut trie =
            Self { entries, packed: Vec::new(), used: root_len.into(), spare_end, root_bytes };
        for Prefix { network, len, value } in prefixes {
            let is_usable = |value| value != 0 && !is_down(value);
            if !is_down(value) || !is_usable(trie.lookup(network)) {
                trie.fill(Span::of(network, len), value).expect("the nodes were counted");
            }
        }
        if is_packed {
            let (mut packed, mut next_plain) = (Vec::with_capacity(nodes), spare_end);
            prefer_huge_pages(packed.spare_capacity_mut());
            for entry in trie.entries[..root_len].iter().filter(|it| it.load(Relaxed) & CHILD != 0)
            {
                entry.store(trie.pack(entry.load(Relaxed), &mut packed, &mut next_plain), Relaxed);
            }
            trie.packed = packed;
            // The nodes' first places are free again, and are enough to unpack them all.
            trie.used.store(root_len, Relaxed);
        }
        trie
    }

    /// Moves the node that `entry` leads to and all below it, and packs those with few runs. Returns
    /// the new entry.
    fn pack(&self, entry: u32, packed: &mut Vec<Runs>, next_plain: &mut usize) -> u32 {
        let mut node = self.read_node(entry);
        for entry in node.iter_mut().filter(|entry| **entry & CHILD != 0) {
            *entry = self.pack(*entry, packed, next_plain);
        }
        if let Some(runs) = Runs::pack(&node) {
            packed.push(runs);
            return PACKED | (packed.len() - 1) as u32;
        }
        let start = std::mem::replace(next_plain, *next_plain + NODE_LEN);
        self.entries[start..].iter().zip(node).for_each(|(to, entry)| to.store(entry, Relaxed));
        CHILD | (start / NODE_LEN) as u32
    }

    /// The entries below `entry`. Below a value, they are all that value.
    fn read_node(&self, entry: u32) -> [u32; NODE_LEN] {
        std::array::from_fn(|byte| self.descend(entry, &[byte as u8]))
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
            } else if old & CHILD == 0 || Self::is_packed(old) {
                old = self.add_node(old)?;
                entry.store(old, Release);
            }
            self.fill_node((old & !CHILD) as usize * NODE_LEN, 8, below - 8, within, value)?;
        }
        Some(())
    }

    /// Returns the entry that leads to a new plain node, which means the same as the `old` entry.
    fn add_node(&self, old: u32) -> Option<u32> {
        let start = self.used.load(Relaxed);
        let node = self.entries[..self.spare_end].get(start..start + NODE_LEN)?;
        node.iter().zip(self.read_node(old)).for_each(|(entry, old)| entry.store(old, Relaxed));
        self.used.store(start + NODE_LEN, Relaxed);
        Some(CHILD | (start / NODE_LEN) as u32)
    }

    #[inline(always)]
    fn is_packed(entry: u32) -> bool {
        Self::MAY_PACK && entry >= PACKED
    }

    /// Goes on from an `entry` by the next `bytes` of an address.
    #[inline(always)]
    fn descend(&self, mut entry: u32, bytes: &[u8]) -> u32 {
        let nodes: &[Node] = self.entries.as_chunks().0;
        for &byte in bytes {
            // All other entries are beyond the plain nodes once their highest bit is flipped.
            entry = match nodes.get((entry ^ CHILD) as usize) {
                Some(node) => node[usize::from(byte)].load(Acquire),
                None if Self::is_packed(entry) => self.packed[(entry ^ PACKED) as usize].get(byte),
                None => break,
            };
        }
        entry
    }

    #[inline(always)]
    pub fn lookup(&self, address: [u8; N]) -> u32 {
        let entry = self.entries[index_in_root(&address, self.root_bytes)].load(Acquire);
        self.descend(entry, &address[self.root_bytes..])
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
        Some(self.descend(entry, bytes)).filter(|entry| entry & CHILD == 0)
    }

    /// Looks up a burst of `addresses`. A small table is in the cache, and is walked for one address
    /// after another. A large one is walked level by level, so that their cache misses overlap.
    #[inline]
    pub fn lookup_bulk(&self, addresses: &[[u8; N]], values: &mut [u32; BURST]) {
        if let Some(value) = self.common_value(addresses) {
            return values.fill(value);
        }
        let mut flags = 0;
        if self.root_bytes == 2 {
            let root = &self.entries[..1 << 16];
            for (address, value) in addresses.iter().zip(values) {
                let entry = root[index_in_root(address, 2)].load(Acquire);
                *value = self.descend(entry, &address[2..]);
            }
            return;
        }
        let root = &self.entries[..1 << 24];
        for (address, value) in addresses.iter().zip(&mut *values) {
            *value = root[index_in_root(address, 3)].load(Acquire);
            flags |= *value;
        }
        if flags & CHILD != 0 {
            self.descend_bulk(addresses, values);
        }
    }

    /// Finishes the lookups whose `values` are the root's entries so far.
    #[inline(never)]
    fn descend_bulk(&self, addresses: &[[u8; N]], values: &mut [u32; BURST]) {
        let nodes: &[Node] = self.entries.as_chunks().0;
        let [mut this, mut next] = [&mut [Pending::EMPTY; 2], &mut [Pending::EMPTY; 2]];
        let sort = |[plain, packed]: &mut [Pending; 2], lookup: usize, entry| {
            plain.push_if(CHILD, lookup as u32, entry);
            packed.push_if(PACKED, lookup as u32, entry);
        };
        values.iter().take(addresses.len()).enumerate().for_each(|(at, &it)| sort(this, at, it));
        #[allow(clippy::needless_range_loop, reason = "it indexes each address, and not the list")]
        for depth in 3..N {
            let [plain, packed] = &*this;
            if plain.count + packed.count == 0 {
                break;
            }
            let byte = |lookup: usize| addresses[lookup][depth];
            for (lookup, node) in plain.iter() {
                prefetch_index(&self.entries, node * NODE_LEN + usize::from(byte(lookup)));
            }
            packed.iter().for_each(|(_, node)| prefetch_index(&self.packed, node));
            next.iter_mut().for_each(|pending| pending.count = 0);
            for (lookup, node) in packed.iter() {
                values[lookup] = self.packed[node].get(byte(lookup));
                sort(next, lookup, values[lookup]);
            }
            for (lookup, node) in plain.iter() {
                values[lookup] = nodes[node][usize::from(byte(lookup))].load(Acquire);
                sort(next, lookup, values[lookup]);
            }
            std::mem::swap(&mut this, &mut next);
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
    fn packed_nodes_can_all_be_changed() {
        let network = |n: u32| (0x2001_u128 << 112 | u128::from(n * 37) << 80).to_be_bytes();
        let prefixes = (1..=6000).map(|value| Prefix { network: network(value), len: 48, value });
        let trie = Trie::new(prefixes.collect(), |_| false);
        let root_entry = || trie.entries[index_in_root(&network(1), 3)].load(Relaxed);
        assert!(Trie::<16>::is_packed(root_entry()));
        for n in (1..=6000).step_by(2) {
            trie.fill(Span::of(network(n), 48), 9999).unwrap();
            assert_eq!([n, n + 1].map(|n| trie.lookup(network(n))), [9999, n + 1]);
        }
        assert!(!Trie::<16>::is_packed(root_entry()));
    }

    #[test]
    fn the_longest_prefix_wins_with_either_root() {
        for prefix_count in [200, 5000] {
            agrees_with_a_linear_search::<4>(prefix_count);
            agrees_with_a_linear_search::<16>(prefix_count);
        }
    }
}
