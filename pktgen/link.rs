//! The two devices, each a host with one address, and the clock.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use lotka::{
    Buffer, Io,
    station::{Mbuf, Station},
};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::{discovery::Host, options::Path};

pub const BURST: usize = 32;
/// The index of the sending device.
pub const TX: usize = 0;
const RESOLVE_TIME: Duration = Duration::from_secs(5);
const RESOLVE_RETRY: Duration = Duration::from_millis(100);

pub struct Link {
    pub station: Station,
    /// The index of the receiving device.
    pub rx: usize,
    /// The destination and the source of what is sent.
    pub macs: [u8; 12],
    /// The source and the destination, with their devices.
    hosts: [(usize, Host); 2],
    start: std::time::Instant,
    interrupted: Arc<AtomicBool>,
}

impl Link {
    /// Opens the devices for IP packets of up to `largest` bytes, and finds the next hop.
    pub fn open(path: &Path, largest: usize) -> Result<Self> {
        let mut addresses = [Some(path.destination), path.gateway].into_iter().flatten();
        ensure!(
            addresses.all(|other| other.is_ipv4() == path.source.is_ipv4()),
            "the addresses are of different IP versions"
        );
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        if let Some(id) = path.core.map(usize::from) {
            ensure!(
                core_affinity::set_for_current(core_affinity::CoreId { id }),
                "cannot run on core {id}"
            );
        }
        let mut devices = vec![&*path.tx];
        devices.extend(path.rx.as_deref().filter(|&rx| rx != path.tx));
        let (station, rx) =
            (Station::open(&devices, largest.clamp(1500, 9000) as u16)?, devices.len() - 1);
        let host =
            |port, address| (port, Host { mac: station.mac(port), address, vlan: path.vlan });
        let hosts = [host(TX, path.source), host(rx, path.destination)];
        let mut link = Self {
            station,
            rx,
            macs: [0; 12],
            hosts,
            start: std::time::Instant::now(),
            interrupted,
        };

        let next_hop = match path.gateway_mac {
            Some(mac) => mac.0,
            None => link.resolve(path.gateway.unwrap_or(path.destination))?,
        };
        link.macs.copy_from_slice(&[next_hop, link.station.mac(TX)].concat());
        Ok(link)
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

    /// Sends a frame that is not part of the test. If it is lost, its asker asks again.
    fn send(&mut self, port: usize, frame: &[u8]) {
        if let Some(mut buffer) = self.station.allocate(frame.len()) {
            buffer.frame_mut().copy_from_slice(frame);
            self.station.transmit(port, &mut vec![buffer]);
        }
    }

    /// Answers `frame`, which arrived on `port`, if it asks for one of our addresses.
    #[cold]
    pub fn answer(&mut self, port: usize, frame: &[u8]) {
        let mut hosts = self.hosts.iter().filter(|(own, _)| *own == port);
        if let Some(answer) = hosts.find_map(|(_, host)| host.answer(frame)) {
            self.send(port, &answer);
        }
    }

    fn resolve(&mut self, next_hop: IpAddr) -> Result<[u8; 6]> {
        let (mut frames, mut asked) = (Vec::<Mbuf>::with_capacity(BURST), None);
        while self.start.elapsed() < RESOLVE_TIME && !self.is_interrupted() {
            if asked.is_none_or(|asked| self.start.elapsed() > asked + RESOLVE_RETRY) {
                asked = Some(self.start.elapsed());
                self.send(TX, &self.hosts[0].1.ask(next_hop));
            }
            for port in TX..=self.rx {
                self.station.receive(port, &mut frames);
                for frame in frames.drain(..) {
                    match Host::mac_of(next_hop, frame.frame()).filter(|_| port == TX) {
                        Some(mac) => return Ok(mac),
                        None => self.answer(port, frame.frame()),
                    }
                }
            }
        }
        bail!("{next_hop} does not answer ARP or NDP; check --gateway, or give --gateway-mac")
    }
}
