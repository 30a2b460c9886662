//! What the process needs from DPDK and Linux: devices and captures of their frames, hugepages,
//! the kernel's routes, the log, signals, sleeping, and the files of sockets.
//! Uses `base`, `wire`, `dataplane` and `config`.

pub(crate) mod capture;
#[cfg(feature = "dpdk")]
pub(crate) mod dpdk;
#[cfg(feature = "dpdk")]
pub(crate) mod hugepages;
#[cfg(feature = "dpdk")]
pub(crate) mod kernel;
pub(crate) mod logs;
pub(crate) mod signals;
#[cfg(feature = "dpdk")]
pub(crate) mod sleep;
pub(crate) mod socket_file;
