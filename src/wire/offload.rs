//! Checksum and segmentation offload in software. Linux leaves transport checksums, and the cutting
//! of oversized TCP and UDP packets, to the network card. A virtual device passes such packets on
//! as they are, so the router has to finish them.

use super::{
    EmitError, View,
    checksum::Sum,
    ethernet,
    ip::{self, Fragmentation, Packet},
    ipv4, ipv6, pppoe, tcp, udp,
};

/// Completes the checksum of the segment that begins at `start` in `frame`. Its checksum field, at
/// `offset` in the segment, must hold the pseudo-header's sum. A frame that is too short to have
/// that field is left as it is.
pub(crate) fn finish_checksum(frame: &mut [u8], start: usize, offset: usize) {
    let Some(segment) = frame.get_mut(start..) else { return };
    let sum = Sum::default().with_many(segment);
    let checksum = if offset == udp::CHECKSUM_OFFSET { udp::checksum(sum) } else { sum.checksum() };
    if let Some(field) = segment.get_mut(offset..).and_then(<[u8]>::first_chunk_mut) {
        *field = checksum;
    }
}

/// Completes a TCP or UDP checksum, for a device that does not tell which ones are unfinished.
///
/// An unfinished field holds just the pseudo-header's sum. If a finished one has that value by
/// chance, completing it again yields the same value, so a valid packet never changes.
pub(crate) fn finish_checksum_if_unfinished(frame: &mut [u8]) {
    let Some(packet) = Packet::of_frame(frame) else { return };
    let Some(offset) = checksum_offset(&packet) else { return };
    let Some(field) = packet.payload.get(offset..).and_then(<[u8]>::first_chunk) else { return };
    if *field != packet.ip_fields.pseudo_header(packet.payload.len()).fold() {
        return;
    }
    let start = ethernet::header_len(frame) + packet.header_len;
    let end = start + packet.payload.len();
    if let Some(unpadded) = frame.get_mut(..end) {
        finish_checksum(unpadded, start, offset);
    }
}

fn checksum_offset(packet: &Packet) -> Option<usize> {
    match (packet.ip_fields.protocol, packet.fragmentation) {
        (ip::TCP, Fragmentation::Whole) => Some(tcp::CHECKSUM_OFFSET),
        (ip::UDP, Fragmentation::Whole) => Some(udp::CHECKSUM_OFFSET),
        _ => None,
    }
}

/// An oversized TCP or UDP frame, seen as the segments that it stands for.
pub(crate) struct Segments<'a> {
    ip_fields: ip::IpFields,
    /// The Ethernet, IP and transport headers.
    headers: &'a [u8],
    transport_start: usize,
    checksum_offset: usize,
    data: &'a [u8],
    segment_size: usize,
}

impl<'a> Segments<'a> {
    /// Cuts the data of `frame` into pieces of `segment_size` bytes. Returns `None` if the frame is
    /// not TCP or UDP. It also does if the sender's `stated_start` of the transport header is not
    /// where that is found, as for an encapsulated packet such as VXLAN's, whose inner headers this
    /// cannot rewrite.
    pub fn new(frame: &'a [u8], segment_size: usize, stated_start: Option<usize>) -> Option<Self> {
        let packet = Packet::of_frame(frame).filter(|_| segment_size > 0)?;
        let transport_len = match packet.ip_fields.protocol {
            ip::TCP => tcp::Header::split(packet.payload)?.0.header_len().max(tcp::Header::LEN),
            _ => udp::Header::LEN,
        };
        let transport_start = ethernet::header_len(frame) + packet.header_len;
        if stated_start.is_some_and(|start| start != transport_start) {
            return None;
        }
        Some(Self {
            ip_fields: packet.ip_fields,
            headers: frame.get(..transport_start + transport_len)?,
            transport_start,
            checksum_offset: checksum_offset(&packet)?,
            data: packet.payload.get(transport_len..)?,
            segment_size,
        })
    }

    pub fn count(&self) -> usize {
        self.data.len().div_ceil(self.segment_size)
    }

    fn data(&self, index: usize) -> &[u8] {
        self.data.chunks(self.segment_size).nth(index).unwrap_or_default()
    }

    pub fn frame_len(&self, index: usize) -> usize {
        self.headers.len() + self.data(index).len()
    }

