//! The Internet checksum (RFC 1071) and its incremental update (RFC 1624).

use std::net::IpAddr;

/// A ones' complement sum. Words are added in the machine's byte order, which gives the same
/// bytes as network order does (RFC 1071, section 2B) and needs no swaps.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sum(u64);

impl Sum {
    /// The sum of the pseudo-header that TCP, UDP and ICMPv6 cover.
    pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, len: usize) -> Self {
        let with_address = |sum: Self, address| match address {
            IpAddr::V4(address) => sum.with(&address.octets()),
            IpAddr::V6(address) => sum.with(&address.octets()),
        };
        let sum = Self::default().with(&[0, protocol]).with(&(len as u32).to_be_bytes());
        with_address(with_address(sum, source), destination)
    }

    /// Adds `bytes`. Only the last slice added may have an odd length.
    #[inline]
    pub fn with(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let mut last = [0; 4];
        last[..rest.len()].copy_from_slice(rest);
        let word = |bytes: &[u8; 4]| u64::from(u32::from_ne_bytes(*bytes));
        Self(self.0 + words.iter().map(word).sum::<u64>() + word(&last))
    }

    /// The same for a whole packet's `bytes`, with wider instructions if the processor has them.
    #[inline]
    pub fn with_many(self, bytes: &[u8]) -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            #[allow(unsafe_code)]
            // SAFETY: the processor has the instructions, which is all that the function needs.
            return unsafe { self.with_avx2(bytes) };
        }
        self.with(bytes)
    }

    /// Adds the two halves of 64-bit words apart, which needs no shuffle.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn with_avx2(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let halves = |word: u64| (word >> 32) + u64::from(word as u32);
        let sum: u64 = words.iter().map(|&word| halves(u64::from_ne_bytes(word))).sum();
        Self(self.0 + sum).with(rest)
    }

    /// The sum folded to 16 bits, and not inverted. A sender that offloads its checksums leaves the
    /// pseudo-header's sum in the checksum field in this form.
    #[inline]
    pub fn fold(self) -> [u8; 2] {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        ((sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16).to_ne_bytes()
    }

    /// The value for a checksum field that was zero while summing.
    #[inline]
    pub fn checksum(self) -> [u8; 2] {
        self.fold().map(|byte| !byte)
    }

    /// Whether the summed bytes included a correct checksum.
    #[inline]
    pub fn is_valid(self) -> bool {
        // The same as folding to all ones, and it compiles to one multiplication.
        self.0 != 0 && self.0.is_multiple_of(0xffff)
    }
}

/// Updates `checksum` for one aligned 16-bit word that changed (RFC 1624, Eq. 3).
#[inline]
pub(crate) fn update(checksum: &mut [u8; 2], old: [u8; 2], new: [u8; 2]) {
    let [field, old, new] = [*checksum, old, new].map(u16::from_ne_bytes);
    *checksum = Sum(u64::from(!field) + u64::from(!old) + u64::from(new)).checksum();
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_update_gives_the_example_of_rfc_1624() {
        let mut checksum = [0xdd, 0x2f];
        update(&mut checksum, [0x55, 0x55], [0x32, 0x85]);
        assert_eq!(checksum, [0, 0]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn sums_agree_with_an_independent_implementation(
            bytes in prop::collection::vec(any::<u8>(), 0..2000),
        ) {
            let expected = etherparse::checksum::Sum16BitWords::new().add_slice(&bytes);
            let checksum = Sum::default().with(&bytes).checksum();
            prop_assert_eq!(checksum, Sum::default().with_many(&bytes).checksum());
            prop_assert_eq!(checksum, expected.ones_complement().to_ne_bytes());
        }
    }
}
