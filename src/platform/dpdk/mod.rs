//! Real devices and their buffers, behind a safe interface. This is the only unsafe code.
//! Uses `base`, `wire`, `dataplane`, `config` and `platform::kernel`.
//!
//! Ownership carries the safety argument: a packet owns its buffer, a queue belongs to one
//! thread at a time, and a device stays open as long as any of its queues exists.

#![allow(unsafe_code)]

mod device;
mod driver;
mod eal;
mod ethdev;
mod ethtool;
mod interface;
mod io;
mod limited;
mod mbuf;
mod open;
mod packet_reader;
mod packet_socket;
mod packet_writer;
mod queues;
mod request;
mod setup;
mod syscall;
mod tap;

pub(crate) use device::Device;
pub(crate) use eal::{RELEASE, register_thread, run_timers};
#[cfg(test)]
pub(crate) use ethdev::report_reset_of_first_port;
pub(crate) use ethtool::offloads;
pub(crate) use interface::interface_mtu;
pub(crate) use io::DeviceIo;
pub(crate) use mbuf::{Mbuf, Pool};
pub(crate) use queues::{RxQueue, TxQueue};
pub(crate) use request::Request;
pub(crate) use setup::{memory_needed, open_all, unused_reserve};

#[allow(non_camel_case_types, non_upper_case_globals, dead_code)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/dpdk.rs"));
}

/// The frames that a device lost before they were received, and after it had accepted them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Losses {
    pub rx: u64,
    pub tx: u64,
}

/// Which destination MACs a device receives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MacFilter {
    OwnAndMulticast,
    Promiscuous,
}

/// The error of the DPDK call that has just failed on this thread.
fn last_error() -> std::io::Error {
    // SAFETY: reads a thread-local integer.
    std::io::Error::from_raw_os_error(unsafe { sys::lotka_errno() })
}

/// Turns a negative errno into an error.
fn check(status: std::ffi::c_int) -> std::io::Result<()> {
    if status < 0 { Err(std::io::Error::from_raw_os_error(-status)) } else { Ok(()) }
}
