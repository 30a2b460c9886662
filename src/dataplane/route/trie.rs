//! Longest-prefix match for both IP versions: a multibit trie with expanded prefixes.
//!
//! The root is indexed by an address's first two or three bytes, and each deeper node by one
//! more byte. With a 24-bit root, nearly every IPv4 lookup is a single load.

use memmap2::{Advice, MmapMut};
use zerocopy::FromBytes;

use crate::base::io::BURST;

/// Set in an entry that holds the position of a child node instead of a value.
const CHILD: u32 = 1 << 31;
const NODE_LEN: usize = 256;
/// From this many prefixes on, the root is indexed by three bytes and takes 64 MiB. A smaller table
/// does with two bytes and 256 KiB.
const WIDE_ROOT_FROM: usize = 4096;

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
    /// The root, followed by the other nodes.
    memory: MmapMut,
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
        let memory = MmapMut::map_anon(size(&prefixes)).expect("there is memory for the routes");
        if root_bytes == 3 {
            // With small pages, nearly every lookup would miss the TLB. The advice fails on a
            // kernel without transparent huge pages, which only costs speed.
            _ = memory.advise(Advice::HugePage);
        }
        let (mut trie, mut used) = (Self { memory, root_bytes }, 1 << (8 * root_bytes));
        for Prefix { network, len, value } in prefixes {
            let is_usable = |value| value != 0 && !is_down(value);
            if !is_down(value) || !is_usable(trie.lookup(network)) {
                trie.insert(&network, len.into(), value, &mut used);
            }
        }
        trie
    }

    /// `used` counts the entries that are taken so far. New nodes are placed after them.
    fn insert(&mut self, network: &[u8; N], len: usize, value: u32, used: &mut usize) {
        let entries = <[u32]>::mut_from_bytes(&mut self.memory).unwrap_or_default();
        let (mut position, mut depth) = (index_in_root(network, self.root_bytes), self.root_bytes);
        while len > 8 * depth {
            let entry = entries[position];
            if entry & CHILD == 0 {
                entries[position] = CHILD | *used as u32;
                entries[*used..][..NODE_LEN].fill(entry);
                *used += NODE_LEN;
            }
            position = (entries[position] & !CHILD) as usize + usize::from(network[depth]);
            depth += 1;
        }
        entries[position..][..1 << (8 * depth - len)].fill(value);
    }

    #[inline(always)]
    pub fn lookup(&self, address: [u8; N]) -> u32 {
        let entries = <[u32]>::ref_from_bytes(&self.memory).unwrap_or_default();
        let mut value = entries[index_in_root(&address, self.root_bytes)];
        for &byte in &address[self.root_bytes..] {
            if value & CHILD == 0 {
                break;
            }
            value = entries[(value & !CHILD) as usize + usize::from(byte)];
        }
        value
    }

    /// Looks up a burst of `addresses` level by level, so that their cache misses overlap.
    #[inline]
    pub fn lookup_bulk(&self, addresses: &[[u8; N]], values: &mut [u32; BURST]) {
        let (entries, mut flags) = (<[u32]>::ref_from_bytes(&self.memory).unwrap_or_default(), 0);
        let child = |value: u32, byte: u8| entries[(value & !CHILD) as usize + usize::from(byte)];
        if self.root_bytes == 3 {
            for (address, value) in addresses.iter().zip(&mut *values) {
                *value = entries[index_in_root(address, 3)];
                flags |= *value;
            }
        } else {
            // A small table is in the cache, so its second level needs no pass of its own.
            for (address, value) in addresses.iter().zip(&mut *values) {
                *value = entries[index_in_root(address, 2)];
                *value = if *value & CHILD == 0 { *value } else { child(*value, address[2]) };
                flags |= *value;
            }
        }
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

        let trie = Trie::new(prefixes.clone(), |_| false);
        let values = addresses.chunks(BURST).flat_map(|burst| {
            let mut values = [0; BURST];
            trie.lookup_bulk(burst, &mut values);
            values
        });

        for (&address, value) in addresses.iter().zip(values) {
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
    fn the_longest_prefix_wins_with_either_root() {
        for prefix_count in [200, 5000] {
            agrees_with_a_linear_search::<4>(prefix_count);
            agrees_with_a_linear_search::<16>(prefix_count);
        }
    }
}
