//! Wrapping and unwrapping a loop's messages, in place.

use std::net::{IpAddr, SocketAddr};

use super::Key;
use crate::{
    io::Buffer,
    stats::DropReason,
    wire::{
        View, ethernet,
        ip::{self, Ecn, Envelope, Packet, Part},
        lgcc::{Data, Message, Preamble, TAG_LEN, TAGGED},
        udp,
    },
};

/// This router's end of a pair of loops, one in each direction.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tunnel {
    pub local: IpAddr,
    pub udp_port: u16,
    pub id: u16,
    pub key: Option<Key>,
}

impl Tunnel {
    /// The bytes that come before the inner packet, or make up the packet, of a message `M`.
    #[inline]
    fn packet_len<M: View>(&self) -> usize {
        let tag = if self.key.is_some() { TAG_LEN } else { 0 };
        ip::header_len(self.local) + udp::Header::LEN + M::LEN + tag
    }

    /// The bytes that wrapping adds to a packet.
    #[inline]
    pub fn overhead(&self) -> usize {
        self.packet_len::<Data>()
    }

    /// The length of a frame that holds only the message `M`.
    pub fn frame_len<M: View>(&self) -> usize {
        ethernet::HEADER_LEN + self.packet_len::<M>()
    }

    /// Turns the frame in `buffer` into a data message for `peer`. Its IP packet does not move.
    #[inline]
    pub fn wrap(&self, buffer: &mut impl Buffer, header: Data, peer: SocketAddr) -> Option<()> {
        buffer.prepend(self.overhead()).then_some(())?;
        // The inner packet has its own checksums, so the outer one is left out (RFC 6935).
        self.emit_headers(header, peer, buffer.frame_mut()).map(drop)
    }

    /// Writes a frame of [`Self::frame_len`] with `message` alone.
    pub fn emit_frame(&self, message: impl View, peer: SocketAddr, frame: &mut [u8]) -> Option<()> {
        let datagram = self.emit_headers(message, peer, frame)?;
        let checksum =
            udp::checksum(self.envelope(peer).pseudo_header(datagram.len()).with(datagram));
        udp::Header::split_mut(datagram)?.0.checksum = checksum;
        Some(())
    }

    /// The outer packet is ECT(1), which announces a scalable response to marks (RFC 9331).
    #[inline]
    fn envelope(&self, peer: SocketAddr) -> Envelope {
        Envelope { traffic_class: Ecn::Ect1 as u8, ..Envelope::new(self.local, peer.ip(), ip::UDP) }
    }

    #[inline]
    fn emit_headers<'a, M: View>(
        &self,
        message: M,
        peer: SocketAddr,
        frame: &'a mut [u8],
    ) -> Option<&'a mut [u8]> {
        let datagram = self.envelope(peer).emit(frame)?;
        let udp = udp::Header {
            source_port: self.udp_port.into(),
            destination_port: peer.port().into(),
            len: (datagram.len() as u16).into(),
            checksum: [0; 2],
        };
        let (header, rest) = udp.emit(datagram)?.split_at_mut_checked(M::LEN)?;
        message.emit(header)?;
        let (preamble, _) = Preamble::split_mut(header)?;
        preamble.loop_id.set(self.id);
        if let Some(key) = &self.key {
            preamble.kind |= TAGGED;
            let (tag, packet) = rest.split_first_chunk_mut()?;
            key.sign(header, packet, tag);
        }
        Some(datagram)
    }

    /// The message in the UDP packet `packet`, if it is sound and, with a key, authentic.
    #[inline]
    pub fn open(&self, packet: &Packet) -> Result<Datagram, DropReason> {
        let (udp, payload) = udp::Header::split(packet.payload).ok_or(DropReason::Malformed)?;
        let (message, rest) = Message::parse(payload).ok_or(DropReason::Malformed)?;
        let is_sound = match udp.checksum {
            [0, 0] => matches!(message, Message::Data(_)),
            _ => packet.transport_sum().is_valid(),
        };
        if !is_sound || packet.part != Part::Whole || usize::from(udp.len) != packet.payload.len() {
            return Err(DropReason::Malformed);
        }
        let header = &payload[..payload.len() - rest.len()];
        let inner = match (&self.key, header[1] & TAGGED != 0, rest.split_first_chunk()) {
            (None, false, _) => rest,
            (Some(key), true, Some((tag, inner))) if key.verifies(header, inner, tag) => inner,
            _ => return Err(DropReason::Unauthenticated),
        };
        Ok(Datagram {
            message,
            source: SocketAddr::new(packet.envelope.source, udp.source_port.get()),
            is_marked: Ecn::of(packet.envelope.traffic_class) == Ecn::Ce,
            overhead: packet.total_len() - inner.len(),
        })
    }
}

/// A loop message that has arrived.
#[derive(Clone, Copy)]
pub(crate) struct Datagram {
    pub message: Message,
    pub source: SocketAddr,
    pub is_marked: bool,
    /// The bytes between the Ethernet header and a data message's inner packet.
    overhead: usize,
}

impl Datagram {
    /// The loop that the UDP packet `packet` names, before anything else in it is checked.
    #[inline]
    pub fn loop_id(packet: &Packet) -> Option<u16> {
        Some(Preamble::split(packet.payload.get(udp::Header::LEN..)?)?.0.loop_id.get())
    }

    /// Turns the data message in `buffer` into a frame for `to` with its inner packet. The outer CE mark
    /// is this loop's price alone, so it is not copied inward.
    #[inline]
    pub fn unwrap(&self, buffer: &mut impl Buffer, to: ethernet::Mac) {
        buffer.strip(self.overhead);
        if let Some((link, packet)) = ethernet::Header::split_mut(buffer.frame_mut()) {
            (link.destination, link.ethertype) = (to, ip::ethertype(packet).into());
        }
    }
}
