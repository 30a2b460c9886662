//! What tells one flow's packets from another's.

use std::net::{IpAddr, Ipv4Addr};

use super::{
    View, ethernet, field,
    ip::{self, Packet, Part},
    ipv4, ipv6,
};

const DCCP: u8 = 33;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// The fields that classifiers and flow queues look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// Source and destination port. No fragment has them, not even the first, so that a
    /// datagram's fragments stay together.
    pub ports: Option<[u16; 2]>,
    pub traffic_class: u8,
    /// The kind of its field header, if one was looked for.
    pub field: Option<u8>,
}

/// What follows the IP headers of a packet in one piece, and its offset in the frame.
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

    /// The flow that answers this one.
    #[inline]
    pub fn reversed(self) -> Self {
        let ports = self.ports.map(|[source, destination]| [destination, source]);
        Self { source: self.destination, destination: self.source, ports, ..self }
    }

    /// The flow of `frame`. After a field header, which has the IP protocol number
    /// `field_protocol`, come the protocol and the ports that count.
    pub fn of_frame(frame: &[u8], field_protocol: Option<u8>) -> Self {
        Self::parse(frame, field_protocol).0
    }

    #[inline(never)]
    fn parse(frame: &[u8], field_protocol: Option<u8>) -> (Self, Transport<'_>) {
        let Some(Packet { envelope, part, header_len, payload }) = Packet::of_frame(frame) else {
            return (Self::UNKNOWN, Transport::default());
        };
        let ip::Envelope { source, destination, protocol, traffic_class, .. } = envelope;
        let flow = Self { source, destination, protocol, traffic_class, ..Self::UNKNOWN };
        let start = ethernet::header_len(frame) + header_len;
        match part {
            Part::Whole => {
                (flow.with_transport(payload, field_protocol), Transport { start, bytes: payload })
            }
            _ => (flow, Transport::default()),
        }
    }

    /// Calls `then` with what [`Self::of_frame`] returns. Each usual kind of packet gets its
    /// own copy of `then`, in which the flow stays in registers.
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
            && ip.is_plain_and_whole()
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

#[inline]
fn ports(protocol: u8, transport: &[u8]) -> Option<[u16; 2]> {
    match (protocol, transport) {
        (ip::TCP | ip::UDP | DCCP | SCTP | UDP_LITE, &[a, b, c, d, ..]) => {
            Some([u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])])
        }
        _ => None,
    }
}

/// A keyed hash of addresses and flows. Without the key, nobody can aim at one bucket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hasher([u64; 2]);

impl Hasher {
    pub fn new(key: [u64; 2]) -> Self {
        Self(key)
    }

    /// The hash of the five-tuple.
    #[inline]
    pub fn flow(self, flow: &Flow) -> u64 {
        let [source, destination] = flow.ports.unwrap_or_default().map(u64::from);
        let transport = u64::from(flow.protocol) << 32 | source << 16 | destination;
        self.address(flow.destination, self.address(flow.source, transport))
    }

    /// The hash of `address` together with `context`.
    #[inline]
    pub fn address(self, address: IpAddr, context: u64) -> u64 {
        match address {
            IpAddr::V4(address) => self.mix(address.to_bits().into(), context),
            IpAddr::V6(address) => {
                let bits = address.to_bits();
                self.mix(bits as u64, self.mix((bits >> 64) as u64, context))
            }
        }
    }

    /// Folds the two halves of a wide product.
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
            assert_eq!((flow.protocol, flow.ports), (ip::UDP, Some([4242, 9])));
        }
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
