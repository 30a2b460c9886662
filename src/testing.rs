//! Helpers for the unit tests and fuzz targets of every folder. Uses `base`, `wire` and `config`.
//!
//! Frames are built by `etherparse`, so that a mistake in `wire` cannot hide itself.

use std::net::IpAddr;

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, SlicedPacket,
};

use crate::{
    base::units::{Duration, Instant},
    config::{Config, Source},
    wire::ip::Ecn,
};

/// The source MAC of test frames.
pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];

/// The MAC that a router without devices gives the port with this index.
pub fn port_mac(port: usize) -> [u8; 6] {
    [2, 0, 0, 0, 0, port as u8 + 1]
}

/// Reads a configuration from `text`, and panics if it has an error.
pub fn config(text: &str) -> Config {
    Config::from_source(&Source::new("test.toml", text)).unwrap_or_else(|error| panic!("{error}"))
}

/// Makes a property test try the same cases in every run, unless `PROPTEST_RNG_SEED` is set.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};

    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Says that the calling test is skipped for lack of root. In CI, fails instead.
#[cfg(test)]
pub fn skip_without_root() -> anyhow::Result<()> {
    use std::io::Write;

    assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs root");
    Ok(writeln!(std::io::stderr(), "skipped {:?}: it needs root", std::thread::current().name())?)
}

/// The time `millis` milliseconds after the router's start.
pub fn at_millis(millis: u64) -> Instant {
    Instant::START + Duration::from_millis(millis)
}

/// The UDP port of the discard service (RFC 863), to which every [`Datagram`] goes.
const DISCARD_PORT: u16 = 9;

/// A UDP datagram to [`DISCARD_PORT`], in a frame for a router's first port.
#[derive(Clone, Copy)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub to_mac: [u8; 6],
    /// The UDP source port.
    pub port: u16,
    pub ttl: u8,
    pub dscp: u8,
    pub ecn: Ecn,
    pub dont_fragment: bool,
    /// The length of the frame.
    pub len: usize,
    /// Written at the start of the payload, so that a test can recognise the packet.
    pub number: u32,
}

impl Datagram {
    pub fn new(source: &str, destination: &str) -> Self {
        Self {
            source: source.parse().unwrap(),
            destination: destination.parse().unwrap(),
            to_mac: port_mac(0),
            port: 1000,
            ttl: 64,
            dscp: 0,
            ecn: Ecn::NotEct,
            dont_fragment: true,
            len: 100,
            number: 0,
        }
    }

    pub fn port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// The Ethernet and IP headers, for any transport.
    pub fn headers(&self) -> PacketBuilderStep<IpHeaders> {
        let ip = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let mut header = Ipv4Header::new(
                    0,
                    self.ttl,
                    IpNumber::UDP,
                    source.octets(),
                    destination.octets(),
                )
                .unwrap();
                (header.dscp, header.ecn) =
                    (self.dscp.try_into().unwrap(), (self.ecn as u8).try_into().unwrap());
                header.dont_fragment = self.dont_fragment;
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let header = Ipv6Header {
                    traffic_class: self.dscp << 2 | self.ecn as u8,
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("the addresses are of different versions"),
        };
        PacketBuilder::ethernet2(HOST_MAC, self.to_mac).ip(ip)
    }

    pub fn frame(&self) -> Vec<u8> {
        let builder = self.headers().udp(self.port, DISCARD_PORT);
        let mut payload = self.number.to_be_bytes().to_vec();
        payload.resize(self.len - builder.size(0), 0xa5);
        let mut frame = Vec::with_capacity(self.len);
        builder.write(&mut frame, &payload).unwrap();
        frame
    }
}

/// The source port and the number of the [`Datagram`] in `frame`.
pub fn port_and_number(frame: &[u8]) -> Option<(u16, u32)> {
    match SlicedPacket::from_ethernet(frame).ok()?.transport? {
        etherparse::TransportSlice::Udp(udp) if udp.destination_port() == DISCARD_PORT => {
            Some((udp.source_port(), u32::from_be_bytes(*udp.payload().first_chunk()?)))
        }
        _ => None,
    }
}
