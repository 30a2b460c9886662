//! Cutting an IPv4 packet to fit a link (RFC 791, section 3.2).

use super::{View, ethernet, ipv4};

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Set in the type of an option that every fragment must carry.
const COPIED: u8 = 0x80;

/// A frame with an IPv4 packet, seen as the fragments that it splits into.
pub(crate) struct Fragments<'a> {
    /// The Ethernet and IP headers.
    headers: &'a [u8],
    data: &'a [u8],
    piece_len: usize,
}

impl<'a> Fragments<'a> {
    /// `None` unless `frame` holds an IPv4 packet that may be fragmented.
    pub fn new(frame: &'a [u8], mtu: usize) -> Option<Self> {
        let header = ipv4::Header::checked(ethernet::payload(frame))?;
        let (headers, data) = frame.split_at_checked(ethernet::HEADER_LEN + header.header_len())?;
        let piece_len = mtu.checked_sub(header.header_len())? & !7;
        let end = usize::from(header.fragment.get() & ipv4::OFFSET_MASK) * 8 + data.len();
        let is_possible = header.may_fragment() && piece_len > 0 && end <= u16::MAX.into();
        is_possible.then_some(Self { headers, data, piece_len })
    }

    pub fn count(&self) -> usize {
        self.data.len().div_ceil(self.piece_len)
    }

    fn piece(&self, index: usize) -> &[u8] {
        self.data.chunks(self.piece_len).nth(index).unwrap_or_default()
    }

    pub fn frame_len(&self, index: usize) -> usize {
        self.headers.len() + self.piece(index).len()
    }

    /// Writes fragment `index` into a frame of [`Self::frame_len`].
    pub fn emit_frame(&self, index: usize, frame: &mut [u8]) -> Option<()> {
        let (headers, data) = frame.split_at_mut_checked(self.headers.len())?;
        headers.copy_from_slice(self.headers);
        data.get_mut(..self.piece(index).len())?.copy_from_slice(self.piece(index));

        let (header, options) = ipv4::Header::split_mut(ethernet::payload_mut(headers))?;
        let more = if index + 1 < self.count() { ipv4::MORE_FRAGMENTS } else { 0 };
        header.fragment.set((header.fragment.get() + (index * self.piece_len / 8) as u16) | more);
        header.total_len.set((header.header_len() + data.len()) as u16);
        if index > 0 {
            blank_uncopied(options);
        }
        header.fill_checksum(options);
        Some(())
    }
}

/// Overwrites the options that only a first fragment carries, keeping the header's length.
fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, len @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => len.into(),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(len) else { return };
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
