//! `lotka demo`: one download over a link whose capacity swings, with and without Lotka. Uses
//! `base`, `config`, `sim`, and the crate in `lab/` for networks of namespaces.

mod simulated;

use std::{
    env, fs,
    sync::atomic::{AtomicBool, Ordering},
};

use anyhow::{Result, ensure};
use lotka_lab::{Conditions, Download, Percentiles, Setup};

const TRACE: &str = include_str!("../../../conf/traces/swing.csv");
/// The length of the trace, so that every set-up meets the same capacities.
pub(crate) const SECONDS: u64 = 10;
pub(crate) const RTT_MILLIS: u64 = 40;

/// What makes the demo's traffic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hosts {
    /// Unmodified Linux in namespaces, which needs root.
    Linux,
    /// The simulator's sources and sinks.
    Simulated,
}

/// Runs the download and the ping through `setup`.
pub(crate) fn measure(setup: Setup, hosts: Hosts, mut monitor: Monitor) -> Result<Outcome> {
    let folder = tempfile::tempdir()?;
    let trace = folder.path().join("swing.csv");
    fs::write(&trace, TRACE)?;
    if hosts == Hosts::Simulated {
        return simulated::measure(setup, &trace)
            .and_then(|outcome| monitor.tick(1.0).map(|()| outcome));
    }
    let lotka = &env::current_exe()?;
    let conditions = Conditions { lotka, trace: &trace, rtt_millis: RTT_MILLIS, core: None };
    let download = Download { setup, conditions, seconds: SECONDS, congestion: "cubic" };
    let measured = download.measure(|done| monitor.tick(done))?;
    Ok(Outcome {
        goodput_mbit: measured.goodput_mbit,
        ping_delay: measured.ping,
        download_delay: measured.tcp,
    })
}

/// The delays are how much longer than the idle round trip packets took.
pub(crate) struct Outcome {
    pub goodput_mbit: f64,
    pub ping_delay: Percentiles,
    pub download_delay: Percentiles,
}

/// How a measurement shows that it is alive, and learns that it should stop.
pub(crate) struct Monitor<'a> {
    /// Takes the part that is done, from 0 to 1.
    pub progress: &'a mut dyn FnMut(f64),
    pub interrupted: &'a AtomicBool,
}

impl Monitor<'_> {
    fn tick(&mut self, done: f64) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        (self.progress)(done.min(1.0));
        Ok(())
    }
}
