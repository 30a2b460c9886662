//! Devices that come and go. One that has vanished is closed, and is opened again when it returns.
//! Meanwhile its port's link is down, and the other ports carry on.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::state::{Daemon, facts, log_opening, request};
use crate::{
    platform::dpdk::{self, Device, Mbuf},
    router::Planner,
};

/// How long a socket's connecting end may be without a link before it connects again. That is
/// enough for a handshake on a busy machine.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How soon a device that is there, but could not be opened, is tried again.
const RETRY: Duration = Duration::from_millis(500);

/// What is remembered of each port's device.
pub(super) struct Hotplug(Vec<Watch>);

#[derive(Clone, Default)]
struct Watch {
    disconnected_since: Option<Instant>,
    /// The latest failure to open it, which is logged only once, and when that was.
    failure: Option<(String, Instant)>,
    has_explained_offloads: bool,
}

impl Hotplug {
    pub fn new(daemon: &Daemon) -> Self {
        Self(vec![Watch::default(); daemon.ports.len()])
    }

    /// Fails if a NIC has asked for a reset, which only a new process can give it safely.
    pub fn check_nics(daemon: &Daemon) -> Result<()> {
        dpdk::run_timers();
        let needs_reset =
            |device: &Option<Device>| device.as_ref().is_some_and(Device::needs_reset);
        match daemon.devices().iter().position(needs_reset) {
            Some(port) => bail!("the NIC of port `{}` must be reset", daemon.ports[port].name),
            None => Ok(()),
        }
    }

    /// Closes or opens each device that needs it. No device is both closed and opened in one call,
    /// so that the caller sees its link go down.
    pub fn poll(&mut self, daemon: &Daemon, planner: &mut Planner<Mbuf>) -> Result<()> {
        let mut devices = daemon.devices();
        for (index, (watch, device)) in self.0.iter_mut().zip(devices.iter_mut()).enumerate() {
            // A twin that is removed stops the router, since its routes are gone with it.
            let port = &daemon.ports[index];
            let Some(device) = device.as_mut().filter(|_| port.twin_of.is_none()) else { continue };
            let name = port.name.as_str();
            if device.is_absent() {
                let Some(returned) = watch.reopen(daemon, index, device) else { continue };
                *device = returned;
                log_opening(port, device);
                let planned = daemon.apply(planner.set_device(index as u16, facts(device)));
                // If a worker is too late for either step, the next call starts over.
                planned.and_then(|()| daemon.workers.attach(index, device)).inspect_err(|_| {
                    _ = daemon.workers.detach(index);
                    device.close();
                })?;
            } else if device.has_vanished() || watch.has_given_up(device) {
                daemon.workers.detach(index)?;
                device.close();
                log::warn!(port = name; "the device is gone, and will be opened when it returns");
            } else if !watch.has_explained_offloads && device.has_unreadable_frames() {
                watch.has_explained_offloads = true;
                log::warn!(
                    port = name;
                    "Linux drops oversized frames whose segmentation it cannot pass on, as it does \
                     for UDP before 6.2; they count as rx_missed until `tx-udp-segmentation` is \
                     turned off at their sender"
                );
            }
        }
        Ok(())
    }
}

impl Watch {
    fn has_given_up(&mut self, device: &Device) -> bool {
        let since = self.disconnected_since.take().unwrap_or_else(Instant::now);
        let has_timed_out = since.elapsed() >= CONNECT_TIMEOUT;
        let is_disconnected = device.is_disconnected();
        self.disconnected_since = (is_disconnected && !has_timed_out).then_some(since);
        is_disconnected && has_timed_out
    }

    fn reopen(&mut self, daemon: &Daemon, index: usize, absent: &Device) -> Option<Device> {
        if self.failure.as_ref().is_some_and(|(_, time)| time.elapsed() < RETRY) {
            return None;
        }
        let (request, earlier) = (request(&daemon.ports, index), self.failure.take());
        let opened = request.reopen(absent, daemon.workers.len(), daemon.pool);
        opened.with_context(|| request.describe()).unwrap_or_else(|error| {
            let cause = format!("{error:#}");
            if earlier.is_none_or(|(earlier, _)| earlier != cause) {
                log::warn!("{cause}");
            }
            self.failure = Some((cause, Instant::now()));
            None
        })
    }
}
