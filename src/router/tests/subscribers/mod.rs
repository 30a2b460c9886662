//! `[subscribers]` on a bridge and on a router.

mod circuit;
mod reload;
mod sharing;
mod traffic;

use std::{collections::HashMap, net::Ipv4Addr};

use super::*;
use crate::{
    base::{io::BURST, stats::SubscriberStats, units::Duration},
    testing::{Datagram, at_millis, port_and_number},
    wire::ip::Ecn,
};

/// A host of no subscriber.
const SERVER: &str = "198.19.0.9";
const HEADING: &str = "Circuit ID,Parent Node,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n";

/// The two files, in a folder of their own.
pub(super) struct Files(tempfile::TempDir);

impl Files {
    /// `rows` stand under [`HEADING`].
    pub fn new(network: &str, rows: &str) -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        std::fs::write(files.0.path().join("network.json"), network).unwrap();
        std::fs::write(files.0.path().join("devices.csv"), format!("{HEADING}{rows}")).unwrap();
        files
    }

    /// The table that names them, with more `keys`.
    pub fn table(&self, keys: &str) -> String {
        let folder = self.0.path().display();
        format!(
            "[subscribers]\ndevices = '{folder}/devices.csv'\nnetwork = '{folder}/network.json'\n{keys}"
        )
    }

    fn bridge(&self, keys: &str) -> String {
        bridged(&self.table(keys))
    }
}

/// An entry of network.json, with the same rate each way.
pub(super) fn node(name: &str, mbps: f64, children: &str) -> String {
    format!(
        r#""{name}": {{"downloadBandwidthMbps": {mbps}, "uploadBandwidthMbps": {mbps}, "children": {{{children}}}}}"#
    )
}

/// The address of the circuit with this number.
fn address(circuit: usize) -> String {
    Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 0).to_bits() + circuit as u32).to_string()
}

/// The row of the circuit with this number, with the same rates each way.
fn row(circuit: usize, parent: &str, min: f64, max: f64) -> String {
    format!("{circuit},{parent},{},,{min},{min},{max},{max}\n", address(circuit))
}

fn download(circuit: usize) -> Datagram {
    Datagram { len: 1514, to_mac: port_mac(WAN), ..Datagram::new(SERVER, &address(circuit)) }
}

fn upload(circuit: usize) -> Datagram {
    Datagram { len: 1514, ..Datagram::new(&address(circuit), SERVER) }
}

impl Rig {
    pub(super) fn subscribers(&self) -> SubscriberStats {
        self.stats().subscribers.unwrap()
    }
}

/// Senders that always have a few packets in a bridge: what leaves it arrives again. They can take
/// CE marks, so CoDel drops none.
struct Greedy {
    rig: Rig,
    wire: Wire,
    turn: usize,
}

#[derive(Default)]
struct Wire {
    /// By the port on which they arrive.
    returning: [Vec<HeapBuffer>; 2],
    /// By sender.
    bytes: Vec<u64>,
}

impl Io for Wire {
    type Buffer = HeapBuffer;

    fn allocate(&mut self, _: usize) -> Option<HeapBuffer> {
        None
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<HeapBuffer>) {
        for frame in frames.drain(..) {
            let (_, sender) = port_and_number(frame.frame()).unwrap();
            self.bytes[sender as usize] += frame.frame().len() as u64;
            self.returning[1 - port].push(frame);
        }
    }
}

impl Greedy {
    fn new(config: &str, workers: usize) -> Self {
        Self { rig: Rig::with_workers(config, workers), wire: Wire::default(), turn: 0 }
    }

    /// Adds a sender that keeps so many `packets` like `datagram` in the bridge.
    fn add(&mut self, datagram: Datagram, packets: usize) {
        let number = self.wire.bytes.len() as u32;
        let frame = Datagram { number, ecn: Ecn::Ect0, ..datagram }.frame();
        let port = if datagram.to_mac == port_mac(WAN) { WAN } else { LAN };
        self.wire.returning[port].extend((0..packets).map(|_| HeapBuffer::from(&frame[..])));
        self.wire.bytes.push(0);
    }

    /// Each sender's Mbit/s in the next `millis`.
    fn run(&mut self, millis: u64) -> Vec<f64> {
        let (Self { rig, wire, turn }, mut burst) = (self, Vec::new());
        let end = rig.now + Duration::from_millis(millis);
        wire.bytes.fill(0);
        while rig.now < end {
            for port in [LAN, WAN] {
                let rest = wire.returning[port].len().saturating_sub(BURST);
                burst.extend(wire.returning[port].drain(rest..));
                *turn = (*turn + 1) % rig.workers.len();
                rig.workers[*turn].receive(port, &mut burst, wire, rig.now);
            }
            *turn += 1;
            // The second round finds what the first handed off.
            let mut poll_all = || rig.workers.iter_mut().map(|it| it.poll(wire, rig.now)).min();
            let due = poll_all().and(poll_all()).unwrap();
            if wire.returning.iter().all(Vec::is_empty) {
                rig.now = rig.now.max(due.min(end));
            }
        }
        wire.bytes.iter().map(|&bytes| bytes as f64 * 8e-3 / millis as f64).collect()
    }
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let is_near = |(found, expected): (&f64, &f64)| (found / expected - 1.0).abs() <= tolerance;
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_near),
        "{found:?} is not {expected:?}"
    );
}
