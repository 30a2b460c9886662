//! DPDK's environment: started once, with only the memory and the devices that are asked for.

use std::{
    ffi::{CString, c_int},
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::{check, last_error, sys};
use crate::platform::hugepages::Hugepages;

/// The release that this was built for, as in 2211 for DPDK 22.11.
pub(crate) const RELEASE: u32 = sys::LOTKA_DPDK_RELEASE;

static HAS_TIMERS: AtomicBool = AtomicBool::new(false);

/// Proof that DPDK has started. It stays up until the process ends.
#[derive(Clone, Copy)]
pub(super) struct Eal(());

impl Eal {
    /// Starts DPDK with `memory` bytes, and probes no devices but the `pci` ones, each of which is
    /// an address with any arguments for its driver.
    /// `hugepages` of `None` uses them if enough are free.
    pub fn start(memory: usize, hugepages: Option<bool>, pci: &[String]) -> Result<Self> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        ensure!(!STARTED.swap(true, Ordering::Relaxed), "DPDK can start only once in a process");

        let megabytes = memory.div_ceil(1 << 20);
        let free = Hugepages::read("/".as_ref(), None).free_bytes() >> 20;
        if hugepages == Some(true) && free < megabytes {
            bail!(
                "hugepages = true needs {megabytes} MiB of them, and {free} MiB are free; \
                 `lotka doctor` prints the command that reserves more"
            );
        }
        let hugepages = hugepages.unwrap_or(free >= megabytes);
        log::info!(mib = megabytes, pages = if hugepages { "huge" } else { "normal" }; "taking memory");

        // DPDK pins the calling thread to its main core. The workers are not DPDK's threads, so
        // it gets one core, and the affinity is restored afterwards.
        let allowed = sched_getaffinity(None)?;
        let first = (0..CpuSet::MAX_CPU).find(|&core| allowed.is_set(core)).unwrap_or(0);
        let main_core = format!("--lcores=0@{first}");
        let level = if log::log_enabled!(log::Level::Debug) { "debug" } else { "error" };
        let (level, size) = (format!("--log-level=*:{level}"), format!("-m{megabytes}"));
        let mut arguments = vec!["lotka", &main_core, &level, &size, "--no-telemetry"];
        // Neither form leaves files behind, so routers never collide or need cleaning up after.
        // One file for all pages keeps within vhost-user's limit of eight memory regions.
        arguments.extend(match hugepages {
            true => ["--in-memory", "--single-file-segments"],
            false => ["--no-huge", "--no-shconf"],
        });
        if pci.is_empty() {
            arguments.extend(["--no-pci", "--iova-mode=va"]);
        }
        arguments.extend(pci.iter().flat_map(|device| ["--allow", device]));

        // DPDK may keep and reorder these pointers, so they are never freed.
        let leak = |argument| CString::new(argument).map(CString::into_raw);
        let mut pointers = arguments.into_iter().map(leak).collect::<Result<Vec<_>, _>>()?;
        let count = pointers.len() as c_int;
        pointers.push(std::ptr::null_mut());
        // SAFETY: this is the only call, and there are `count` C strings that live for ever.
        if unsafe { sys::rte_eal_init(count, pointers.leak().as_mut_ptr()) } < 0 {
            return Err(last_error()).context("DPDK did not start; LOTKA_LOG=debug shows more");
        }
        sched_setaffinity(None, &allowed)?;
        if !pci.is_empty() {
            // SAFETY: DPDK has started, and no driver has set a timer yet.
            check(unsafe { sys::lotka_start_timers() }).context("DPDK's timers did not start")?;
            HAS_TIMERS.store(true, Ordering::Relaxed);
        }
        Ok(Self(()))
    }
}

/// Gives the calling thread its own cache of buffers. Call it after pinning the thread.
pub(crate) fn register_thread() -> Result<()> {
    // SAFETY: has no precondition; it fails if DPDK has not started.
    match unsafe { sys::rte_thread_register() } {
        0 => Ok(()),
        _ => Err(last_error()).context("DPDK cannot take another thread"),
    }
}

/// Lets NICs' drivers do their periodic checks. ENA's notices a dead device only then. Call it
/// often, on the thread that opened the devices.
pub(crate) fn run_timers() {
    if HAS_TIMERS.load(Ordering::Relaxed) {
        // SAFETY: the timers have been started.
        unsafe { sys::lotka_run_timers() }
    }
}
