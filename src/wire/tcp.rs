//! TCP (RFC 9293), with the options of RFC 7323.

use std::ops::Range;

use zerocopy::{
    FromZeros,
    network_endian::{U16, U32},
};

use self::option::{
    AUTHENTICATION, END_OF_OPTIONS, MD5_SIGNATURE, MSS, MULTIPATH, NO_OPERATION, SACK, TIMESTAMPS,
    WINDOW_SCALE,
};
use super::{
    View, checksum,
    flow::{Flow, Transport},
    header, ip,
};

pub(crate) const CHECKSUM_OFFSET: usize = 16;

pub(crate) const FIN: u8 = 0x01;
pub(crate) const SYN: u8 = 0x02;
pub(crate) const RST: u8 = 0x04;
pub(crate) const PSH: u8 = 0x08;
pub(crate) const ACK: u8 = 0x10;
pub(crate) const ECE: u8 = 0x40;
pub(crate) const CWR: u8 = 0x80;

/// The kinds of options.
pub(crate) mod option {
    pub const END_OF_OPTIONS: u8 = 0;
    pub const NO_OPERATION: u8 = 1;
    pub const MSS: u8 = 2;
    pub const WINDOW_SCALE: u8 = 3;
    pub const SACK_PERMITTED: u8 = 4;
    pub const SACK: u8 = 5;
    pub const TIMESTAMPS: u8 = 8;
    pub const MD5_SIGNATURE: u8 = 19;
    pub const AUTHENTICATION: u8 = 29;
    pub const MULTIPATH: u8 = 30;
}

/// The largest window scale. A larger one is treated as this (RFC 7323, section 2.3).
const MAX_SHIFT: u8 = 14;

header! {
    pub(crate) struct Header {
        pub source_port: U16,
        pub destination_port: U16,
        pub sequence: U32,
        pub acknowledgment: U32,
        pub data_offset: u8,
        pub flags: u8,
        pub window: U16,
        pub checksum: [u8; 2],
        pub urgent: U16,
    }
}

impl Header {
    /// The length with options.
    #[inline]
    pub fn header_len(&self) -> usize {
        usize::from(self.data_offset >> 4) * 4
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }
}

/// The timestamps option (RFC 7323, section 3).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timestamps {
    /// TSval: the clock of the segment's sender.
    pub value: u32,
    /// TSecr: the value that it last received from its peer.
    pub echo: u32,
}

impl Timestamps {
    #[inline(always)]
    fn from_be_bytes(value: [u8; 4], echo: [u8; 4]) -> Self {
        Self { value: u32::from_be_bytes(value), echo: u32::from_be_bytes(echo) }
    }
}

/// The maximum segment size option.
#[derive(Clone, Copy, Debug)]
struct Mss {
    value: u16,
    /// The offset of the value among the options.
    offset: usize,
}

/// The options of a segment that matter to a router.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    mss: Option<Mss>,
    pub window_shift: Option<u8>,
    pub timestamps: Option<Timestamps>,
    /// The offset of the SACK option among the options.
    sack: Option<u8>,
    /// Whether a signature covers the header, so that no router may edit it.
    pub is_signed: bool,
    /// Whether it offers or uses Multipath TCP (RFC 8684).
    pub is_multipath: bool,
    /// Whether there is any option but timestamps and padding.
    pub has_others: bool,
}

impl Options {
    pub fn mss(&self) -> Option<u16> {
        self.mss.map(|mss| mss.value)
    }

    #[inline]
    pub fn has_sack(&self) -> bool {
        self.sack.is_some()
    }

    /// Reads into options that are empty.
    #[inline(always)]
    fn read(&mut self, bytes: &[u8]) {
        // Nearly every segment has no options, or the layout of RFC 7323, appendix A.
        match *bytes {
            [] => {}
            [NO_OPERATION, NO_OPERATION, TIMESTAMPS, 10, a, b, c, d, e, f, g, h] => {
                self.timestamps = Some(Timestamps::from_be_bytes([a, b, c, d], [e, f, g, h]));
            }
            _ => self.walk(bytes),
        }
    }

