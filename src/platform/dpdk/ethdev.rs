//! Devices that a DPDK driver runs.

use std::{
    ffi::{CStr, CString},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
};

use anyhow::{Context, Result};

use super::{Losses, MacFilter, Mbuf, Pool, check, driver::Driver, eal::Eal, sys};
use crate::{
    base::{io::BURST, units::Rate},
    wire::ethernet::Mac,
};

/// The descriptors of each receive and transmit ring.
pub(super) const RING_SIZE: usize = 1024;
/// The transmit ring of a NIC behind a pipeline. While pause frames hold the NIC up, only this limits
/// what it holds, since drivers do not tell reliably which frames have left.
pub(super) const SHORT_RING_SIZE: usize = 256;

/// Drivers write to their own state when their counters or their link are read, so only one thread
/// may read at a time.
static READ_LOCK: Mutex<()> = Mutex::new(());

/// A number of receive queues and of transmit queues.
#[derive(Clone, Copy)]
pub(super) struct QueueCounts {
    pub rx: usize,
    pub tx: usize,
}

/// A device that DPDK has probed. Dropping it closes it.
pub(super) struct Ethdev {
    id: u16,
    pub mac: Mac,
    pub max_queues: QueueCounts,
    /// Whether it can spread flows over its receive queues by their hash.
    pub has_rss: bool,
    pub driver: Driver,
    is_virtual: bool,
    /// The link's speed in Mbit/s when it was last read, or zero if that is no limit.
    mbit: AtomicU32,
}

impl Ethdev {
    /// Creates a virtual device from `arguments`, which start with its name.
    pub fn create(eal: Eal, arguments: &str) -> Result<Self> {
        let devargs = CString::new(format!("vdev:{arguments}"))?;
        // SAFETY: DPDK has started, and copies the string.
        let status = unsafe { sys::rte_dev_probe(devargs.as_ptr()) };
        check(status).ok().context(
            "DPDK has no such driver, or the driver refused; LOTKA_LOG=debug shows more",
        )?;
        let mut device = Self::find(eal, arguments.split(',').next().unwrap_or_default())?;
        device.is_virtual = true;
        Ok(device)
    }

    /// The probed device called `name`. Each name may be found only once.
    pub fn find(_: Eal, name: &str) -> Result<Self> {
        let name = CString::new(name)?;
        let mut info = sys::lotka_port_info {
            id: 0,
            max_rx_queues: 0,
            max_tx_queues: 0,
            has_rss: false,
            driver: c"".as_ptr(),
            mac: [0; 6],
        };
        // SAFETY: DPDK has started, and both pointers are valid during the call.
        let status = unsafe { sys::lotka_port_find(name.as_ptr(), &mut info) };
        check(status).ok().context("DPDK has no such port")?;
        // SAFETY: a driver's name is a string that lives as long as the driver.
        let driver = unsafe { CStr::from_ptr(info.driver) };
        Ok(Self {
            id: info.id,
            mac: Mac(info.mac),
            max_queues: QueueCounts {
                rx: info.max_rx_queues.into(),
                tx: info.max_tx_queues.into(),
            },
            has_rss: info.has_rss,
            driver: Driver(driver.to_string_lossy().into()),
            is_virtual: false,
            mbit: 0.into(),
        })
    }

    /// Also notes the link's speed, for the transmit queues.
    pub fn is_link_up(&self) -> bool {
        let (_guard, mut mbit) = (READ_LOCK.lock(), 0);
        // SAFETY: the port is valid, and its link may be read while its queues run.
        let is_up = unsafe { sys::lotka_port_is_up(self.id, &mut mbit) };
        self.mbit.store(if self.driver.has_true_speed() { mbit } else { 0 }, Ordering::Relaxed);
        is_up
    }

    pub fn set_link(&self, is_up: bool) -> Result<()> {
        let _guard = READ_LOCK.lock();
        // SAFETY: the port is valid, and its link may be switched while its queues run.
        check(unsafe { sys::lotka_port_set_link(self.id, is_up) }).context("cannot switch its link")
    }

    pub fn set_multicast(&self, groups: &[Mac]) -> Result<()> {
        // DPDK's addresses are aligned like 16-bit words.
        let mut groups: Vec<[u16; 3]> =
            groups.iter().map(|mac| zerocopy::transmute!(mac.0)).collect();
        let (_guard, count) = (READ_LOCK.lock(), groups.len().try_into()?);
        // SAFETY: the port is valid, and the driver copies the `count` addresses.
        check(unsafe { sys::lotka_port_set_multicast(self.id, groups.as_mut_ptr().cast(), count) })
            .with_context(|| format!("the NIC refuses its {count} multicast groups"))
    }

