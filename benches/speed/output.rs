//! The frames that Lotka sends in a measured set-up, read back with an independent parser.

use std::{collections::VecDeque, fs, net::IpAddr, path::PathBuf, thread, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use etherparse::{IpEcn, NetSlice, SlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;

use crate::{
    bench::Bench,
    capture::NULL,
    frames::{FRAME_LEN, PORT_MACS, TTL, neighbor_mac},
    router::{Lotka, Setup},
};

/// How many frames are checked: the last, which left after the set-up had settled.
const CHECKED: usize = 50_000;
const PCAP_RECORD_HEADER: usize = 16;

/// A frame that has passed the checks that hold for all.
pub struct Frame {
    pub to: [u8; 6],
    pub destination: IpAddr,
    pub is_marked: bool,
    /// What follows the IP header.
    pub payload: Vec<u8>,
}

/// The file to which a port writes what it sends.
pub struct Recording {
    path: PathBuf,
    port: usize,
    /// The length of its frames.
    pub frame_len: usize,
}

impl Recording {
    /// Makes `port` of `setup` write a file where it would discard.
    pub fn attach(bench: &Bench, setup: &mut Setup, port: usize) -> Self {
        let path = bench.path(&format!("output{port}.pcap"));
        let device = setup.devices[port].replace(NULL, "net_pcap1");
        setup.devices[port] = format!("{device},tx_pcap={}", path.display());
        Self { path, port, frame_len: FRAME_LEN }
    }

    /// Lets `lotka` write enough, and stops it.
    pub fn finish(&self, mut lotka: Lotka) -> Result<()> {
        let size = || anyhow::Ok(fs::metadata(&self.path)?.len());
        thread::sleep(Duration::from_millis(100));
        // Several times what is checked, so that the uneven backlog of the start has left.
        let enough = size()? + (5 * (PCAP_RECORD_HEADER + self.frame_len) * CHECKED) as u64;
        lotka_lab::wait_for("output", || Ok((size()? >= enough).then_some(())))?;
        lotka.router.stop()
    }

    /// The last frames, which must have the port's MAC, right checksums, and the TTL of `hops`.
    pub fn frames(&self, hops: u8) -> Result<Vec<Frame>> {
        self.frames_from(PORT_MACS[self.port], hops)
    }

    /// The same for frames whose `source` is another MAC.
    pub fn frames_from(&self, source: [u8; 6], hops: u8) -> Result<Vec<Frame>> {
        let (mut pcap, mut last) = (PcapReader::new(fs::File::open(&self.path)?)?, VecDeque::new());
        while let Some(packet) = pcap.next_packet() {
            last.push_back(packet?.data().to_vec());
            if last.len() > CHECKED {
                last.pop_front();
            }
        }
        fs::remove_file(&self.path)?;
        ensure!(last.len() == CHECKED, "only {} frames were sent", last.len());
        let check = |frame: &Vec<u8>| {
            check(frame, source, TTL - hops).with_context(|| format!("{frame:02x?}"))
        };
        last.iter().map(check).collect()
    }

    /// The same, where all must go to the port's first neighbour.
    pub fn frames_to_gateway(&self, hops: u8) -> Result<Vec<Frame>> {
        let (frames, gateway) = (self.frames(hops)?, neighbor_mac(self.port, 0));
        ensure!(frames.iter().all(|frame| frame.to == gateway), "a frame is not for the gateway");
        Ok(frames)
    }
}

/// Runs `setup` with its output recorded, and with `prepare` done to it first.
pub fn record(
    bench: &Bench,
    setup: &Setup,
    prepare: impl FnOnce(&Lotka) -> Result<()>,
) -> Result<Recording> {
    let mut setup = setup.clone();
    let recording = Recording::attach(bench, &mut setup, 1);
    let lotka = setup.start(bench)?;
    prepare(&lotka)?;
    recording.finish(lotka)?;
    Ok(recording)
}

fn check(frame: &[u8], from: [u8; 6], ttl: u8) -> Result<Frame> {
    let packet = SlicedPacket::from_ethernet(frame)?;
    ensure!(frame[6..12] == from, "the source MAC is wrong");
    let (hops_left, ecn, destination, payload, is_intact) = match &packet.net {
        Some(NetSlice::Ipv4(ip)) => {
            let header = ip.header().to_header();
            let is_intact = match &packet.transport {
                Some(TransportSlice::Udp(udp)) => {
                    udp.to_header().calc_checksum_ipv4(&header, udp.payload())? == udp.checksum()
                }
                Some(TransportSlice::Tcp(tcp)) => {
                    tcp.calc_checksum_ipv4(header.source, header.destination)? == tcp.checksum()
                }
                _ => true,
            } && header.calc_header_checksum() == header.header_checksum;
            (header.time_to_live, header.ecn, header.destination.into(), ip.payload(), is_intact)
        }
        Some(NetSlice::Ipv6(ip)) => {
            let header = ip.header().to_header();
            let Some(TransportSlice::Udp(udp)) = &packet.transport else { bail!("it is not UDP") };
            let sum = udp.to_header().calc_checksum_ipv6(&header, udp.payload())?;
            let destination = header.destination.into();
            (header.hop_limit, header.ecn(), destination, ip.payload(), sum == udp.checksum())
        }
        _ => bail!("it is not IP"),
    };
    ensure!(is_intact, "a checksum is wrong");
    ensure!(hops_left == ttl, "the TTL is {hops_left}, not {ttl}");
    let is_marked = ecn == IpEcn::CongestionExperienced;
    ensure!(is_marked || ecn == IpEcn::Ect0, "the ECN field is {ecn:?}");
    Ok(Frame {
        to: frame[..6].try_into()?,
        destination,
        is_marked,
        payload: payload.payload.into(),
    })
}
