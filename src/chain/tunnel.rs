//! Wrapping and unwrapping a loop's messages, in place.

use std::net::IpAddr;

use crate::{
    io::Buffer,
    wire::{
        View, ethernet,
        ip::{self, Ecn, Envelope, Packet, Part},
        lgcc::{Data, Message, Preamble},
        udp,
    },
};

/// The addresses of a pair of loops, one in each direction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tunnel {
    pub local: IpAddr,
    pub peer: IpAddr,
    pub udp_port: u16,
    pub id: u16,
}

impl Tunnel {
    /// The bytes that wrapping adds to a packet.
    pub fn overhead(&self) -> usize {
        ip::header_len(self.peer) + udp::Header::LEN + Data::LEN
    }

    /// The length of a frame that holds only the message `M`.
    pub fn frame_len<M: View>(&self) -> usize {
        ethernet::HEADER_LEN + ip::header_len(self.peer) + udp::Header::LEN + M::LEN
    }

    /// Turns the frame in `buffer` into a data message. Its IP packet does not move.
    #[inline]
    pub fn wrap(&self, buffer: &mut impl Buffer, header: Data) -> Option<()> {
        buffer.prepend(self.overhead()).then_some(())?;
        // The inner packet has its own checksums, so the outer one is left out (RFC 6935).
        self.emit_headers(header, buffer.frame_mut()).map(drop)
    }

    /// Writes a frame of [`Self::frame_len`] with `message` alone.
    pub fn emit_frame(&self, message: impl View, frame: &mut [u8]) -> Option<()> {
        let datagram = self.emit_headers(message, frame)?;
        let checksum = udp::checksum(self.envelope().pseudo_header(datagram.len()).with(datagram));
        udp::Header::split_mut(datagram)?.0.checksum = checksum;
        Some(())
    }

    /// The outer packet is ECT(1), which announces a scalable response to marks (RFC 9331).
    fn envelope(&self) -> Envelope {
        Envelope { traffic_class: Ecn::Ect1 as u8, ..Envelope::new(self.local, self.peer, ip::UDP) }
    }

    #[inline]
    fn emit_headers<'a>(&self, message: impl View, frame: &'a mut [u8]) -> Option<&'a mut [u8]> {
        let datagram = self.envelope().emit(frame)?;
        let header = udp::Header {
            source_port: self.udp_port.into(),
            destination_port: self.udp_port.into(),
            len: (datagram.len() as u16).into(),
            checksum: [0; 2],
        };
        message.emit(header.emit(datagram)?)?;
        Some(datagram)
    }
}

/// A loop message that has arrived.
#[derive(Clone, Copy)]
pub(crate) struct Datagram {
    pub message: Message,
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

    /// The message in the UDP packet `packet`, if it is whole and sound.
    #[inline]
    pub fn parse(packet: &Packet) -> Option<Self> {
        let (header, payload) = udp::Header::split(packet.payload)?;
        let message = Message::parse(payload)?;
        let is_sound = match header.checksum {
            [0, 0] => matches!(message, Message::Data(_)),
            _ => packet.transport_sum().is_valid(),
        };
        let is_whole =
            packet.part == Part::Whole && usize::from(header.len) == packet.payload.len();
        (is_sound && is_whole).then_some(Self {
            message,
            is_marked: Ecn::of(packet.envelope.traffic_class) == Ecn::Ce,
            overhead: packet.header_len + udp::Header::LEN + Data::LEN,
        })
    }

    /// Turns the data message in `buffer` into a frame with its inner packet. The outer CE mark
    /// is this loop's price alone, so it is not copied inward.
    #[inline]
    pub fn unwrap(&self, buffer: &mut impl Buffer) {
        buffer.strip(self.overhead);
        if let Some((link, packet)) = ethernet::Header::split_mut(buffer.frame_mut()) {
            link.ethertype.set(ip::ethertype(packet));
        }
    }
}
