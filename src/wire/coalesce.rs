//! Joins consecutive TCP segments into one oversized frame, which Linux carries whole and cuts up
//! again only where it must. It is the reverse of [`Segments`](super::offload::Segments).
//!
//! As in Linux's own GRO, nothing is lost by it: segments are joined only if cutting gives the same
//! bytes back. So each must have the right checksums, and a marked one never joins an unmarked one.

use arrayvec::ArrayVec;

use super::{
    View,
    checksum::Sum,
    ethernet::{self, HEADER_LEN},
    ip, ipv4, ipv6,
    tcp::{self, ACK, ECE, PSH},
};

/// Ethernet, IPv6, and TCP with all the options that it can have.
const MAX_HEADERS: usize = HEADER_LEN + ipv6::Header::LEN + 60;
/// Linux takes no longer frame.
const MAX_FRAME: usize = u16::MAX as usize;
/// Shorter segments are not worth the check of their checksums.
const MIN_SEGMENT_SIZE: usize = 256;

/// The headers for several frames' data.
pub(crate) struct Joined {
    pub frames: usize,
    /// Those of the first frame, for the whole length. TCP's checksum is left unfinished.
    pub headers: ArrayVec<u8, MAX_HEADERS>,
    pub transport_start: usize,
    /// The data in each frame but the last.
    pub segment_size: usize,
    pub is_ipv6: bool,
}

impl Joined {
    /// Joins as many from the front of `frames` as it can, if that is more than one.
    pub fn new<'a>(frames: impl IntoIterator<Item = &'a [u8]>) -> Option<Self> {
        let mut frames = frames.into_iter().peekable();
        let first = frames.next().filter(|_| frames.peek().is_some())?;
        let mut joined = Self::of_first(first)?;
        let (start, mut data_len) = (joined.headers.len(), joined.segment_size);
        let mut flags = 0;
        for frame in frames {
            let len = frame.len().saturating_sub(start);
            let fits =
                (1..=joined.segment_size).contains(&len) && start + data_len + len <= MAX_FRAME;
            let Some(own_flags) = fits.then(|| joined.continues_with(frame, data_len)).flatten()
            else {
                break;
            };
            (joined.frames, data_len, flags) = (joined.frames + 1, data_len + len, own_flags);
            if len < joined.segment_size || flags & PSH != 0 {
                break;
            }
        }
        (joined.frames > 1 && joined.has_right_checksums(first)).then_some(())?;
        let (is_ipv6, transport_start) = (joined.is_ipv6, joined.transport_start);
        set_len(&mut joined.headers, is_ipv6, start + data_len, 0)?;
        let sum = joined.pseudo_header(start + data_len).fold();
        let (header, _) = tcp::Header::split_mut(&mut joined.headers[transport_start..])?;
        (header.flags, header.checksum) = (flags, sum);
        Some(joined)
    }

    /// Starts with `frame`, if it is untagged, unpadded TCP with data and no other business.
    fn of_first(frame: &[u8]) -> Option<Self> {
        let (link, packet) = ethernet::Header::split(frame)?;
        let is_ipv6 = link.ethertype == ethernet::IPV6;
        let (is_tcp, ip_len, total_len) = if is_ipv6 {
            let ip = ipv6::Header::checked(packet)?;
            (ip.next_header == ip::TCP, ipv6::Header::LEN, ip.total_len())
        } else {
            let ip = ipv4::Header::checked(packet).filter(|_| link.ethertype == ethernet::IPV4)?;
            let is_tcp = ip.protocol == ip::TCP && ip.is_unfragmented_without_options();
            (is_tcp, ipv4::Header::LEN, ip.total_len.into())
        };
        let (header, _) = tcp::Header::split(&packet[ip_len..]).filter(|_| is_tcp)?;
        let (headers, data) = frame.split_at_checked(HEADER_LEN + ip_len + header.header_len())?;
        let can_join = header.flags & !ECE == ACK
            && header.header_len() >= tcp::Header::LEN
            && total_len == packet.len()
            && data.len() >= MIN_SEGMENT_SIZE;
        can_join.then_some(Self {
            frames: 1,
            headers: headers.try_into().ok()?,
            transport_start: HEADER_LEN + ip_len,
            segment_size: data.len(),
            is_ipv6,
        })
    }

    /// The flags of `frame`, if cutting would give just that after `data_len` bytes.
    fn continues_with(&self, frame: &[u8], data_len: usize) -> Option<u8> {
        let mut expected = self.headers.clone();
        set_len(&mut expected, self.is_ipv6, frame.len(), self.frames as u16)?;
        let (own, _) = tcp::Header::split(frame.get(self.transport_start..)?)?;
        let (header, _) = tcp::Header::split_mut(&mut expected[self.transport_start..])?;
        header.sequence.set(header.sequence.get().wrapping_add(data_len as u32));
        (header.flags, header.checksum) = (header.flags | own.flags & PSH, own.checksum);
        (frame.starts_with(&expected) && self.has_right_checksums(frame)).then_some(own.flags)
    }

    /// For a frame of this flow with `frame_len` bytes.
    fn pseudo_header(&self, frame_len: usize) -> Sum {
        let addresses_len = if self.is_ipv6 { 32 } else { 8 };
        let addresses = &self.headers[self.transport_start - addresses_len..self.transport_start];
        let len = (frame_len - self.transport_start) as u16;
        Sum::default().with(addresses).with(&[0, ip::TCP]).with(&len.to_be_bytes())
    }

    /// The IPv4 header's has been checked by then.
    fn has_right_checksums(&self, frame: &[u8]) -> bool {
        self.pseudo_header(frame.len()).with_many(&frame[self.transport_start..]).is_valid()
    }
}

