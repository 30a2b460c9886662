//! The traffic: 64-byte frames, and the ports that replay them.

use std::{
    fs::File,
    io::BufWriter,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
    time::Duration,
};

use anyhow::Result;
use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep,
};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::bench::Bench;

pub const FRAME_LEN: usize = 64;
pub const FLOWS: u32 = 1024;
pub const TTL: u8 = 64;
/// The MACs of the router's two ports.
pub const PORT_MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
pub const FIELD_PROTOCOL: u8 = 253;
/// Where the flows come from, and where they go, in IPv4 and IPv6.
pub const SOURCES: [&str; 2] = ["198.18.128.0/17", "2001:db8:2::/48"];
pub const DESTINATIONS: [&str; 2] = ["198.19.0.0/16", "2001:db8:1::/48"];
/// A port that receives nothing and discards what it is given.
pub const NULL: &str = "net_null1,no-rx=1";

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
        let headers = self.headers(0).udp(self.ports[0], self.ports[1]);
        let (payload, mut frame) = (vec![0; FRAME_LEN - headers.size(0)], Vec::new());
        headers.write(&mut frame, &payload)?;
        Ok(frame)
    }

    /// UDP behind CLTCP's field header, whose rate is not set.
    pub fn cltcp(&self) -> Result<Vec<u8>> {
        let (headers, mut frame) = (self.headers(0), Vec::new());
        let mut payload = vec![IpNumber::UDP.0, 1, 0, 0];
        payload.extend(f32::INFINITY.to_be_bytes());
        let udp_len = FRAME_LEN - headers.size(payload.len());
        let udp = [self.ports[0], self.ports[1], udp_len as u16];
        payload.extend(udp.into_iter().flat_map(u16::to_be_bytes));
        payload.resize(FRAME_LEN - headers.size(0), 0);
        headers.write(&mut frame, IpNumber(FIELD_PROTOCOL), &payload)?;
        Ok(frame)
    }
}

/// A pcap file.
#[derive(Clone)]
pub struct Capture {
    path: PathBuf,
    frames: usize,
}

impl Capture {
    /// Writes `frames`, with the link's padding, unless the run has a capture of this name.
    pub fn new(
        bench: &Bench,
        name: &str,
        frames: impl Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<Self> {
        bench.once(&format!("{name}.pcap"), || {
            let mut capture = Self { path: bench.path(&format!("{name}.pcap")), frames: 0 };
            let mut pcap = PcapWriter::new(BufWriter::new(File::create(&capture.path)?))?;
            for frame in frames {
                let mut frame = frame?;
                frame.resize(FRAME_LEN, 0);
                pcap.write_packet(&PcapPacket::new(Duration::ZERO, FRAME_LEN as u32, frame)?)?;
                capture.frames += 1;
            }
            pcap.flush()?;
            Ok(capture)
        })
    }

    /// One UDP frame of each of the usual flows.
    pub fn plain(bench: &Bench, version: Version) -> Result<Self> {
        let frames = (0..FLOWS).map(|index| Flow::new(version, index).udp());
        Self::new(bench, &format!("{version:?}"), frames)
    }

    fn device(&self, port: usize, queues: usize) -> String {
        let queue = format!(",rx_pcap={}", self.path.display());
        format!("net_pcap{port}{},infinite_rx=1", queue.repeat(queues))
    }

    /// Ports that replay this for ever, on each of `queues`, and discard the output.
    pub fn replayed(&self, queues: usize) -> Ports {
        Ports { devices: [self.device(0, queues), NULL.into()], held: queues * self.frames }
    }

    /// Ports that replay this and `answers`, and both discard their output.
    pub fn answered_by(&self, answers: &Self) -> Ports {
        let devices = [self.device(0, 1), answers.device(1, 1)];
        Ports { devices, held: self.frames + answers.frames }
    }
}

/// What a router runs on.
#[derive(Clone)]
pub struct Ports {
    /// DPDK's device arguments.
    pub devices: [String; 2],
    /// The buffers that the devices keep for themselves: one for each frame that they replay.
    pub held: usize,
}