    /// Writes segment `index`, with finished checksums, into a frame of [`Self::frame_len`].
    pub fn emit_frame(&self, index: usize, frame: &mut [u8]) -> Result<(), EmitError> {
        let (headers, data) = frame.split_at_mut_checked(self.headers.len()).ok_or(EmitError)?;
        headers.copy_from_slice(self.headers);
        data.get_mut(..self.data(index).len()).ok_or(EmitError)?.copy_from_slice(self.data(index));

        pppoe::update_len(frame);
        let packet = ethernet::payload_mut(frame);
        let packet_len = packet.len() as u16;
        if self.ip_fields.source.is_ipv4() {
            let (header, following) = ipv4::Header::split_mut(packet).ok_or(EmitError)?;
            header.total_len.set(packet_len);
            header.identification.set(header.identification.get().wrapping_add(index as u16));
            header.fill_checksum(following);
        } else {
            let (header, payload) = ipv6::Header::split_mut(packet).ok_or(EmitError)?;
            header.payload_len.set(payload.len() as u16);
        }

        let segment = frame.get_mut(self.transport_start..).ok_or(EmitError)?;
        let (len, unfinished_checksum) =
            (segment.len(), self.ip_fields.pseudo_header(segment.len()).fold());
        if self.ip_fields.protocol == ip::TCP {
            let (header, _) = tcp::Header::split_mut(segment).ok_or(EmitError)?;
            let offset = (index * self.segment_size) as u32;
            header.sequence.set(header.sequence.get().wrapping_add(offset));
            header.checksum = unfinished_checksum;
            if index > 0 {
                header.flags &= !tcp::CWR;
            }
            if index + 1 < self.count() {
                header.flags &= !(tcp::FIN | tcp::PSH);
            }
        } else {
            let (header, _) = udp::Header::split_mut(segment).ok_or(EmitError)?;
            header.len.set(len as u16);
            header.checksum = unfinished_checksum;
        }
        finish_checksum(frame, self.transport_start, self.checksum_offset);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    /// A TCP frame with correct checksums, from an independent builder.
    fn tcp_frame(v6: bool, sequence: u32, is_last: bool, data: &[u8]) -> Vec<u8> {
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let ip = if v6 { link.ipv6([1; 16], [3; 16], 9) } else { link.ipv4([1; 4], [3; 4], 9) };
        let tcp = ip.tcp(1, 2, sequence, 100);
        let mut frame = Vec::new();
        (if is_last { tcp.psh().fin() } else { tcp }).write(&mut frame, data).unwrap();
        frame
    }

    #[test]
    fn segments_equal_those_that_a_sender_would_have_built() {
        let data: Vec<u8> = (0..2501_u32).map(|byte| (byte % 251) as u8).collect();
        for v6 in [false, true] {
            let whole = tcp_frame(v6, u32::MAX - 1200, true, &data);
            let segments = Segments::new(&whole, 1000, None).unwrap();
            assert_eq!(segments.count(), 3);
            for (index, piece) in data.chunks(1000).enumerate() {
                let mut frame = vec![0; segments.frame_len(index)];
                segments.emit_frame(index, &mut frame).unwrap();

                let sequence = (u32::MAX - 1200).wrapping_add(1000 * index as u32);
                let expected = tcp_frame(v6, sequence, index == 2, piece);
                let transport = if v6 { 0 } else { 34 };
                assert_eq!(frame[transport..], expected[transport..]);
                assert!(v6 || ipv4::Header::checked(&frame[14..]).is_some());
            }
        }
    }

    #[test]
    fn a_segment_inside_pppoe_states_its_own_length() {
        let in_pppoe = |frame: Vec<u8>| {
            let [high, low] = (frame.len() as u16 - 12).to_be_bytes();
            [&frame[..12], &[0x88, 0x64, 0x11, 0, 0, 7, high, low, 0, 0x57], &frame[14..]].concat()
        };
        let whole = in_pppoe(tcp_frame(true, 1, false, &[9; 2000]));
        let segments = Segments::new(&whole, 1000, None).unwrap();
        let mut frame = vec![0; segments.frame_len(1)];
        segments.emit_frame(1, &mut frame).unwrap();
        assert_eq!(frame, in_pppoe(tcp_frame(true, 1001, false, &[9; 1000])));
    }

    #[test]
    fn only_unfinished_checksums_are_completed() {
        let sound = tcp_frame(false, 7, false, b"odd");
        let with_checksum = |field: [u8; 2]| {
            let mut frame = sound.clone();
            frame[50..52].copy_from_slice(&field);
            finish_checksum_if_unfinished(&mut frame);
            frame
        };
        // 0x0101 + 0x0101 + 0x0303 + 0x0303 + protocol 6 + length 23
        assert_eq!(with_checksum([0x08, 0x25]), sound);
        assert_eq!(with_checksum([0x12, 0x34])[50..52], [0x12, 0x34]);
    }
}
