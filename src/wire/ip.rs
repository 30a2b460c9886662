//! What IPv4 and IPv6 have in common, for the stages that treat both alike.

use std::net::IpAddr;

use serde::Deserialize;

use super::{EmitError, View, checksum::Sum, ethernet, ipv4, ipv6};

pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(crate) const ICMPV6: u8 = 58;

pub(crate) const HOP_BY_HOP: u8 = 0;
pub(super) const ROUTING: u8 = 43;
pub(super) const FRAGMENT: u8 = 44;
pub(super) const DESTINATION_OPTIONS: u8 = 60;
/// The most IPv6 extension headers that are skipped in search of the transport header. It bounds
/// the work that one packet can cause.
const MAX_EXTENSIONS: usize = 8;

/// The hop limit of the packets that the router itself sends.
const DEFAULT_HOP_LIMIT: u8 = 64;

/// The ECN field (RFC 3168, section 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ecn {
    NotEct = 0,
    Ect1 = 1,
    Ect0 = 2,
    Ce = 3,
}

impl Ecn {
    #[inline]
    pub fn of(traffic_class: u8) -> Self {
        match traffic_class & 3 {
            0 => Self::NotEct,
            1 => Self::Ect1,
            2 => Self::Ect0,
            _ => Self::Ce,
        }
    }
}

/// Whether this IPv6 next header value is an extension header that [`Packet`] skips.
#[inline]
pub(crate) fn is_extension(next_header: u8) -> bool {
    matches!(next_header, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

/// The part of a traffic class byte that is not the DSCP.
pub(crate) const ECN_BITS: u8 = 3;

/// The DSCP and ECN bits of `packet`.
#[inline]
pub(crate) fn traffic_class(packet: &[u8]) -> u8 {
    match *packet {
        [first, second, ..] if first >> 4 == 6 => first << 4 | second >> 4,
        [_, second, ..] => second,
        _ => 0,
    }
}

#[inline]
pub(crate) fn set_ecn(packet: &mut [u8], ecn: Ecn) {
    set_traffic_class(packet, traffic_class(packet) & !ECN_BITS | ecn as u8);
}

#[inline]
pub(crate) fn clear_dscp(packet: &mut [u8]) {
    set_traffic_class(packet, traffic_class(packet) & ECN_BITS);
}

#[inline]
fn set_traffic_class(packet: &mut [u8], traffic_class: u8) {
    if ethertype(packet) == ethernet::IPV6 {
        if let Some((header, _)) = ipv6::Header::split_mut(packet) {
            header.set_traffic_class(traffic_class);
        }
    } else if let Some((header, _)) = ipv4::Header::split_mut(packet) {
        header.set_traffic_class(traffic_class);
    }
}

/// The EtherType under which `packet` travels, going by its version field.
#[inline]
pub(crate) fn ethertype(packet: &[u8]) -> u16 {
    if matches!(packet, [0x60..=0x6f, ..]) { ethernet::IPV6 } else { ethernet::IPV4 }
}

#[inline]
pub(crate) fn destination(packet: &[u8]) -> Option<IpAddr> {
    Some(match ethertype(packet) {
        ethernet::IPV6 => ipv6::Header::split(packet)?.0.destination().into(),
        _ => ipv4::Header::split(packet)?.0.destination().into(),
    })
}

/// The length of a header without options, for packets to or from `address`.
pub(crate) fn header_len(address: IpAddr) -> usize {
    if address.is_ipv4() { ipv4::Header::LEN } else { ipv6::Header::LEN }
}

/// Whether a packet is a whole datagram or a fragment of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fragmentation {
    Whole,
    FirstFragment,
    LaterFragment,
}

impl Fragmentation {
    /// From a header's fragment offset, and its "more fragments" bit in any position.
    #[inline]
    fn new(offset: u16, more_fragments: u16) -> Self {
        match (offset, more_fragments) {
            (0, 0) => Self::Whole,
            (0, _) => Self::FirstFragment,
            _ => Self::LaterFragment,
        }
    }
}

/// The fields of an IP header that do not depend on its version.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IpFields {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The transport protocol, after any extension headers.
    pub protocol: u8,
    pub traffic_class: u8,
    pub hop_limit: u8,
}

