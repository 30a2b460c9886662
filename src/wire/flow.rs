//! Finds the flow of a packet, which is its addresses, protocol and ports, and hashes it.

use std::net::{IpAddr, Ipv4Addr};

use super::{
    View, ethernet, field,
    ip::{self, Fragmentation, Packet},
    ipv4, ipv6,
};

const DCCP: u8 = 33;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// The ports of a transport header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports {
    pub source: u16,
    pub destination: u16,
}

/// The fields that classifiers and flow queues look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// `None` for a protocol without ports, and for every fragment. Even the first fragment has
    /// none, so that all fragments of a datagram are one flow and stay in order.
    pub ports: Option<Ports>,
    pub traffic_class: u8,
    /// The kind of the packet's field header, if it has one and the caller asked for it.
    pub field: Option<u8>,
}

/// What follows the IP headers, and its offset in the frame. It is empty for a fragment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Transport<'a> {
    pub start: usize,
    pub bytes: &'a [u8],
}

impl Flow {
    /// Stands for frames that carry no IP packet.
    const UNKNOWN: Self = Self {
        source: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        destination: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        protocol: 0,
        ports: None,
        traffic_class: 0,
        field: None,
    };

    /// The flow in the opposite direction.
    #[inline]
    pub fn reversed(self) -> Self {
        let ports =
            self.ports.map(|ports| Ports { source: ports.destination, destination: ports.source });
        Self { source: self.destination, destination: self.source, ports, ..self }
    }

    /// The flow of `frame`. A packet of the IP protocol `field_protocol` is taken to have a field
    /// header, and its flow has the protocol and ports that follow that header.
    pub fn of_frame(frame: &[u8], field_protocol: Option<u8>) -> Self {
        Self::parse(frame, field_protocol).0
    }

    #[inline(never)]
    fn parse(frame: &[u8], field_protocol: Option<u8>) -> (Self, Transport<'_>) {
        let Some(Packet { ip_fields, fragmentation, header_len, payload }) =
            Packet::of_frame(frame)
        else {
            return (Self::UNKNOWN, Transport::default());
        };
        let ip::IpFields { source, destination, protocol, traffic_class, .. } = ip_fields;
        let flow = Self { source, destination, protocol, traffic_class, ..Self::UNKNOWN };
        let start = ethernet::header_len(frame) + header_len;
        match fragmentation {
            Fragmentation::Whole => {
                (flow.with_transport(payload, field_protocol), Transport { start, bytes: payload })
            }
            _ => (flow, Transport::default()),
        }
    }

    /// Calls `then` with the flow of `frame` and its transport bytes.
    ///
    /// This is [`Self::of_frame`] for the fast path. `then` is inlined once for plain IPv4 and once
    /// for plain IPv6, so the flow stays in registers instead of being built in memory.
    #[inline(always)]
    pub fn read<'a, T>(
        frame: &'a [u8],
        field_protocol: Option<u8>,
        then: impl FnOnce(&Self, Transport<'a>) -> T,
    ) -> T {
        let flow = |source, destination, protocol, traffic_class, transport| {
            Self { source, destination, protocol, traffic_class, ..Self::UNKNOWN }
                .with_transport(transport, field_protocol)
        };
        let untagged = |ethertype| {
            ethernet::Header::split(frame).filter(|(link, _)| link.ethertype == ethertype)
        };
        if let Some((_, packet)) = untagged(ethernet::IPV4)
            && let Some((ip, _)) = ipv4::Header::split(packet)
            && ip.is_unfragmented_without_options()
            && let Some(bytes) = packet.get(ipv4::Header::LEN..ip.total_len.into())
        {
            let flow = flow(
                ip.source().into(),
                ip.destination().into(),
                ip.protocol,
                ip.traffic_class,
                bytes,
            );
            then(&flow, Transport { start: ethernet::HEADER_LEN + ipv4::Header::LEN, bytes })
        } else if let Some((_, packet)) = untagged(ethernet::IPV6)
            && let Some((ip, rest)) = ipv6::Header::split(packet)
            && ip.version() == 6
            && !ip::is_extension(ip.next_header)
            && let Some(bytes) = rest.get(..ip.payload_len.into())
        {
            let flow = flow(
                ip.source().into(),
                ip.destination().into(),
                ip.next_header,
                ip.traffic_class(),
                bytes,
            );
            then(&flow, Transport { start: ethernet::HEADER_LEN + ipv6::Header::LEN, bytes })
        } else {
            let (flow, transport) = Self::parse(frame, field_protocol);
            then(&flow, transport)
        }
    }

