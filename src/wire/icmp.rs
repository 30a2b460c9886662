//! ICMP (RFC 792) and ICMPv6 (RFC 4443), which share a layout.

use std::net::IpAddr;

use super::{
    View,
    checksum::Sum,
    header,
    ip::{self, Envelope, Packet, Part},
    ipv6,
};

header! {
    pub(crate) struct Header {
        pub kind: u8,
        pub code: u8,
        pub checksum: [u8; 2],
        /// Identifier and sequence, an MTU, or flags, depending on the kind.
        pub parameter: [u8; 4],
    }
}

/// What differs between the two versions.
pub(crate) struct Version {
    pub protocol: u8,
    pub echo_request: u8,
    pub echo_reply: u8,
    /// The longest error packet (RFC 1812, section 4.3.2.3; RFC 4443, section 2.4c).
    pub max_error_len: usize,
}

impl Version {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self { protocol: ip::ICMP, echo_request: 8, echo_reply: 0, max_error_len: 576 }
        } else {
            let max_error_len = ipv6::MIN_MTU;
            Self { protocol: ip::ICMPV6, echo_request: 128, echo_reply: 129, max_error_len }
        }
    }
}

/// Why a packet could not be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Problem {
    NoRoute,
    /// A route says so.
    Unreachable,
    Prohibited,
    HostUnreachable,
    PortUnreachable,
    /// A link-local source cannot reach another link.
    BeyondScope,
    TimeExceeded,
    TooBig {
        mtu: u16,
    },
    /// Each pointer is the place of the cause in the packet.
    BadField {
        pointer: u16,
    },
    UnknownProtocol {
        pointer: u16,
    },
    UnknownOption {
        pointer: u16,
    },
}

impl Header {
    pub fn new(kind: u8, code: u8, parameter: [u8; 4]) -> Self {
        Self { kind, code, checksum: [0; 2], parameter }
    }

    /// The header that reports `problem` to `address`.
    pub fn reporting(problem: Problem, address: IpAddr) -> Self {
        let (v4, v6) = match problem {
            Problem::NoRoute => ((3, 0, 0), (1, 0, 0)),
            Problem::Unreachable => ((3, 1, 0), (1, 0, 0)),
            Problem::Prohibited => ((3, 13, 0), (1, 1, 0)),
            Problem::HostUnreachable => ((3, 1, 0), (1, 3, 0)),
            Problem::PortUnreachable => ((3, 3, 0), (1, 4, 0)),
            Problem::BeyondScope => ((3, 0, 0), (1, 2, 0)),
            Problem::TimeExceeded => ((11, 0, 0), (3, 0, 0)),
            Problem::TooBig { mtu } => ((3, 4, mtu.into()), (2, 0, mtu)),
            Problem::BadField { pointer } => ((12, 0, u32::from(pointer) << 24), (4, 0, pointer)),
            Problem::UnknownProtocol { pointer } => ((3, 2, 0), (4, 1, pointer)),
            Problem::UnknownOption { pointer } => {
                ((12, 0, u32::from(pointer) << 24), (4, 2, pointer))
            }
        };
        let (kind, code, parameter) =
            if address.is_ipv4() { v4 } else { (v6.0, v6.1, v6.2.into()) };
        Self::new(kind, code, parameter.to_be_bytes())
    }

    /// The header and body of the whole ICMP message in `packet`, if its checksum is right.
    pub fn checked<'a>(packet: &Packet<'a>) -> Option<(&'a Self, &'a [u8])> {
        let is_valid = is_icmp(packet)
            && packet.part == Part::Whole
            && sum(&packet.envelope, packet.payload).is_valid();
        Self::split(packet.payload).filter(|_| is_valid)
    }

    /// The length of the frame that [`Self::emit_frame`] fills.
    pub fn frame_len(envelope: &Envelope, body: &[u8]) -> usize {
        envelope.frame_header_len() + Self::LEN + body.len()
    }

    /// Writes a frame with this header and `body`.
    pub fn emit_frame(self, envelope: &Envelope, body: &[u8], frame: &mut [u8]) -> Option<()> {
        let message = envelope.emit(frame)?;
        self.emit(message)?.get_mut(..body.len())?.copy_from_slice(body);
        let checksum = sum(envelope, message).checksum();
        Self::split_mut(message)?.0.checksum = checksum;
        Some(())
    }
}

fn sum(envelope: &Envelope, message: &[u8]) -> Sum {
    match envelope.protocol {
        ip::ICMPV6 => envelope.pseudo_header(message.len()).with(message),
        _ => Sum::default().with(message),
    }
}

pub(crate) fn is_icmp(packet: &Packet) -> bool {
    packet.envelope.protocol == Version::of(packet.envelope.source).protocol
}

/// Whether an error may be sent about `packet`: not about another error, and in IPv4 not about
/// a later fragment (RFC 1812, section 4.3.2.7; RFC 4443, section 2.4e).
pub(crate) fn may_report(packet: &Packet) -> bool {
    match (packet.envelope.source, packet.part) {
        (source, Part::LaterFragment) => source.is_ipv6(),
        _ if !is_icmp(packet) => true,
        (IpAddr::V4(_), _) => matches!(packet.payload, [0 | 8 | 13..=18, ..]),
        (IpAddr::V6(_), _) => matches!(packet.payload, [128..=136 | 138..=255, ..]),
    }
}
