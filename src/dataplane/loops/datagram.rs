//! The outer headers of a message that has arrived, and the check of its tag or its decryption.

use std::{net::SocketAddr, ops::Range};

use super::{Encapsulation, Receiver, Sender, security::SessionId};
use crate::{
    base::stats::DropReason::{self, Malformed, Unauthenticated},
    wire::{
        View, ethernet,
        ip::{Ecn, Fragmentation, Packet},
        lgcc::{DATA, FEEDBACK, Message, PROBE, Preamble, TAGGED, Version, v2},
        udp,
    },
};

/// A sound UDP datagram that claims to hold a loop's message.
pub(crate) struct Datagram {
    pub source: SocketAddr,
    pub is_marked: bool,
    preamble: Preamble,
    /// Where the message is in the frame.
    message: Range<usize>,
}

/// An authentic message, or any message of a loop without a key.
pub(crate) struct Opened<'a> {
    pub message: Message<'a>,
    /// What follows the header and the tag, up to the end of the datagram.
    pub body: &'a [u8],
}

impl Datagram {
    /// The loop that the UDP packet `packet` names, before anything else in it is checked.
    #[inline]
    pub fn loop_id(packet: &Packet) -> Option<u16> {
        Some(Preamble::split(packet.payload.get(udp::Header::LEN..)?)?.0.loop_id.get())
    }

    /// Checks the lengths and the checksum of the UDP packet in `frame`.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<Self, DropReason> {
        let packet = Packet::of_frame(frame).ok_or(Malformed)?;
        let (udp, message) = udp::Header::split(packet.payload).ok_or(Malformed)?;
        let (&preamble, _) = Preamble::split(message).ok_or(Malformed)?;
        let is_sound = match udp.checksum {
            [0, 0] => preamble.kind() == DATA,
            _ => packet.transport_sum().is_valid(),
        };
        if !is_sound
            || packet.fragmentation != Fragmentation::Whole
            || usize::from(udp.len) != packet.payload.len()
        {
            return Err(Malformed);
        }
        let end = ethernet::HEADER_LEN + packet.total_len();
        Ok(Self {
            source: SocketAddr::new(packet.ip_fields.source, udp.source_port.get()),
            is_marked: Ecn::of(packet.ip_fields.traffic_class) == Ecn::Ce,
            preamble,
            message: end - message.len()..end,
        })
    }

    /// Authenticates the message in `frame`, and decrypts it in place.
    #[inline(always)]
    pub fn open<'a, B>(
        &self,
        frame: &'a mut [u8],
        encapsulation: &Encapsulation,
        sender: &Sender<B>,
        receiver: &Receiver,
    ) -> Result<Opened<'a>, DropReason> {
        let bytes = frame.get_mut(self.message.clone()).ok_or(Malformed)?;
        let id = SessionId::of(&self.preamble).ok_or(Malformed)?;
        if (self.preamble.kind & TAGGED != 0) != encapsulation.key.is_some() {
            return Err(Unauthenticated);
        }
        let cipher = match (&encapsulation.key, id.version, self.preamble.kind()) {
            (None, ..) => None,
            (_, Version::Two, DATA | PROBE | v2::RETRANSMISSION | v2::PARITY | v2::MTU_PROBE) => {
                Some(receiver.responder.opening(id))
            }
            (_, Version::Two, FEEDBACK | v2::MTU_ACK) => {
                Some(sender.initiator.sessions.opening(id))
            }
            _ => None,
        };
        let plain = match cipher {
            Some(Some(cipher)) => cipher.open(bytes).ok_or(Unauthenticated)?,
            Some(None) => return Err(DropReason::StaleLoopMessage),
            None => bytes,
        };
        let (message, mut body) = Message::parse(plain).ok_or(Malformed)?;
        if let (Some(key), None) = (&encapsulation.key, cipher) {
            let header = &plain[..plain.len() - body.len()];
            let tagged =
                body.split_first_chunk().filter(|(tag, rest)| key.verifies(header, rest, tag));
            body = tagged.ok_or(Unauthenticated)?.1;
        }
        // A hello has the format of version 1, whichever version it asks for.
        if !encapsulation.versions.contains(id.version) && !matches!(message, Message::Hello(_)) {
            return Err(DropReason::RefusedProtocol);
        }
        Ok(Opened { message, body })
    }

    /// The bytes to strip from the frame, so that a body of `len` bytes follows an Ethernet header.
    #[inline(always)]
    pub fn wrapping_len(&self, len: usize) -> usize {
        self.message.end - len - ethernet::HEADER_LEN
    }
}
