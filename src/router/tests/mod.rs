//! The router's behaviour from outside, on a virtual clock.

mod allocation;
mod bridge;
mod cut_through;
mod fast_path;
mod floods;
mod forwarding;
mod framing;
mod ingress;
mod loops;
mod neighbors;
mod overload;
mod pair;
mod per_worker;
mod raw_ip;
mod reload;
mod robustness;
mod routes;
mod steering;
mod subscribers;
mod twins;
mod vlans;

use super::*;
use crate::{
    base::{
        io::HeapBuffer,
        stats::{DropReason, Stats},
        units::Rate,
    },
    testing::{self, port_mac},
    wire::ethernet::Mac,
};

const LAN: usize = 0;
const WAN: usize = 1;
const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 2, 2];

/// Two ports, with `wan_keys` added to the second. A host on the first and a default gateway on
/// the second are static neighbours.
fn two_ports(wan_keys: &str) -> String {
    format!(
        "route = [{{ prefix = '0.0.0.0/0', via = '198.18.1.2' }},
                  {{ prefix = '2000::/3', via = '2001:db8:1::2' }}]
        neighbor = [{{ address = '198.18.0.2', mac = '02:00:00:00:01:01' }},
                    {{ address = '2001:db8::2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.1.2', mac = '02:00:00:00:02:02' }},
                    {{ address = '2001:db8:1::2', mac = '02:00:00:00:02:02' }}]
        [[port]]
        name = 'lan'
        device = 'tap:lan'
        addresses = ['198.18.0.1/24', '2001:db8::1/64']
        [[port]]
        name = 'wan'
        device = 'tap:wan'
        addresses = ['198.18.1.1/24', '2001:db8:1::1/64']
        {wan_keys}"
    )
}

/// The same two ports as a bridge.
fn bridged(wan_keys: &str) -> String {
    format!(
        "bridge = [{{ ports = ['lan', 'wan'] }}]
        [[port]]\nname = 'lan'\ndevice = 'tap:lan'
        [[port]]\nname = 'wan'\ndevice = 'tap:wan'\n{wan_keys}"
    )
}

/// A host on the first port, and a destination beyond the gateway, in each IP version.
const ENDS: [(&str, &str); 2] = [("198.18.0.2", "198.19.0.9"), ("2001:db8::2", "2001:db8:9::9")];

struct Devices {
    sent: Vec<(usize, Vec<u8>)>,
    /// The most frames that one transmit call takes.
    accepts: usize,
}

impl Io for Devices {
    type Buffer = HeapBuffer;

    fn allocate(&mut self, len: usize) -> Option<HeapBuffer> {
        // Not zeros: a recycled buffer holds old bytes.
        Some(vec![0xee; len][..].into())
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<HeapBuffer>) {
        let accepted = frames.drain(..self.accepts.min(frames.len()));
        self.sent.extend(accepted.map(|frame| (port, frame.frame().to_vec())));
    }
}

/// A router's workers, taking turns.
struct Rig {
    planner: Planner<HeapBuffer>,
    workers: Vec<Router<HeapBuffer>>,
    devices: Devices,
    now: Instant,
}

impl Rig {
    fn new(config: &str) -> Self {
        Self::with_workers(config, 1)
    }

    fn with_workers(config: &str, workers: usize) -> Self {
        Self::seeded(config, workers, 1)
    }

    fn seeded(config: &str, workers: usize, seed: u64) -> Self {
        let config = testing::config(config);
        let ports =
            (0..config.ports.len()).map(|port| DeviceFacts::shared(Mac(port_mac(port)))).collect();
        let links = vec![true; config.ports.len()];
        let (planner, workers) =
            Planner::start(config, &Placement { workers, ports, seed }, &links);
        Self {
            planner,
            workers,
            devices: Devices { sent: Vec::new(), accepts: usize::MAX },
            now: Instant::START,
        }
    }