    #[inline(always)]
    fn with_transport(self, transport: &[u8], field_protocol: Option<u8>) -> Self {
        match field::Header::split(transport).filter(|_| field_protocol == Some(self.protocol)) {
            Some((&field::Header { next_header: protocol, kind, .. }, transport)) => {
                Self { protocol, ports: ports(protocol, transport), field: Some(kind), ..self }
            }
            None => Self { ports: ports(self.protocol, transport), ..self },
        }
    }
}

/// The field header of the packet in `frame`, if the packet is of the IP protocol `protocol` and is
/// not a fragment.
#[inline(always)]
pub(crate) fn field_header_mut(frame: &mut [u8], protocol: u8) -> Option<&mut field::Header> {
    let start = Flow::read(frame, None, |flow, Transport { start, bytes }| {
        (flow.protocol == protocol && bytes.len() >= field::Header::LEN).then_some(start)
    })?;
    Some(field::Header::split_mut(frame.get_mut(start..)?)?.0)
}

#[inline]
fn ports(protocol: u8, transport: &[u8]) -> Option<Ports> {
    match (protocol, transport) {
        (ip::TCP | ip::UDP | DCCP | SCTP | UDP_LITE, &[a, b, c, d, ..]) => Some(Ports {
            source: u16::from_be_bytes([a, b]),
            destination: u16::from_be_bytes([c, d]),
        }),
        _ => None,
    }
}

/// A flow's hash, and the few header fields by which most pipelines classify. It is cheaper to get
/// than a whole [`Flow`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Digest {
    pub hash: u64,
    pub protocol: u8,
    pub traffic_class: u8,
    /// The kind of the packet's field header, or zero if it has none.
    pub field: u8,
}

/// A keyed hash of addresses and flows. An attacker who does not know the key cannot choose flows
/// that fall into one bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hasher([u64; 2]);

impl Hasher {
    pub fn new(key: [u64; 2]) -> Self {
        Self(key)
    }

    /// The hash of the five-tuple.
    #[inline(always)]
    pub fn flow(self, flow: &Flow) -> u64 {
        let Ports { source, destination } = flow.ports.unwrap_or_default();
        let ([a, b], [c, d]) = (source.to_be_bytes(), destination.to_be_bytes());
        self.five_tuple(flow.source, flow.destination, flow.protocol, [a, b, c, d])
    }

    #[inline(always)]
    fn five_tuple(self, source: IpAddr, destination: IpAddr, protocol: u8, ports: [u8; 4]) -> u64 {
        let transport = u64::from(protocol) << 32 | u64::from(u32::from_le_bytes(ports));
        self.address(destination, self.address(source, transport))
    }

    /// The hash of `address` together with `context`.
    #[inline(always)]
    pub fn address(self, address: IpAddr, context: u64) -> u64 {
        match address {
            IpAddr::V4(address) => self.mix(u32::from_le_bytes(address.octets()).into(), context),
            IpAddr::V6(address) => {
                let bits = u128::from_le_bytes(address.octets());
                self.mix(bits as u64, self.mix((bits >> 64) as u64, context))
            }
        }
    }

    /// Calls `then` with the [`Digest`] of the common case, which is untagged TCP or UDP without IP
    /// options. For anything else this returns `None`, and the caller uses [`Self::digest`]. The IP
    /// length is not read, so `frame` must have no padding.
    ///
    /// As in [`Flow::read`], `then` is inlined for each case, so the digest stays in registers.
    #[inline(always)]
    pub fn fast_digest<T>(
        self,
        frame: &[u8],
        field_protocol: Option<u8>,
        then: impl Fn(Digest) -> Option<T>,
    ) -> Option<T> {
        let (link, packet) = ethernet::Header::split(frame)?;
        if link.ethertype == ethernet::IPV4 {
            let (ip, rest) = ipv4::Header::split(packet)
                .filter(|(ip, _)| ip.is_unfragmented_without_options())?;
            let addresses = [ip.source().into(), ip.destination().into()];
            let fields = (ip.protocol, ip.traffic_class);
            self.digest_transport(addresses, fields, rest, field_protocol, then)
        } else {
            let (ip, rest) = ipv6::Header::split(packet)
                .filter(|(ip, _)| link.ethertype == ethernet::IPV6 && ip.version() == 6)?;
            let addresses = [ip.source().into(), ip.destination().into()];
            let fields = (ip.next_header, ip.traffic_class());
            self.digest_transport(addresses, fields, rest, field_protocol, then)
        }
    }

