//! The traffic: 64-byte frames. The benchmarks of the stages use it too.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep,
    TcpHeader, TcpOptionElement,
};

pub const FRAME_LEN: usize = 64;
pub const FLOWS: u32 = 1024;
pub const TTL: u8 = 64;
/// The MACs of the router's two ports.
pub const PORT_MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
pub const FIELD_PROTOCOL: u8 = 253;

/// The contents of a field header.
#[derive(Clone, Copy)]
pub struct Field {
    pub kind: u8,
    pub value: f32,
}

/// CLTCP's field: a rate that is not set.
pub const RATE_FIELD: Field = Field { kind: 1, value: f32::INFINITY };
/// Where the flows come from, and where they go, in IPv4 and IPv6.
pub const SOURCES: [&str; 2] = ["198.18.128.0/17", "2001:db8:2::/48"];
pub const DESTINATIONS: [&str; 2] = ["198.19.0.0/16", "2001:db8:1::/48"];

/// The MAC of a neighbour on the link of `port`.
pub fn neighbor_mac(port: usize, neighbor: u8) -> [u8; 6] {
    [2, 0, 0, 1, port as u8, neighbor]
}

pub fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    V4,
    V6,
}

#[derive(Clone, Copy)]
pub struct Flow {
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
}

impl Flow {
    /// Flows differ, and the first 65,536 differ in their destinations.
    pub fn new(version: Version, index: u32) -> Self {
        let low = index as u16;
        let [high_byte, low_byte] = low.to_be_bytes();
        let addresses = match version {
            Version::V4 => [[198, 18, 128 | high_byte, low_byte], [198, 19, high_byte, low_byte]]
                .map(|octets| Ipv4Addr::from(octets).into()),
            Version::V6 => {
                [2, 1].map(|net| Ipv6Addr::new(0x2001, 0xdb8, net, low, 0, 0, 0, 1).into())
            }
        };
        Self { addresses, ports: [1024 + (index % 50_000) as u16, 9] }
    }

    pub fn reversed(mut self) -> Self {
        self.addresses.reverse();
        self.ports.reverse();
        self
    }

    /// The start of an ECN-capable frame that arrives on `port`.
    pub fn headers(&self, port: usize) -> PacketBuilderStep<IpHeaders> {
        let ip = match self.addresses {
            [IpAddr::V4(source), IpAddr::V4(destination)] => {
                let (source, destination) = (source.octets(), destination.octets());
                let (time_to_live, ecn) = (TTL, IpEcn::Ect0);
                let header =
                    Ipv4Header { source, destination, time_to_live, ecn, ..Default::default() };
                IpHeaders::Ipv4(header, Default::default())
            }
            [IpAddr::V6(source), IpAddr::V6(destination)] => {
                let (source, destination) = (source.octets(), destination.octets());
                let (hop_limit, traffic_class) = (TTL, IpEcn::Ect0.value());
                let header = Ipv6Header {
                    source,
                    destination,
                    hop_limit,
                    traffic_class,
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => unreachable!("a flow has one IP version"),
        };
        PacketBuilder::ethernet2(neighbor_mac(port, 0), PORT_MACS[port]).ip(ip)
    }

    pub fn udp(&self) -> Result<Vec<u8>> {
        self.udp_of_len(FRAME_LEN)
    }

    pub fn udp_of_len(&self, len: usize) -> Result<Vec<u8>> {
        let headers = self.headers(0).udp(self.ports[0], self.ports[1]);
        let (payload, mut frame) = (vec![0; len - headers.size(0)], Vec::new());
        headers.write(&mut frame, &payload)?;
        Ok(frame)
    }

    /// UDP behind a field header, with the `kind` and `value` that a sender starts with.
    pub fn with_field(&self, Field { kind, value }: Field) -> Result<Vec<u8>> {
        let (headers, mut frame) = (self.headers(0), Vec::new());
        let mut payload = vec![IpNumber::UDP.0, kind, 0, 0];
        payload.extend(value.to_be_bytes());
        let udp_len = FRAME_LEN - headers.size(payload.len());
        let udp = [self.ports[0], self.ports[1], udp_len as u16];
        payload.extend(udp.into_iter().flat_map(u16::to_be_bytes));
        payload.resize(FRAME_LEN - headers.size(0), 0);
        headers.write(&mut frame, IpNumber(FIELD_PROTOCOL), &payload)?;
        Ok(frame)
    }
}

/// The segments of a connection in each direction, from its SYN to its FIN.
const STEPS: u32 = 32;
/// The data that fill a frame.
const DATA: [u8; 10] = [0; 10];
/// Steering needs a window whose unit is no larger than a segment.
const WINDOW_SHIFT: u8 = 3;
pub const WINDOW: u16 = u16::MAX;

/// The first sequence number of the sender's segment in `step`.
fn sequence(step: u32) -> u32 {
    if step == 0 { 0 } else { 1 + (step - 1) * DATA.len() as u32 }
}

/// The segment of `flow` in `step` that arrives on `port`: the sender's on 0, its answer on 1.
pub fn segment(flow: Flow, step: u32, port: usize) -> Result<Vec<u8>> {
    let (is_syn, is_fin, receiver_next) = (step == 0, step == STEPS - 1, step.min(1));
    let (flow, own, acknowledged, data) = match port {
        0 => (flow, sequence(step), receiver_next, if is_syn { &[][..] } else { &DATA }),
        _ => (flow.reversed(), receiver_next, sequence(step + 1) + u32::from(is_fin), &[][..]),
    };
    let mut tcp = TcpHeader::new(flow.ports[0], flow.ports[1], own, WINDOW);
    (tcp.syn, tcp.fin, tcp.ack) = (is_syn, is_fin, !is_syn || port == 1);
    tcp.acknowledgment_number = acknowledged;
    if is_syn {
        use TcpOptionElement::{MaximumSegmentSize, Noop, WindowScale};
        tcp.set_options(&[MaximumSegmentSize(1460), Noop, WindowScale(WINDOW_SHIFT)])?;
    }
    let mut frame = Vec::new();
    flow.headers(port).tcp_header(tcp).write(&mut frame, data)?;
    Ok(frame)
}

/// What arrives on `port` of whole connections, which take turns. If both ports are read in step,
/// each answer comes half a turn after its segment.
pub fn connections(port: usize) -> impl Iterator<Item = Result<Vec<u8>>> {
    let (count, lag) = (FLOWS * STEPS, port as u32 * FLOWS / 2);
    let places = (0..count).map(move |place| (place + count - lag) % count);
    places.map(move |place| segment(Flow::new(Version::V4, place % FLOWS), place / FLOWS, port))
}
