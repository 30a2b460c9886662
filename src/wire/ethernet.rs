//! Ethernet II.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use super::{View, header, pppoe};

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86dd;
/// The EtherTypes of an IEEE 802.1Q tag and of an 802.1ad tag. The payload's own EtherType follows
/// the tag.
pub(crate) const VLAN: u16 = 0x8100;
pub(crate) const SERVICE_VLAN: u16 = 0x88a8;
/// The outer tag of switches that are older than 802.1ad.
const OLD_SERVICE_VLAN: u16 = 0x9100;
const PPPOE_SESSION: u16 = 0x8864;

/// The length of a header without VLAN tags.
pub(crate) const HEADER_LEN: usize = Header::LEN;
/// The length of the two MAC addresses, after which a VLAN tag is inserted.
pub(crate) const ADDRESSES_LEN: usize = 12;
pub(crate) const TAG_LEN: usize = 4;
/// The shortest frame on a wire, without FCS.
pub(crate) const MIN_FRAME: usize = 60;
/// A full-size frame without FCS, which is the unit of windows, floors and thresholds.
pub(crate) const FULL_FRAME: u64 = 1514;

header! {
    pub(crate) struct Header {
        pub destination: Mac,
        pub source: Mac,
        pub ethertype: U16,
    }
}

impl Header {
    pub fn new(destination: Mac, source: Mac, ethertype: u16) -> Self {
        Self { destination, source, ethertype: U16::new(ethertype) }
    }

    /// Whether the destination is `mac`. The header's first eight bytes are loaded as one word and
    /// the last two shifted out, so this takes a single comparison.
    #[inline]
    pub fn is_for(&self, mac: Mac) -> bool {
        let start = self.as_bytes().first_chunk().copied().unwrap_or_default();
        (u64::from_le_bytes(start) ^ mac.to_bits()) << 16 == 0
    }
}

/// The 16 bits that end at offset `end`, or zero if the frame is shorter.
#[inline]
fn u16_before(frame: &[u8], end: usize) -> u16 {
    frame.get(..end).and_then(<[u8]>::last_chunk).map_or(0, |&bytes| u16::from_be_bytes(bytes))
}

/// The length of the Ethernet header of `frame`, with up to two VLAN tags.
#[inline]
pub(super) fn tagged_header_len(frame: &[u8]) -> usize {
    let is_tag = |end| matches!(u16_before(frame, end), VLAN | SERVICE_VLAN | OLD_SERVICE_VLAN);
    match () {
        () if !is_tag(HEADER_LEN) => HEADER_LEN,
        () if !is_tag(HEADER_LEN + TAG_LEN) => HEADER_LEN + TAG_LEN,
        () => HEADER_LEN + 2 * TAG_LEN,
    }
}

/// All that precedes a frame's payload: the Ethernet header, its tags, and PPPoE if that carries IP.
#[derive(Clone, Copy)]
pub(super) struct LinkLayer {
    pub len: usize,
    pub ethertype: u16,
}

impl LinkLayer {
    #[inline(always)]
    pub fn of_frame(frame: &[u8]) -> Self {
        match u16_before(frame, HEADER_LEN) {
            ethertype @ (IPV4 | IPV6) => Self { len: HEADER_LEN, ethertype },
            _ => Self::walk(frame),
        }
    }

    #[inline(never)]
    fn walk(frame: &[u8]) -> Self {
        let len = tagged_header_len(frame);
        let ethertype = u16_before(frame, len);
        let session = frame.get(len..).filter(|_| ethertype == PPPOE_SESSION);
        match session.and_then(pppoe::Header::ip_ethertype) {
            Some(ethertype) => Self { len: len + pppoe::Header::LEN, ethertype },
            None => Self { len, ethertype },
        }
    }
}

/// The offset of [`payload`] in `frame`.
#[inline]
pub(crate) fn header_len(frame: &[u8]) -> usize {
    LinkLayer::of_frame(frame).len
}

/// The type of [`payload`].
#[inline]
pub(crate) fn ethertype(frame: &[u8]) -> u16 {
    LinkLayer::of_frame(frame).ethertype
}

/// What follows the [link layer](LinkLayer) of `frame`; empty if the frame is too short.
#[inline]
pub(crate) fn payload(frame: &[u8]) -> &[u8] {
    frame.get(header_len(frame)..).unwrap_or_default()
}

#[inline]
pub(crate) fn payload_mut(frame: &mut [u8]) -> &mut [u8] {
    let start = header_len(frame);
    frame.get_mut(start..).unwrap_or_default()
}

/// A MAC address.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub(crate) const ZERO: Self = Self([0; 6]);
    pub(crate) const BROADCAST: Self = Self([0xff; 6]);
    /// A raw-IP link has no MACs. Inside the router, its frames have these for the port and for
    /// the far end.
    pub(crate) const RAW_IP_PORT: Self = Self([2, 0, 0, 0, 0xff, 1]);
    pub(crate) const RAW_IP_PEER: Self = Self([2, 0, 0, 0, 0xff, 2]);

    /// The address as a number, which an atomic can hold.
    #[inline]
    pub(crate) fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }

    /// The reverse of [`Self::to_bits`], with zero for no address.
    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        let [mac @ .., _, _] = bits.to_le_bytes();
        (bits != 0).then_some(Self(mac))
    }

    /// The address that an IPv6 multicast group maps to (RFC 2464, section 7).
    pub(crate) fn of_group(group: Ipv6Addr) -> Self {
        let [.., a, b, c, d] = group.octets();
        Self([0x33, 0x33, a, b, c, d])
    }

    /// The address that an IPv4 multicast group maps to (RFC 1112, section 6.4).
    pub(crate) fn of_ipv4_group(group: Ipv4Addr) -> Self {
        let [_, a, b, c] = group.octets();
        Self([1, 0, 0x5e, a & 0x7f, b, c])
    }

    /// Whether this is a multicast or the broadcast address.
    pub(crate) fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// Whether this is a unicast address, which an interface can have.
    pub(crate) fn is_individual(self) -> bool {
        !self.is_group() && self != Self::ZERO
    }

    /// The link-local address of an interface with this MAC (RFC 4291, appendix A).
    pub(crate) fn link_local(self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.0;
        [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let byte = |digits: &str| {
            let is_hex = digits.len() == 2 && digits.bytes().all(|c| c.is_ascii_hexdigit());
            u8::from_str_radix(digits, 16).ok().filter(|_| is_hex)
        };
        let bytes: Option<Vec<u8>> = text.trim().split([':', '-']).map(byte).collect();
        match bytes.and_then(|bytes| bytes.try_into().ok()).map(Self) {
            Some(mac) if mac.is_individual() => Ok(mac),
            Some(_) => Err(format!("`{text}` is a multicast or all-zero MAC address")),
            None => Err(format!("`{text}` is not a MAC address such as 02:00:00:00:00:01")),
        }
    }
}

crate::base::units::deserialize_from_str!(Mac);
