//! The check of IPv4 headers for eight frames at a time, and their rewriting with one store each.
//!
//! It takes only what [`Run::check`] would, and leaves everything else to that.

use std::arch::x86_64::*;

use zerocopy::transmute;

use super::Run;
use crate::{
    base::io::Buffer,
    dataplane::route::RoutingTable,
    router::adjacency::Adjacency,
    wire::{
        View,
        ethernet::{self, Mac},
        ipv4,
    },
};

const LANES: usize = 8;
const HEADERS_LEN: usize = ethernet::HEADER_LEN + ipv4::Header::LEN;
/// The places of the addresses among the words that [`transpose`] gives.
const SOURCE: usize = 6;
const DESTINATION: usize = 7;

impl Run<4> {
    /// Starts the run with groups of eight ordinary `frames` for `mac`, if the processor has AVX2.
    #[inline(always)]
    pub(super) fn check_groups(
        &mut self,
        frames: &[impl Buffer],
        mac: Mac,
        routing: &RoutingTable,
    ) {
        if frames.len() >= LANES && is_x86_feature_detected!("avx2") {
            #[allow(unsafe_code)]
            // SAFETY: the processor has the instructions, which is all that the function needs.
            unsafe {
                self.check_with_avx2(frames, mac, routing);
            }
        }
    }

    #[target_feature(enable = "avx2")]
    fn check_with_avx2(&mut self, frames: &[impl Buffer], mac: Mac, routing: &RoutingTable) {
        let Mac([a, b, c, d, e, f]) = mac;
        let mac_rest = _mm256_set1_epi32(i32::from_le_bytes([c, d, e, f]));
        let (groups, places) = (frames.as_chunks::<LANES>().0, self.destinations.as_chunks_mut().0);
        let (mut count, [mut bytes, mut longest, mut padding]) = (0, [_mm256_setzero_si256(); 3]);
        'groups: for (group, destinations) in groups.iter().zip(places) {
            let (mut rows, mut lengths) = ([_mm256_setzero_si256(); LANES], [0; LANES]);
            let (mut mac_difference, mut may_be_own) = (0, false);
            for lane in 0..LANES {
                let frame = group[lane].frame();
                // From a copy of the headers, the compiler would put the row together byte by byte.
                let Some([first, second, row @ ..]) = frame.first_chunk::<HEADERS_LEN>() else {
                    break 'groups;
                };
                (rows[lane], lengths[lane]) = (transmute!(*row), frame.len() as u32);
                mac_difference |=
                    u16::from_le_bytes([*first, *second]) ^ u16::from_le_bytes([a, b]);
                may_be_own |= routing.may_own(row.as_chunks().0[SOURCE]);
            }
            let (words, lengths) = (transpose(rows), transmute!(lengths));
            let stated = stated_lengths(words);
            let is_ordinary = _mm256_and_si256(
                _mm256_andnot_si256(_mm256_cmpgt_epi32(stated, lengths), are_sound(words, stated)),
                _mm256_cmpeq_epi32(words[0], mac_rest),
            );
            if mac_difference != 0 || may_be_own || _mm256_movemask_epi8(is_ordinary) != -1 {
                break;
            }
            *destinations = addresses(words[DESTINATION]);
            bytes = _mm256_add_epi32(bytes, lengths);
            longest = _mm256_max_epu32(longest, lengths);
            padding = _mm256_or_si256(padding, _mm256_sub_epi32(lengths, stated));
            count += LANES;
        }
        let [bytes, longest]: [[u32; LANES]; 2] = transmute!([bytes, longest]);
        self.count = count;
        self.bytes = bytes.into_iter().sum::<u32>() as usize;
        self.longest = longest.into_iter().fold(0, u32::max) as usize;
        self.is_padded = _mm256_testz_si256(padding, padding) == 0;
    }
}

