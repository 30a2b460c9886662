//! The tester of RFC 2544: a sending and a receiving device, each a host with one address, and
//! the clock that both share.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Error, Result, bail, ensure};

use super::{
    discovery::{self, Host},
    options::PathOptions,
};
use crate::{
    base::io::{Buffer, Io},
    config,
    platform::{
        dpdk::{self, Device, DeviceIo, Mbuf, Request},
        signals,
    },
    wire::ethernet::{ADDRESSES_LEN, Mac},
};

/// The most frames that are sent in one step.
pub const BURST: usize = 32;
/// The index of the sending device.
pub const TX: usize = 0;
/// The devices get at least Ethernet's usual MTU, and at most the largest that a port may have.
const MIN_MTU: usize = 1500;
pub const MAX_MTU: usize = 9000;
/// The buffers beyond those in the devices' rings, for frames that wait for a full device.
const SPARE_BUFFERS: usize = 4096;
/// How long the next hop is asked for its MAC, and how often.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
const RESOLVE_RETRY: Duration = Duration::from_millis(100);

pub struct Tester {
    pub io: DeviceIo,
    /// The index of the receiving device. It is [`TX`] if one device does both.
    pub rx: usize,
    /// The MACs that the test's frames are sent to and from.
    pub next_hop_mac: Mac,
    pub source_mac: Mac,
    devices: Vec<Device>,
    source: Host,
    destination: Host,
    start: Instant,
    interrupted: Arc<AtomicBool>,
}

impl Tester {
    /// Opens the devices for IP packets of up to `largest` bytes, and finds the next hop. The
    /// calling thread must be the one that uses them.
    pub fn open(path: &PathOptions, largest: usize) -> Result<Self> {
        let mut addresses = [Some(path.destination), path.gateway].into_iter().flatten();
        ensure!(
            addresses.all(|other| other.is_ipv4() == path.source.is_ipv4()),
            "the addresses are of different IP versions"
        );
        let interrupted = signals::interrupt_flag()?;
        if let Some(id) = path.core.map(usize::from) {
            ensure!(
                core_affinity::set_for_current(core_affinity::CoreId { id }),
                "cannot run on core {id}"
            );
        }
        let (io, devices) = open_devices(path, largest.clamp(MIN_MTU, MAX_MTU) as u16)?;
        let rx = devices.len() - 1;
        let host = |port: usize, address| Host { mac: devices[port].mac, address, vlan: path.vlan };
        let mut tester = Self {
            io,
            rx,
            next_hop_mac: Mac::ZERO,
            source_mac: devices[TX].mac,
            source: host(TX, path.source),
            destination: host(rx, path.destination),
            devices,
            start: Instant::now(),
            interrupted,
        };
        tester.next_hop_mac = match path.gateway_mac {
            Some(mac) => mac,
            None => tester.resolve(path.gateway.unwrap_or(path.destination))?,
        };
        Ok(tester)
    }

    /// Nanoseconds since the devices were opened.
    #[inline]
    pub fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    #[inline]
    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// The frames that the devices lost before they were received.
    pub fn missed(&self) -> u64 {
        self.devices.iter().map(|device| device.losses().rx).sum()
    }

    /// Puts up to a burst into the empty `frames`, which must have room for one. Each call takes
    /// the device's next receive queue.
    #[inline]
    pub fn receive(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        let queues = &mut self.devices[port].rx;
        queues[0].receive(frames);
        queues.rotate_left(1);
    }

    /// Addresses `frame` from the sending device to the next hop.
    #[inline]
    pub fn write_macs(&self, frame: &mut [u8]) {
        let macs = [self.next_hop_mac.0, self.source_mac.0];
        frame[..ADDRESSES_LEN].copy_from_slice(macs.as_flattened());
    }

    /// Sends an ARP or NDP frame. It may be lost, since requests are repeated until answered.
    fn send(&mut self, port: usize, frame: &[u8]) {
        if let Some(mut buffer) = self.io.allocate(frame.len()) {
            buffer.frame_mut().copy_from_slice(frame);
            self.io.transmit(port, &mut vec![buffer]);
        }
    }

    /// Answers `frame`, which arrived on `port`, if it asks for the MAC of a host on that port.
    #[cold]
    pub fn answer(&mut self, port: usize, frame: &[u8]) {
        let hosts = [(TX, &self.source), (self.rx, &self.destination)];
        let mut on_port = hosts.iter().filter(|(own, _)| *own == port);
        if let Some(reply) = on_port.find_map(|(_, host)| host.reply_to(frame)) {
            self.send(port, &reply);
        }
    }

    fn resolve(&mut self, next_hop: IpAddr) -> Result<Mac> {
        let (mut frames, mut asked) = (Vec::<Mbuf>::with_capacity(BURST), None);
        while self.start.elapsed() < RESOLVE_TIMEOUT && !self.is_interrupted() {
            if asked.is_none_or(|asked| self.start.elapsed() > asked + RESOLVE_RETRY)
                && let Some(request) = self.source.request(next_hop)
            {
                asked = Some(self.start.elapsed());
                self.send(TX, &request);
            }
            for port in TX..=self.rx {
                self.receive(port, &mut frames);
                for frame in frames.drain(..) {
                    match discovery::mac_of(next_hop, frame.frame()).filter(|_| port == TX) {
                        Some(mac) => return Ok(mac),
                        None => self.answer(port, frame.frame()),
                    }
                }
            }
        }
        bail!("{next_hop} does not answer ARP or NDP; check --gateway, or give --gateway-mac")
    }
}

/// Opens the sending device, and after it the receiving one if that is another.
fn open_devices(path: &PathOptions, mtu: u16) -> Result<(DeviceIo, Vec<Device>)> {
    let names = [Some(&path.tx), path.rx.as_ref().filter(|&rx| *rx != path.tx)];
    let kinds = names.into_iter().flatten().map(|name| name.parse().map_err(Error::msg));
    let kinds: Vec<config::Device> = kinds.collect::<Result<_>>()?;
    let request = |kind| Request::plain("the device", kind, mtu);
    let requests: Vec<_> = kinds.iter().map(request).collect();
    let (pool, mut devices) = dpdk::open_all(&requests, 1, SPARE_BUFFERS, None)?;
    dpdk::register_thread()?;
    let tx = devices.iter_mut().map(|device| device.tx.pop()).collect();
    Ok((DeviceIo::new(pool, tx, [].into()), devices))
}