    #[inline(never)]
    fn walk(&mut self, bytes: &[u8]) {
        let (options, mut rest) = (self, bytes);
        while let [kind, ref following @ ..] = *rest {
            let len = match (kind, following) {
                (NO_OPERATION, _) => 1,
                (END_OF_OPTIONS, _) | (_, [] | [0 | 1, ..]) => break,
                (_, [len, ..]) => usize::from(*len),
            };
            let Some((option, others)) = rest.split_at_checked(len) else { break };
            options.has_others |= !matches!(kind, NO_OPERATION | TIMESTAMPS);
            match *option {
                [TIMESTAMPS, _, a, b, c, d, e, f, g, h] => {
                    options.timestamps =
                        Some(Timestamps::from_be_bytes([a, b, c, d], [e, f, g, h]));
                }
                [MSS, _, a, b] => {
                    options.mss = Some(Mss {
                        value: u16::from_be_bytes([a, b]),
                        offset: bytes.len() - rest.len() + 2,
                    })
                }
                [SACK, ..] => options.sack = Some((bytes.len() - rest.len()) as u8),
                [WINDOW_SCALE, _, shift] => options.window_shift = Some(shift.min(MAX_SHIFT)),
                [MD5_SIGNATURE | AUTHENTICATION, ..] => options.is_signed = true,
                [MULTIPATH, ..] => options.is_multipath = true,
                _ => {}
            }
            rest = others;
        }
    }
}

/// A copy of the header and options of the TCP segment in a frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub header: Header,
    pub options: Options,
    pub data_len: usize,
    /// The header's offset in the frame.
    start: usize,
}

/// Where in its frame a segment is, whose header and options are whole.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    start: u32,
    len: u32,
}

impl Place {
    /// That of the segment in `frame`, and the result of calling `key_of` with its flow, such as a hash.
    #[inline(always)]
    pub fn find<T>(frame: &[u8], key_of: impl FnOnce(&Flow) -> T) -> Option<(Self, T)> {
        let (key, Transport { start, bytes }) = Flow::read(
            frame,
            None,
            #[inline(always)]
            |flow, transport| (flow.protocol == ip::TCP).then(|| (key_of(flow), transport)),
        )?;
        let is_whole = (Header::LEN..=bytes.len()).contains(&Header::split(bytes)?.0.header_len());
        is_whole.then_some((Self { start: start as u32, len: bytes.len() as u32 }, key))
    }
}

impl Segment {
    /// The segment in `frame`, and the result of calling `key_of` with its flow.
    #[inline(always)]
    pub fn of_frame<T>(frame: &[u8], key_of: impl FnOnce(&Flow) -> T) -> Option<(Self, T)> {
        let ((place, key), mut segment) = (Place::find(frame, key_of)?, Self::empty());
        segment.read(frame, place);
        Some((segment, key))
    }

    #[inline(always)]
    pub fn empty() -> Self {
        Self { header: Header::new_zeroed(), options: Options::default(), data_len: 0, start: 0 }
    }

    /// Becomes the segment at a `place` that was found in `frame`. Returning one instead would copy
    /// it, and a wide load waits long for narrow stores.
    #[inline(always)]
    pub fn read(&mut self, frame: &[u8], Place { start, len }: Place) {
        if let Some((header, rest)) = frame.get(start as usize..).and_then(Header::split) {
            (self.header, self.options, self.start) = (*header, Options::default(), start as usize);
            self.data_len = (len as usize).saturating_sub(header.header_len());
            self.options.read(
                rest.get(..header.header_len().wrapping_sub(Header::LEN)).unwrap_or_default(),
            );
        }
    }