/// Does what [`Adjacency::apply`] does, if the processor has AVX2. Returns whether it has.
#[inline(always)]
pub(super) fn apply_all(adjacency: &Adjacency<4>, frames: &mut [impl Buffer]) -> bool {
    #[allow(unsafe_code)]
    // SAFETY: the processor has the instructions, which is all that the function needs.
    is_x86_feature_detected!("avx2")
        .then(|| unsafe { apply_with_avx2(adjacency, frames) })
        .is_some()
}

#[target_feature(enable = "avx2")]
fn apply_with_avx2(adjacency: &Adjacency<4>, frames: &mut [impl Buffer]) {
    let [a, b, c]: [i32; 3] = transmute!(adjacency.macs);
    let macs = _mm256_setr_epi32(a, b, c, 0, 0, 0, 0, 0);
    // The TTL is the low byte of the 12th 16-bit word, and the checksum is the 13th.
    let steps =
        |ttl, checksum| _mm256_setr_epi16(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, ttl, checksum, 0, 0, 0);
    for start in frames.iter_mut().filter_map(|it| it.frame_mut().first_chunk_mut::<32>()) {
        let old = _mm256_blend_epi32::<0b111>(transmute!(*start), macs);
        // The checksum rises by one, or by two where that wraps, as in `decrement_ttl`.
        let (saturated, wrapped) =
            (_mm256_adds_epu16(old, steps(0, 1)), _mm256_add_epi16(old, steps(-1, 2)));
        *start = transmute!(_mm256_min_epu16(saturated, wrapped));
    }
}

#[inline(always)]
fn addresses(words: __m256i) -> [[u8; 4]; LANES] {
    transmute!(words)
}

