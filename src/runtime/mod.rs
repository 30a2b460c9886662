//! A router as a running process: its workers, and the socket that controls them.
//! Uses `router`, `config` and `dpdk`.

pub(crate) mod control;
#[cfg(feature = "dpdk")]
mod daemon;
#[cfg(feature = "dpdk")]
mod idleness;
#[cfg(feature = "dpdk")]
mod worker;

#[cfg(feature = "dpdk")]
pub(crate) use daemon::run;

#[cfg(not(feature = "dpdk"))]
pub(crate) fn run(_: crate::Config) -> anyhow::Result<()> {
    anyhow::bail!("this lotka was built without DPDK, so it cannot open devices")
}