    /// The blocks of the SACK option (RFC 2018) in `frame`, from which this segment was read.
    pub fn sack_blocks<'a>(&self, frame: &'a [u8]) -> impl Iterator<Item = Range<u32>> + use<'a> {
        let start = self.options.sack.map(|offset| self.start + Header::LEN + usize::from(offset));
        let blocks = match start.and_then(|start| frame.get(start..)) {
            Some([_, len, rest @ ..]) => rest.get(..usize::from(*len).saturating_sub(2)),
            _ => None,
        };
        let (edges, _) = blocks.unwrap_or_default().as_chunks();
        let (pairs, _) = edges.as_chunks();
        pairs.iter().map(|&[left, right]| u32::from_be_bytes(left)..u32::from_be_bytes(right))
    }

    /// The sequence number after this segment's.
    #[inline]
    pub fn end(&self) -> u32 {
        self.header
            .sequence
            .get()
            .wrapping_add(self.data_len as u32 + u32::from(self.header.has(SYN | FIN)))
    }

    /// Changes the window field in `frame`, from which this segment was read.
    #[inline]
    pub fn set_window(&self, frame: &mut [u8], window: u16) {
        if let Some((header, _)) = frame.get_mut(self.start..).and_then(Header::split_mut) {
            checksum::update(&mut header.checksum, header.window.to_bytes(), window.to_be_bytes());
            header.window.set(window);
        }
    }
}

/// Lowers the MSS that a SYN in `frame` announces to what fits in `mtu`.
#[inline(always)]
pub(crate) fn clamp_mss(frame: &mut [u8], mtu: u16) {
    let is_syn = Flow::read(frame, None, |flow, transport| {
        flow.protocol == ip::TCP
            && Header::split(transport.bytes).is_some_and(|(header, _)| header.has(SYN))
    });
    if is_syn {
        clamp_syn(frame, mtu);
    }
}

#[inline(never)]
fn clamp_syn(frame: &mut [u8], mtu: u16) {
    if let Some((segment, ip_len)) = Segment::of_frame(frame, |flow| ip::header_len(flow.source))
        && !segment.options.is_signed
        && let Some(largest) = mtu.checked_sub((ip_len + Header::LEN) as u16)
        && let Some(mss) = segment.options.mss.filter(|mss| mss.value > largest)
        && let Some((header, options)) = frame.get_mut(segment.start..).and_then(Header::split_mut)
        && let Some(field) = options.get_mut(mss.offset..).and_then(<[u8]>::first_chunk_mut)
    {
        *field = largest.to_be_bytes();
        // At an odd offset, each byte falls into the other half of a checksummed word.
        let word = if mss.offset % 2 == 0 { u16::to_be_bytes } else { u16::to_le_bytes };
        checksum::update(&mut header.checksum, word(mss.value), word(largest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Datagram;

    #[test]
    fn the_mss_is_lowered_at_any_offset_but_never_raised_or_under_a_signature() {
        for (source, destination, largest) in
            [("198.18.0.2", "198.18.1.2", 1360), ("2001:db8::2", "2001:db8:1::2", 1340)]
        {
            let syn = |before: &[u8], mss: u16| {
                let options = [before, &[MSS, 4], &mss.to_be_bytes()].concat();
                let builder = Datagram::new(source, destination).headers().tcp(1, 2, 3, 4).syn();
                let mut frame = Vec::new();
                builder.options_raw(&options).unwrap().write(&mut frame, &[]).unwrap();
                frame
            };
            let signature = [&[MD5_SIGNATURE, 18][..], &[7; 16]].concat();
            for (before, mss, expected) in [
                (&[][..], 1460, largest),
                (&[NO_OPERATION], 1460, largest),
                (&[], 536, 536),
                (&signature, 1460, 1460),
            ] {
                let mut frame = syn(before, mss);
                clamp_mss(&mut frame, 1400);
                assert_eq!(frame, syn(before, expected));
            }
        }
    }
}
