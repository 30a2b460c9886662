//! The window that accepts each sequence number once (RFC 6479).

use crate::{base::stats::DropReason, wire::ahead};

/// A bit for each recent sequence number, in a ring of `WORDS`, which is a power of two. A message
/// is accepted if it is less than 64 x (`WORDS` - 1) places behind the newest.
pub(super) struct ReplayWindow<const WORDS: usize> {
    newest: u32,
    seen: [u64; WORDS],
}

impl<const WORDS: usize> ReplayWindow<WORDS> {
    const LEN: u32 = 64 * (WORDS as u32 - 1);

    /// A window in which `first` is about to be accepted.
    pub fn new(first: u32) -> Self {
        Self { newest: first, seen: [0; WORDS] }
    }

    /// Accepts `sequence` once. Returns whether it is the newest.
    #[inline]
    pub fn accept(&mut self, sequence: u32) -> Result<bool, DropReason> {
        let word = |sequence: u32| (sequence / 64) as usize % WORDS;
        match ahead(sequence, self.newest) {
            Some(advance) => {
                let new_words = (self.newest % 64 + advance) as usize / 64;
                (1..=new_words.min(WORDS))
                    .for_each(|step| self.seen[(word(self.newest) + step) % WORDS] = 0);
                self.newest = sequence;
            }
            None if self.newest.wrapping_sub(sequence) < Self::LEN => {}
            None => return Err(DropReason::StaleLoopMessage),
        }
        let (seen, bit) = (&mut self.seen[word(sequence)], 1 << (sequence % 64));
        if *seen & bit != 0 {
            return Err(DropReason::Duplicate);
        }
        *seen |= bit;
        Ok(sequence == self.newest)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn it_agrees_with_a_set_also_where_the_numbers_wrap(
            steps in vec(prop_oneof![-3..3_i64, -260..260_i64], 1..400),
        ) {
            let mut newest = i64::from(u32::MAX) - 1000;
            let (mut window, mut seen) = (ReplayWindow::<4>::new(newest as u32), HashSet::new());
            for step in steps {
                let sequence = newest + step;
                let expected = match step {
                    ..=-192 => Err(DropReason::StaleLoopMessage),
                    _ if !seen.insert(sequence) => Err(DropReason::Duplicate),
                    _ => Ok(step >= 0),
                };
                prop_assert_eq!(window.accept(sequence as u32), expected);
                newest = newest.max(sequence);
            }
        }
    }
}