/// Makes `headers` those of a frame of `len` bytes, which comes so many packets `later`.
fn set_len(headers: &mut [u8], is_ipv6: bool, len: usize, later: u16) -> Option<()> {
    let (packet, len) = (&mut headers[HEADER_LEN..], (len - HEADER_LEN) as u16);
    if is_ipv6 {
        ipv6::Header::split_mut(packet)?.0.payload_len.set(len - ipv6::Header::LEN as u16);
    } else {
        let (ip, _) = ipv4::Header::split_mut(packet)?;
        ip.total_len.set(len);
        ip.identification.set(ip.identification.get().wrapping_add(later));
        ip.fill_checksum(&[]);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, TcpOptionElement};

    use super::*;
    use crate::wire::offload::Segments;

    /// The segments of `len` bytes of data, as a sender's device would cut them.
    fn segments(is_ipv6: bool, len: usize) -> Vec<Vec<u8>> {
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let ip =
            if is_ipv6 { link.ipv6([1; 16], [3; 16], 9) } else { link.ipv4([1; 4], [3; 4], 9) };
        let tcp = ip.tcp(1, 2, u32::MAX - 1500, 100).ack(7).psh();
        let (mut whole, data) =
            (Vec::new(), (0..len).map(|at| (at % 251) as u8).collect::<Vec<_>>());
        tcp.options(&[TcpOptionElement::Timestamp(5, 6)])
            .unwrap()
            .write(&mut whole, &data)
            .unwrap();
        cut(&whole, 1000)
    }

    fn cut(whole: &[u8], segment_size: usize) -> Vec<Vec<u8>> {
        let segments = Segments::new(whole, segment_size, None).unwrap();
        let segment = |index| {
            let mut frame = vec![0; segments.frame_len(index)];
            segments.emit_frame(index, &mut frame).map(|()| frame).unwrap()
        };
        (0..segments.count()).map(segment).collect()
    }

    /// How many of `frames` are joined. Cutting those again must give the same bytes.
    fn joined(frames: &[Vec<u8>]) -> usize {
        let Some(joined) = Joined::new(frames.iter().map(Vec::as_slice)) else { return 1 };
        let data = frames[..joined.frames].iter().flat_map(|frame| &frame[joined.headers.len()..]);
        let whole: Vec<u8> = joined.headers.iter().chain(data).copied().collect();
        assert_eq!(cut(&whole, joined.segment_size), frames[..joined.frames]);
        joined.frames
    }

    #[test]
    fn segments_are_joined_up_to_the_first_that_differs_in_any_bit() {
        for is_ipv6 in [false, true] {
            let sound = segments(is_ipv6, 3333);
            assert_eq!(joined(&[sound.clone(), sound.clone()].concat()), 4);
            for (index, bit) in (0..3).flat_map(|index| (0..8 * 120).map(move |bit| (index, bit))) {
                let mut frames = sound.clone();
                frames[index][bit / 8] ^= 1 << (bit % 8);
                assert_eq!(joined(&frames), index.max(1), "bit {bit} of frame {index}");
            }
            assert_eq!(joined(&[&sound[..2], &sound[3..]].concat()), 2);
        }
    }
}
