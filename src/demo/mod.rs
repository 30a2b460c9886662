//! `lotka demo`: one download over a link whose capacity swings, with and without Lotka's loop.
//!
//! ```text
//! server --- near router === 40 ms round trip === far router ~~~ swinging link ~~~ client
//! ```

mod live;
mod simulated;

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

const TRACE: &str = include_str!("../../conf/traces/swing.csv");
/// One turn of the trace, so that every set-up meets the same capacities.
pub(crate) const SECONDS: u64 = 10;
pub(crate) const RTT_MILLIS: u64 = 40;

/// One way to run the two routers.
pub(crate) struct Setup {
    pub name: &'static str,
    /// The pipeline in front of the swinging link.
    pipeline: &'static str,
    has_loop: bool,
}

pub(crate) const SETUPS: [Setup; 3] = [
    Setup { name: "fifo", pipeline: "fifo", has_loop: false },
    Setup { name: "fq-codel", pipeline: "fq-codel", has_loop: false },
    Setup { name: "LGCC", pipeline: "fifo", has_loop: true },
];

impl Setup {
    /// Runs with Linux hosts if `is_live`, which needs root, and else with generated traffic.
    pub fn measure(&self, is_live: bool, watch: Watch) -> Result<Outcome> {
        if is_live { live::measure(self, watch) } else { simulated::measure(self, watch) }
    }
}

/// Delays are the median and the 95th percentile, in milliseconds above the idle round trip.
pub(crate) struct Outcome {
    pub goodput_mbit: f64,
    pub ping_delay: [f64; 2],
    pub download_delay: [f64; 2],
}

/// How a measurement shows that it is alive, and learns that it should stop.
pub(crate) struct Watch<'a> {
    /// Takes the part that is done, from 0 to 1.
    pub progress: &'a mut dyn FnMut(f64),
    pub interrupted: &'a AtomicBool,
}

impl Watch<'_> {
    fn tick(&mut self, done: f64) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        (self.progress)(done.min(1.0));
        Ok(())
    }
}
