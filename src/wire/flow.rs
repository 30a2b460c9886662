//! What tells one flow's packets from another's.

use std::net::{IpAddr, Ipv4Addr};

use super::{
    View, field,
    ip::{self, Packet, Part},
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
    /// The kind of its field header, once [`Self::behind_field`] has found one.
    pub field: Option<u8>,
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

    #[inline]
    pub fn of_frame(frame: &[u8]) -> Self {
        let Some(Packet { envelope, part, payload, .. }) = Packet::of_frame(frame) else {
            return Self::UNKNOWN;
        };
        let ip::Envelope { source, destination, protocol, traffic_class, .. } = envelope;
        let ports = if part == Part::Whole { ports(protocol, payload) } else { None };
        Self { source, destination, protocol, ports, traffic_class, field: None }
    }

    /// This flow with the protocol and ports that follow the field header in `frame`.
    pub fn behind_field(&self, frame: &[u8]) -> Option<Self> {
        let packet = Packet::of_frame(frame).filter(|packet| packet.part == Part::Whole)?;
        let (&field::Header { next_header: protocol, kind, .. }, transport) =
            field::Header::split(packet.payload)?;
        Some(Self { protocol, ports: ports(protocol, transport), field: Some(kind), ..*self })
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
            let flow = Flow::of_frame(&Datagram::new(from, to).port(4242).frame());
            assert_eq!((flow.protocol, flow.ports), (ip::UDP, Some([4242, 9])));
        }
    }

    #[test]
    fn the_fragments_of_a_datagram_are_one_flow() {
        let flows = [0x2000_u16, 0x2010, 0x0020].map(|fragment| {
            let mut frame = Datagram::new("198.18.0.2", "198.18.1.2").port(fragment).frame();
            frame[20..22].copy_from_slice(&fragment.to_be_bytes());
            Flow::of_frame(&frame)
        });
        assert_eq!(flows, [flows[0]; 3]);
        assert_eq!(flows[0].ports, None);
    }
}