    /// Reads TCP or UDP, with or without a field header before it. Any other protocol gives `None`.
    #[inline(always)]
    fn digest_transport<T>(
        self,
        [source, destination]: [IpAddr; 2],
        (protocol, traffic_class): (u8, u8),
        transport: &[u8],
        field_protocol: Option<u8>,
        then: impl Fn(Digest) -> Option<T>,
    ) -> Option<T> {
        let is_tcp_or_udp = |protocol| (protocol == ip::TCP) | (protocol == ip::UDP);
        if is_tcp_or_udp(protocol) {
            let hash = self.five_tuple(source, destination, protocol, *transport.first_chunk()?);
            return then(Digest { hash, protocol, traffic_class, field: 0 });
        }
        let (header, rest) = field::Header::split(transport).filter(|(header, _)| {
            field_protocol == Some(protocol) && is_tcp_or_udp(header.next_header)
        })?;
        let hash = self.five_tuple(source, destination, header.next_header, *rest.first_chunk()?);
        then(Digest { hash, protocol: header.next_header, traffic_class, field: header.kind })
    }

    pub fn digest(self, flow: &Flow) -> Digest {
        let Flow { protocol, traffic_class, field, .. } = *flow;
        Digest { hash: self.flow(flow), protocol, traffic_class, field: field.unwrap_or(0) }
    }

    /// Hashes two words: it multiplies them, each XORed with half of the key, and XORs the two
    /// halves of the 128-bit product.
    #[inline]
    pub fn mix(self, a: u64, b: u64) -> u64 {
        let product = u128::from(a ^ self.0[0]) * u128::from(b ^ self.0[1]);
        product as u64 ^ (product >> 64) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Datagram;

    #[test]
    fn ports_are_found_in_both_ip_versions() {
        for (from, to) in [("198.18.0.2", "198.18.1.2"), ("2001:db8::2", "2001:db8:1::2")] {
            let flow = Flow::of_frame(&Datagram::new(from, to).port(4242).frame(), None);
            assert_eq!(
                (flow.protocol, flow.ports),
                (ip::UDP, Some(Ports { source: 4242, destination: 9 }))
            );
        }
    }

    #[test]
    fn the_shortcuts_agree_with_the_full_parser() {
        let (hasher, mut rng, mut taken) =
            (Hasher::new([3 << 60 | 5, 7 << 50 | 9]), fastrand::Rng::with_seed(1), 0);
        for round in 0..20_000 {
            let (from, to) =
                [("198.18.0.2", "198.18.1.2"), ("2001:db8::2", "2001:db8:1::2")][round % 2];
            let (mut frame, mut payload) = (Vec::new(), vec![0; rng.usize(..20)]);
            payload.fill_with(|| rng.choice([0, 1, 6, 17, 200]).unwrap());
            let protocol = rng.choice([1, 6, 17, 33, 44, 60, 253]).unwrap();
            let headers = Datagram { dscp: rng.u8(..64), ..Datagram::new(from, to) }.headers();
            headers.write(&mut frame, protocol.into(), &payload).unwrap();

            let field_protocol = rng.bool().then_some(253);
            let flow = Flow::of_frame(&frame, field_protocol);
            assert_eq!(Flow::read(&frame, field_protocol, |flow, _| *flow), flow);
            if let Some(digest) = hasher.fast_digest(&frame, field_protocol, Some) {
                assert_eq!(digest, hasher.digest(&flow));
                taken += 1;
            }
        }
        assert!(taken > 4000, "{taken}");
    }

    #[test]
    fn the_fragments_of_a_datagram_are_one_flow() {
        let flows = [0x2000_u16, 0x2010, 0x0020].map(|fragment| {
            let mut frame = Datagram::new("198.18.0.2", "198.18.1.2").port(fragment).frame();
            frame[20..22].copy_from_slice(&fragment.to_be_bytes());
            Flow::of_frame(&frame, None)
        });
        assert_eq!(flows, [flows[0]; 3]);
        assert_eq!(flows[0].ports, None);
    }
}
