//! The state that the supervisor and the threads for clients, reloads and the kernel's routes
//! share, and how they hand a change to the workers.

use std::{
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError, TryLockError},
};

use anyhow::Result;
use crossbeam::atomic::AtomicCell;

use super::{
    control_socket::TIMEOUT,
    worker::Worker,
    workers::{JoinHandles, Workers},
};
use crate::{
    base::stats::KernelStats,
    config::{self, Config},
    platform::dpdk::{self, Device, Mbuf, Pool},
    router::{DeviceFacts, Placement, Planner, Update, buffers_for_repair, buffers_held},
    wire::ethernet::Mac,
};

/// A running router, as the threads other than the workers see it.
pub(super) struct Daemon {
    /// The config file, for reloads.
    pub path: PathBuf,
    pub workers: Workers,
    pub pool: Pool,
    /// The most buffers that the pool lets the router's queues hold.
    pub buffer_limit: usize,
    /// Whoever changes the router holds this until the workers have taken the change.
    planner: Mutex<Planner<Mbuf>>,
    /// The ports, which no reload changes, and their devices. A VLAN has none.
    pub ports: Vec<config::Port>,
    devices: Mutex<Vec<Option<Device>>>,
    pub kernel_stats: AtomicCell<Option<KernelStats>>,
}

impl Daemon {
    /// Opens the devices, and starts a worker on each of `cores`.
    pub fn start(path: PathBuf, config: Config, cores: &[usize]) -> Result<(Self, JoinHandles)> {
        let (runtime, ports, workers) = (config.runtime.clone(), config.ports.clone(), cores.len());
        let (requests, held) = needs(&config, workers);
        let (pool, opened) = dpdk::open_all(&requests, workers, held, runtime.hugepages)?;
        let buffer_limit =
            held - buffers_for_repair(&config, workers) + dpdk::unused_reserve(&requests, workers);

        let mut opened = opened.into_iter();
        let mut devices: Vec<_> =
            ports.iter().map(|port| port.trunk.is_none().then(|| opened.next())?).collect();
        for (port, device) in ports.iter().zip(&devices) {
            device.iter().for_each(|device| log_opening(port, device));
        }
        let place =
            |device: &Option<Device>| device.as_ref().map_or(DeviceFacts::shared(Mac::ZERO), facts);
        let placement =
            Placement { workers, ports: devices.iter().map(place).collect(), seed: random_seed()? };
        let (planner, routers) = Planner::start(config, &placement, &links(&ports, &devices));
        let (workers, threads) = Workers::start(
            &runtime,
            routers.into_iter().zip(cores.iter().copied()),
            pool,
            &mut devices,
        )?;
        let (planner, devices, kernel_stats) = (planner.into(), devices.into(), None.into());
        Ok((
            Self { path, workers, pool, buffer_limit, planner, ports, devices, kernel_stats },
            threads,
        ))
    }

    pub fn planner(&self) -> MutexGuard<'_, Planner<Mbuf>> {
        self.planner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The planner, unless it is busy. The supervisor must not wait for a long reload, and tries
    /// again at its next tick.
    pub fn idle_planner(&self) -> Option<MutexGuard<'_, Planner<Mbuf>>> {
        match self.planner.try_lock() {
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            planner => planner.ok(),
        }
    }

    pub fn devices(&self) -> MutexGuard<'_, Vec<Option<Device>>> {
        self.devices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn links(&self) -> Vec<bool> {
        links(&self.ports, &self.devices())
    }

    /// Hands each worker its update. Call it while holding the planner's lock, so that the
    /// workers get changes in the order in which they were planned.
    pub fn apply(&self, updates: Vec<Update<Mbuf>>) -> Result<()> {
        let job = |mut update| {
            move |worker: &mut Worker, now| {
                worker.router.apply(&mut update, &mut worker.io, now);
                update
            }
        };
        // What the updates replaced comes back, and is freed on this thread.
        self.workers.ask_each(updates.into_iter().map(job), TIMEOUT).map(drop)
    }

    /// Announces the ports' addresses, since hosts may remember the MACs of an earlier router.
    pub fn announce(&self) -> Result<()> {
        let planner = self.planner();
        self.apply(planner.announcements())
    }

    /// Tells the workers of any link that has gone up or down.
    pub fn follow_links(&self, planner: &mut Planner<Mbuf>) -> Result<()> {
        let (links, mut has_changed) = (self.links(), false);
        for ((port, interface), &is_up) in self.ports.iter().zip(planner.interfaces()).zip(&links) {
            if interface.is_up != is_up {
                log::info!(port = port.name.as_str(); "the link is {}", if is_up { "up" } else { "down" });
                has_changed = true;
            }
        }
        if has_changed { self.apply(planner.set_links(&links)) } else { Ok(()) }
    }
}

pub(super) fn facts(&Device { mac, is_raw_ip, is_shared, .. }: &Device) -> DeviceFacts {
    DeviceFacts { mac, is_raw_ip, is_shared }
}

pub(super) fn log_opening(port: &config::Port, device: &Device) {
    let (name, Device { mac, rx, .. }) = (port.name.as_str(), device);
    if device.is_absent() {
        log::warn!(port = name, device:% = port.device; "waiting for the device");
    } else if device.is_raw_ip {
        log::info!(port = name, device:% = port.device, rx_queues = rx.len(); "opened a raw-IP port");
    } else {
        log::info!(port = name, device:% = port.device, mac:%, rx_queues = rx.len(); "opened a port");
    }
}

/// Whether each port's link is up.
fn links(ports: &[config::Port], devices: &[Option<Device>]) -> Vec<bool> {
    let mut links = Vec::with_capacity(ports.len());
    for (port, device) in ports.iter().zip(devices) {
        let of_trunk = port.trunk.map(|trunk| links[usize::from(trunk)]);
        links.push(of_trunk.unwrap_or_else(|| device.as_ref().is_some_and(Device::is_link_up)));
    }
    links
}

/// The devices to open, and the buffers that the router may hold.
fn needs(config: &Config, workers: usize) -> (Vec<dpdk::Request<'_>>, usize) {
    let with_device = (0..config.ports.len()).filter(|&port| config.ports[port].trunk.is_none());
    let requests = with_device.map(|port| request(&config.ports, port));
    let held = buffers_held(config, workers) + buffers_for_repair(config, workers);
    (requests.collect(), held + config.runtime.spare_buffers)
}

/// The bytes of memory that DPDK would need for this router.
pub(crate) fn memory_needed(config: &Config, workers: usize) -> usize {
    let (requests, held) = needs(config, workers);
    dpdk::memory_needed(&requests, workers, held)
}

/// What the port with this `index` asks of its device, for itself and for its VLANs.
pub(super) fn request(ports: &[config::Port], index: usize) -> dpdk::Request<'_> {
    let port = &ports[index];
    let users = || ports.iter().filter(|vlan| vlan.trunk == Some(index as u16)).chain([port]);
    dpdk::Request {
        mac: port.mac,
        queues: port.queues,
        is_bridged: users().any(|user| user.bridge.is_some()),
        has_pipeline: port.egress.is_some(),
        waits: port.waits,
        ..dpdk::Request::plain(&port.name, &port.device, port.mtu)
    }
}

fn random_seed() -> Result<u64> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u64::from_ne_bytes(bytes))
}
