//! A node of the [trie](super::trie) that is packed into one cache line, as runs of equal entries.
//!
//! Most nodes of a full IPv6 table hold only a few prefixes. Packed, they stay in the cache and the TLB.

const MAX_RUNS: usize = 12;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Runs {
    /// The last byte of each run, and 255 after those.
    ends: [u8; 16],
    entries: [u32; MAX_RUNS],
}

impl Runs {
    /// Packs a node's `entries`, unless they have too many runs.
    pub fn pack(entries: &[u32; 256]) -> Option<Self> {
        let (mut runs, mut count) = (Self { ends: [u8::MAX; 16], entries: [0; MAX_RUNS] }, 0);
        for (number, run) in entries.chunk_by(|a, b| a == b).enumerate() {
            count += run.len();
            *runs.entries.get_mut(number)? = run[0];
            runs.ends[number] = (count - 1) as u8;
        }
        Some(runs)
    }

    #[inline(always)]
    pub fn get(&self, byte: u8) -> u32 {
        #[cfg(target_arch = "x86_64")]
        #[allow(unsafe_code)]
        // SAFETY: every x86-64 processor has SSE2, which is all that the function needs.
        let run = unsafe { self.find_with_sse2(byte) };
        #[cfg(not(target_arch = "x86_64"))]
        let run = self.ends.partition_point(|&end| end < byte);
        self.entries[run]
    }

    #[cfg(target_arch = "x86_64")]
    #[inline]
    #[target_feature(enable = "sse2")]
    fn find_with_sse2(&self, byte: u8) -> usize {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_min_epu8, _mm_movemask_epi8, _mm_set1_epi8};
        let (ends, byte) = (zerocopy::transmute!(self.ends), _mm_set1_epi8(byte as i8));
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(ends, byte), byte)).trailing_zeros() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packed_node_has_the_entries_of_the_plain_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for runs in (1..=MAX_RUNS + 1).cycle().take(2000) {
            let starts = rng.choose_multiple(1..256, runs - 1);
            let entries =
                std::array::from_fn(|at| starts.iter().filter(|&&it| it <= at).count() as u32);
            let unpacked =
                Runs::pack(&entries).map(|it| std::array::from_fn(|at| it.get(at as u8)));
            assert_eq!(unpacked, (runs <= MAX_RUNS).then_some(entries));
        }
    }
}
