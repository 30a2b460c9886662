//! A router as a running process: its worker threads, their supervision, the control socket and
//! the metrics. Uses `base`, `wire`, `config`, `router` and `platform`.
//!
//! `process` starts and supervises everything. `worker` is the loop that polls the devices, and
//! `workers` is how other threads reach it. `state` holds what those threads share, and
//! `requests` and `reload` act on it. At each of its ticks, the supervisor runs `hotplug`,
//! `stand_in`, `propagation`, `multicast` and `twins`. `nat` has a thread of its own.

#[cfg(feature = "dpdk")]
mod backoff;
pub(crate) mod control_socket;
#[cfg(feature = "dpdk")]
mod hotplug;
#[cfg(feature = "dpdk")]
mod loop_log;
mod metrics;
#[cfg(feature = "dpdk")]
mod multicast;
#[cfg(feature = "dpdk")]
mod nat;
#[cfg(feature = "dpdk")]
mod notify;
#[cfg(feature = "dpdk")]
mod process;
#[cfg(feature = "dpdk")]
mod propagation;
#[cfg(feature = "dpdk")]
mod reload;
#[cfg(feature = "dpdk")]
mod requests;
#[cfg(feature = "dpdk")]
mod stand_in;
#[cfg(feature = "dpdk")]
mod state;
#[cfg(feature = "dpdk")]
mod subscribers;
#[cfg(feature = "dpdk")]
mod twins;
#[cfg(feature = "dpdk")]
mod worker;
#[cfg(feature = "dpdk")]
mod workers;

#[cfg(feature = "dpdk")]
pub(crate) use {process::run, state::memory_needed};

#[cfg(not(feature = "dpdk"))]
pub(crate) fn run(_: &std::path::Path, _: crate::Config) -> anyhow::Result<()> {
    anyhow::bail!("this lotka was built without DPDK, so it cannot open devices")
}