impl IpFields {
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8) -> Self {
        Self { source, destination, protocol, traffic_class: 0, hop_limit: DEFAULT_HOP_LIMIT }
    }

    /// The bytes that [`Self::emit`] writes before the payload.
    pub fn frame_header_len(&self) -> usize {
        ethernet::HEADER_LEN + header_len(self.destination)
    }

    /// The pseudo-header's sum for a transport segment of `len` bytes.
    pub fn pseudo_header(&self, len: usize) -> Sum {
        Sum::pseudo_header(self.source, self.destination, self.protocol, len)
    }

    /// Writes an Ethernet header with blank addresses, and an IP header whose payload is the
    /// rest of `frame`. Returns that rest.
    #[inline]
    pub fn emit<'a>(&self, frame: &'a mut [u8]) -> Result<&'a mut [u8], EmitError> {
        let link = |kind| ethernet::Header::new(ethernet::Mac::ZERO, ethernet::Mac::ZERO, kind);
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let packet = link(ethernet::IPV4).emit(frame)?;
                let mut header = ipv4::Header {
                    version_and_len: ipv4::PLAIN,
                    traffic_class: self.traffic_class,
                    total_len: u16::try_from(packet.len()).or(Err(EmitError))?.into(),
                    // A datagram that may not be fragmented needs no identification (RFC 6864).
                    identification: 0.into(),
                    fragment: ipv4::DONT_FRAGMENT.into(),
                    ttl: self.hop_limit,
                    protocol: self.protocol,
                    checksum: [0; 2],
                    source: source.octets(),
                    destination: destination.octets(),
                };
                header.fill_checksum(&[]);
                header.emit(packet)
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let packet = link(ethernet::IPV6).emit(frame)?;
                let payload_len = packet.len().checked_sub(ipv6::Header::LEN).ok_or(EmitError)?;
                let header = ipv6::Header {
                    first_word: (6 << 28 | u32::from(self.traffic_class) << 20).into(),
                    payload_len: u16::try_from(payload_len).or(Err(EmitError))?.into(),
                    next_header: self.protocol,
                    hop_limit: self.hop_limit,
                    source: source.octets(),
                    destination: destination.octets(),
                };
                header.emit(packet)
            }
            _ => Err(EmitError),
        }
    }
}

/// An IP packet of either version, split at its transport header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet<'a> {
    pub ip_fields: IpFields,
    pub fragmentation: Fragmentation,
    /// The length of the IP header with its options or extension headers.
    pub header_len: usize,
    /// What follows them, up to the length that the IP header states.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads the packet that an Ethernet frame carries. Other protocols can start like IP, as STP
    /// and MPLS do, so the EtherType must agree.
    #[inline(always)]
    pub fn of_frame(frame: &'a [u8]) -> Option<Self> {
        let link = ethernet::LinkLayer::of_frame(frame);
        let packet = frame.get(link.len..).filter(|&packet| ethertype(packet) == link.ethertype)?;
        Self::parse(packet)
    }

    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => Self::parse_v4(packet),
            6 => Self::parse_v6(packet),
            _ => None,
        }
    }

    #[inline(always)]
    fn parse_v4(packet: &'a [u8]) -> Option<Self> {
        let (header, _) = ipv4::Header::split(packet)
            .filter(|(header, _)| header.header_len() >= ipv4::Header::LEN)?;
        let fragment = header.fragment.get();
        Some(Self {
            ip_fields: IpFields {
                source: header.source().into(),
                destination: header.destination().into(),
                protocol: header.protocol,
                traffic_class: header.traffic_class,
                hop_limit: header.ttl,
            },
            fragmentation: Fragmentation::new(
                fragment & ipv4::OFFSET_MASK,
                fragment & ipv4::MORE_FRAGMENTS,
            ),
            header_len: header.header_len(),
            payload: packet.get(header.header_len()..header.total_len.into())?,
        })
    }

    fn parse_v6(packet: &'a [u8]) -> Option<Self> {
        let (header, rest) = ipv6::Header::split(packet)?;
        let mut payload = rest.get(..header.payload_len.into())?;
        let (mut protocol, mut fragmentation) = (header.next_header, Fragmentation::Whole);
        for _ in 0..MAX_EXTENSIONS {
            let Some(&[next, units, high, low, ..]) = payload.first_chunk::<8>() else { break };
            let len = match protocol {
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => (usize::from(units) + 1) * 8,
                FRAGMENT => {
                    fragmentation =
                        Fragmentation::new(u16::from_be_bytes([high, low]) >> 3, (low & 1).into());
                    8
                }
                _ => break,
            };
            let Some(following) = payload.get(len..) else { break };
            (protocol, payload) = (next, following);
            // Later fragments lack the headers that follow. Stopping here gives every fragment of a
            // datagram the same protocol.
            if fragmentation != Fragmentation::Whole {
                break;
            }
        }
        Some(Self {
            ip_fields: IpFields {
                source: header.source().into(),
                destination: header.destination().into(),
                protocol,
                traffic_class: header.traffic_class(),
                hop_limit: header.hop_limit,
            },
            fragmentation,
            header_len: header.total_len() - payload.len(),
            payload,
        })
    }

    pub fn total_len(&self) -> usize {
        self.header_len + self.payload.len()
    }

    /// The sum of the pseudo-header and the payload.
    #[inline(never)]
    pub fn transport_sum(self) -> Sum {
        self.ip_fields.pseudo_header(self.payload.len()).with(self.payload)
    }
}