    pub fn needs_reset(&self) -> bool {
        // SAFETY: reads the flag of a valid port.
        unsafe { sys::lotka_port_needs_reset(self.id) }
    }

    /// Starts the device, and returns it with the only handles to its queues.
    pub fn start(
        self,
        pool: Pool,
        queues: QueueCounts,
        tx_ring: usize,
        mtu: u16,
        filter: MacFilter,
    ) -> Result<(Arc<Self>, Vec<Rx>, Vec<Tx>)> {
        let (rx_queues, tx_queues) = (queues.rx.try_into()?, queues.tx.try_into()?);
        let setup = sys::lotka_port_setup {
            pool: pool.raw(),
            rx_queues,
            tx_queues,
            rx_ring: RING_SIZE as u16,
            tx_ring: tx_ring.try_into()?,
            mtu,
            promiscuous: filter == MacFilter::Promiscuous,
            sets_mtu: self.driver.needs_mtu_call(),
            unchained: pool.is_unchained,
        };
        let mut step = c"".as_ptr();
        // SAFETY: the port is valid and has no queue handles yet, and the pool lives for ever.
        check(unsafe { sys::lotka_port_start(self.id, &setup, &mut step) }).with_context(|| {
            // SAFETY: the shim only ever points `step` at string literals.
            let step = unsafe { CStr::from_ptr(step) };
            format!("the device failed to {}", step.to_string_lossy())
        })?;
        let device = Arc::new(self);
        let queue = |index| Queue { port: device.id, index, device: Arc::clone(&device) };
        let (rx, tx) = (
            (0..rx_queues).map(queue).map(Rx).collect(),
            (0..tx_queues).map(queue).map(Tx).collect(),
        );
        Ok((device, rx, tx))
    }

    pub fn losses(&self) -> Losses {
        let (_guard, mut losses) = (READ_LOCK.lock(), Losses::default());
        // SAFETY: the port is valid, and statistics may be read while its queues run.
        unsafe { sys::lotka_port_losses(self.id, &mut losses.rx, &mut losses.tx) };
        losses
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        // SAFETY: every queue holds a reference to its device, so none is left.
        unsafe { sys::lotka_port_close(self.id, self.is_virtual) }
    }
}

struct Queue {
    port: u16,
    index: u16,
    device: Arc<Ethdev>,
}

pub(crate) struct Rx(Queue);
pub(crate) struct Tx(Queue);

impl Rx {
    /// Appends up to a burst to `frames`, within its capacity.
    #[inline]
    pub(super) fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        let spare = frames.spare_capacity_mut();
        let wanted = spare.len().min(BURST) as u16;
        // SAFETY: the queue runs and is ours alone. An `Mbuf` is a pointer, and the driver
        // writes `received` of them, each to a buffer that it gives up.
        unsafe {
            let received =
                sys::lotka_rx_burst(self.0.port, self.0.index, spare.as_mut_ptr().cast(), wanted);
            frames.set_len(frames.len() + usize::from(received));
        }
    }
}

impl Tx {
    /// Sends up to `count` from the front of `frames`, and leaves what the ring has no room for.
    #[inline]
    pub(super) fn transmit(&mut self, count: usize, frames: &mut Vec<Mbuf>) {
        let (Queue { port, index, .. }, offered) =
            (&self.0, u16::try_from(count.min(frames.len())).unwrap_or(u16::MAX));
        // SAFETY: the queue runs and is ours alone, and an `Mbuf` is a pointer.
        let sent =
            unsafe { sys::lotka_tx_burst(*port, *index, frames.as_mut_ptr().cast(), offered) };
        // The driver owns these now.
        frames.drain(..usize::from(sent)).for_each(std::mem::forget);
    }

    pub(super) fn link_speed(&self) -> Rate {
        match self.0.device.mbit.load(Ordering::Relaxed) {
            0 => Rate::MAX,
            mbit => Rate::from_bps(u64::from(mbit) * 1_000_000),
        }
    }
}

/// Does for DPDK's first port what its driver does when the device must be reset.
#[cfg(test)]
pub(crate) fn report_reset_of_first_port() {
    use std::ffi::{c_int, c_void};

    const RTE_ETH_EVENT_INTR_RESET: c_int = 3;
    unsafe extern "C" {
        static mut rte_eth_devices: c_void;
        fn rte_eth_dev_callback_process(
            device: *mut c_void,
            event: c_int,
            result: *mut c_void,
        ) -> c_int;
    }
    // SAFETY: the table starts with the first port's device, and drivers call this from any thread.
    unsafe {
        rte_eth_dev_callback_process(
            &raw mut rte_eth_devices,
            RTE_ETH_EVENT_INTR_RESET,
            std::ptr::null_mut(),
        )
    };
}
