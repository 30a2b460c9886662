//! IPv6 (RFC 8200).

use std::net::Ipv6Addr;

use zerocopy::network_endian::{U16, U32};

use super::{View, header};

/// The smallest MTU of a link that carries IPv6.
pub(crate) const MIN_MTU: usize = 1280;

header! {
    pub(crate) struct Header {
        /// Version, traffic class and flow label.
        pub first_word: U32,
        pub payload_len: U16,
        pub next_header: u8,
        pub hop_limit: u8,
        pub source: [u8; 16],
        pub destination: [u8; 16],
    }
}

impl Header {
    /// The header of `packet`, if its version is right and its payload is all there.
    #[inline]
    pub fn checked(packet: &[u8]) -> Option<&Self> {
        let (header, payload) = Self::split(packet)?;
        let is_whole = usize::from(header.payload_len) <= payload.len();
        (header.version() == 6 && is_whole).then_some(header)
    }

    #[inline]
    pub fn version(&self) -> u32 {
        self.first_word.get() >> 28
    }

    #[inline]
    pub fn total_len(&self) -> usize {
        Self::LEN + usize::from(self.payload_len)
    }

    pub fn source(&self) -> Ipv6Addr {
        self.source.into()
    }

    pub fn destination(&self) -> Ipv6Addr {
        self.destination.into()
    }

    /// Whether a packet from this source may leave its link: it is not `::`, `::1`, multicast or
    /// link-local (RFC 4291, sections 2.5 and 2.7).
    #[inline]
    pub fn has_routable_source(&self) -> bool {
        let source = self.source();
        // The first byte nearly always decides.
        (0x01..0xfe).contains(&self.source[0])
            || source.to_bits() > 1 && !source.is_multicast() && !source.is_unicast_link_local()
    }

    #[inline]
    pub fn traffic_class(&self) -> u8 {
        (self.first_word.get() >> 20) as u8
    }

    #[inline]
    pub fn set_traffic_class(&mut self, traffic_class: u8) {
        let others = self.first_word.get() & !(0xff << 20);
        self.first_word.set(others | u32::from(traffic_class) << 20);
    }
}