/// From bytes 2 to 33 of each frame, to one vector for each 32-bit word of those. Words 3 to 7 are
/// the IP header.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(rows: [__m256i; LANES]) -> [__m256i; LANES] {
    let quarter = |a, b, c, d| {
        let (low, high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let (next_low, next_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
        [
            _mm256_unpacklo_epi64(low, next_low),
            _mm256_unpackhi_epi64(low, next_low),
            _mm256_unpacklo_epi64(high, next_high),
            _mm256_unpackhi_epi64(high, next_high),
        ]
    };
    let first = quarter(rows[0], rows[1], rows[2], rows[3]);
    let second = quarter(rows[4], rows[5], rows[6], rows[7]);
    let mut words = rows;
    for word in 0..LANES / 2 {
        words[word] = _mm256_permute2x128_si256::<0x20>(first[word], second[word]);
        words[word + LANES / 2] = _mm256_permute2x128_si256::<0x31>(first[word], second[word]);
    }
    words
}

/// The frames' lengths as their IP headers state them.
#[inline]
#[target_feature(enable = "avx2")]
fn stated_lengths(words: [__m256i; LANES]) -> __m256i {
    let high = _mm256_and_si256(_mm256_srli_epi32::<8>(words[3]), _mm256_set1_epi32(0xff00));
    let total_len = _mm256_or_si256(high, _mm256_srli_epi32::<24>(words[3]));
    _mm256_add_epi32(total_len, _mm256_set1_epi32(ethernet::HEADER_LEN as i32))
}

/// All ones for each frame with IPv4, no options, the right checksum, a TTL above one, a routable
/// source, and a `stated` length that covers its headers.
#[inline]
#[target_feature(enable = "avx2")]
fn are_sound(words: [__m256i; LANES], stated: __m256i) -> __m256i {
    let all = |value: i32| _mm256_set1_epi32(value);
    let first_byte = |word| _mm256_and_si256(word, all(0xff));
    let halves =
        |word| _mm256_add_epi32(_mm256_and_si256(word, all(0xffff)), _mm256_srli_epi32::<16>(word));
    let mut sum = halves(words[3]);
    for &word in &words[4..] {
        sum = _mm256_add_epi32(sum, halves(word));
    }
    let source = first_byte(words[SOURCE]);
    let mut is_sound = _mm256_andnot_si256(_mm256_cmpeq_epi32(source, all(127)), all(-1));
    for holds in [
        _mm256_cmpeq_epi32(
            _mm256_srli_epi32::<16>(words[2]),
            all(ethernet::IPV4.swap_bytes().into()),
        ),
        _mm256_cmpeq_epi32(first_byte(words[3]), all(ipv4::PLAIN.into())),
        _mm256_cmpeq_epi32(halves(sum), all(0xffff)),
        _mm256_cmpgt_epi32(first_byte(words[5]), all(1)),
        _mm256_cmpgt_epi32(source, all(0)),
        _mm256_cmpgt_epi32(all(224), source),
        _mm256_cmpgt_epi32(stated, all(HEADERS_LEN as i32 - 1)),
    ] {
        is_sound = _mm256_and_si256(is_sound, holds);
    }
    is_sound
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Router,
        base::io::{BURST, HeapBuffer},
        router::adjacency::Disposition,
        testing::{self, Datagram},
    };

    #[test]
    fn one_store_rewrites_a_frame_as_the_scalar_code_does_for_every_checksum() {
        let (macs, disposition) =
            ([Mac([1, 2, 3, 4, 5, 6]), Mac([7, 8, 9, 10, 11, 12])], Disposition::Port(0));
        let adjacency = Adjacency { hop: 0, host: [0; 4], macs, disposition, max_frame: 0 };
        let mut frame = Datagram::new("198.18.0.2", "198.19.0.2").frame();
        for checksum in 0..=u16::MAX {
            frame[22] = (checksum as u8).max(2);
            frame[24..26].copy_from_slice(&checksum.to_be_bytes());
            let [mut vector, mut scalar] = [(); 2].map(|()| HeapBuffer::from(&frame[..]));
            if !apply_all(&adjacency, std::slice::from_mut(&mut vector)) {
                return eprintln!("skipped: this processor has no AVX2");
            }
            adjacency.apply::<ipv4::Header>(&mut scalar);
            assert_eq!(vector.frame(), scalar.frame());
        }
    }

    /// Each byte of the headers takes each value in some lane, with the checksum mended and without.
    #[test]
    fn eight_frames_at_a_time_get_the_same_answers_as_one_at_a_time() {
        if !is_x86_feature_detected!("avx2") {
            return eprintln!("skipped: this processor has no AVX2");
        }
        let config = "[[port]]\nname = 'lan'\ndevice = 'tap:lan'\naddresses = ['198.18.0.1/24']";
        let router = Router::<HeapBuffer>::new(&testing::config(config), 1);
        let (routing, mac) = (&*router.shared.routing, Mac(testing::port_mac(0)));
        let sound = |host: usize| {
            let to = format!("198.19.0.{host}");
            Datagram { len: 70 + host, ..Datagram::new("198.18.0.2", &to) }.frame()
        };
        let (usual, mut rng) =
            ((0..BURST).map(sound).collect::<Vec<_>>(), fastrand::Rng::with_seed(1));
        for (at, value) in
            (0..HEADERS_LEN).flat_map(|at| (0..=u8::MAX).map(move |value| (at, value)))
        {
            for mends_checksum in [false, true] {
                let mut frames = usual.clone();
                let frame = &mut frames[rng.usize(..BURST)];
                frame[at] = value;
                if mends_checksum {
                    let (header, options) = ipv4::Header::split_mut(&mut frame[14..]).unwrap();
                    header.fill_checksum(options);
                }
                frame.truncate(if rng.u8(..16) == 0 { rng.usize(..80) } else { usize::MAX });
                let frames: Vec<HeapBuffer> = frames.iter().map(|frame| frame[..].into()).collect();

                let [mut vector, mut scalar] = [(); 2].map(|()| Run::<4>::new());
                vector.check_groups(&frames, mac, routing);
                scalar.check::<ipv4::Header>(&frames, mac, routing);
                assert_eq!(vector.count, scalar.count / LANES * LANES, "{value} at {at}");
                vector.check::<ipv4::Header>(&frames, mac, routing);
                assert_eq!(vector, scalar, "{value} at {at}");
            }
        }
    }
}