    fn apply(&mut self, updates: Vec<Update<HeapBuffer>>) {
        for (worker, mut update) in self.workers.iter_mut().zip(updates) {
            worker.apply(&mut update, &mut self.devices, self.now);
        }
    }

    fn set_links(&mut self, links: &[bool]) {
        let updates = self.planner.set_links(links);
        self.apply(updates);
    }

    /// Gives `port` a device that carries IP without Ethernet.
    fn make_raw_ip(&mut self, port: usize) {
        let facts = DeviceFacts { is_raw_ip: true, ..DeviceFacts::shared(Mac(port_mac(port))) };
        let updates = self.planner.set_device(port as u16, facts);
        self.apply(updates);
    }

    fn reload(&mut self, config: &str) -> Result<Vec<String>, String> {
        let config = testing::config(config);
        self.planner.config().check_reload(&config)?;
        let (updates, lines) = self.planner.reconfigure(config)?;
        self.apply(updates);
        Ok(lines)
    }

    fn receive(&mut self, worker: usize, port: usize, frame: &[u8]) {
        self.workers[worker].receive(port, &mut vec![frame.into()], &mut self.devices, self.now);
    }

    /// Runs until `end`, and returns what was sent.
    fn run_until(&mut self, end: Instant) -> Vec<(usize, Vec<u8>)> {
        loop {
            let mut poll_all = || {
                let poll = |worker: &mut Router<_>| worker.poll(&mut self.devices, self.now);
                self.workers.iter_mut().map(poll).min().unwrap()
            };
            // The second round finds what the first handed off.
            let due = poll_all().min(poll_all());
            self.now = self.now.max(due.min(end));
            if due > end {
                return std::mem::take(&mut self.devices.sent);
            }
        }
    }

    /// What the last worker sends at once in answer to `frame`.
    fn exchange(&mut self, port: usize, frame: &[u8]) -> Vec<(usize, Vec<u8>)> {
        self.receive(self.workers.len() - 1, port, frame);
        self.run_until(self.now)
    }

    /// The statistics, which must add up.
    fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.workers.iter().for_each(|worker| stats.merge(worker.stats(self.now)));
        let came: u64 = stats.ports.values().map(|port| port.rx_packets).sum();
        let left: u64 = stats.ports.values().map(|port| port.tx_packets + port.drops.total()).sum();
        let lost_in_loops: u64 = stats.loops.values().map(|stats| stats.drops.total()).sum();
        assert_eq!(
            came + stats.generated,
            left + lost_in_loops + stats.consumed + stats.queued as u64
        );
        stats
    }

    fn drops(&self, port: &str) -> Vec<(DropReason, u64)> {
        self.stats().ports[port].drops.iter().collect()
    }
}

/// The one frame in `sent`, which must have left by `port`.
#[track_caller]
fn only(port: usize, mut sent: Vec<(usize, Vec<u8>)>) -> Vec<u8> {
    assert_eq!(sent.iter().map(|&(port, _)| port).collect::<Vec<_>>(), [port]);
    sent.remove(0).1
}

/// The ICMP message in `frame`, whose checksums an independent parser must accept.
fn icmp_message(frame: &[u8]) -> Vec<u8> {
    use etherparse::{NetSlice, SlicedPacket, TransportSlice};

    let packet = SlicedPacket::from_ethernet(frame).unwrap();
    match (packet.net.unwrap(), packet.transport.unwrap()) {
        (NetSlice::Ipv4(ip), TransportSlice::Icmpv4(icmp)) => {
            assert_eq!(
                ip.header().header_checksum(),
                ip.header().to_header().calc_header_checksum()
            );
            let sum = etherparse::checksum::Sum16BitWords::new().add_slice(icmp.slice());
            assert_eq!(sum.ones_complement(), 0);
            icmp.slice().to_vec()
        }
        (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp)) => {
            assert!(icmp.is_checksum_valid(ip.header().source(), ip.header().destination()));
            icmp.slice().to_vec()
        }
        other => panic!("not ICMP: {other:?}"),
    }
}
