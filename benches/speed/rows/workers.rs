//! Two workers on queues of their own, with a shaper's rate in common, and with one handing its
//! packets to the other's shaper.

use anyhow::Result;

use super::{
    Row, Subject,
    forwarding::{IPV4, check_unmarked},
};
use crate::{
    bench::{Bench, Sample},
    capture::Capture,
    frames::{FRAME_LEN, Version::V4},
    router::{RECEIVED, SENT, Setup, forwarded},
};

const SHAPED: Subject =
    Subject::lotka("one worker's shaper", |bench| shaped(bench, vec![bench.core]));
const HANDED_OFF: Subject =
    Subject::lotka("hand-off", |bench| shaped(bench, vec![bench.other_core()?, bench.core]));

pub const ROWS: &[Row] = &[
    Row::pair("two-workers", Subject::lotka("two workers", two), IPV4).at_least(1.8),
    Row::pair("hand-off", HANDED_OFF, SHAPED),
    Row::pair(
        "per-worker",
        Subject::lotka("a shaper on each worker", |bench| per_worker(bench, 200e9)),
        SHAPED,
    )
    .at_least(1.6),
    Row::alone("per-worker-rate", Subject::lotka("their rate's error", rate_error).in_unit("%"))
        .at_most(1.0),
];

fn two(bench: &Bench) -> Result<Sample> {
    let (ports, workers) =
        (Capture::plain(bench, V4)?.replayed(2), vec![bench.other_core()?, bench.core]);
    let setup = Setup { workers, ..Setup::new(bench, &ports) };
    Ok(forwarded(&setup.start(bench)?.window()?)?.into())
}

/// The Mpps of two workers that each receive, and share the `bps` of the port that they send on.
fn per_worker(bench: &Bench, bps: f64) -> Result<Sample> {
    let out_keys = format!("rate = '{bps:.0}bit'\npipeline = 'fifo'\nper_worker = true");
    let (ports, workers) =
        (Capture::plain(bench, V4)?.replayed(2), vec![bench.other_core()?, bench.core]);
    let window = Setup { workers, out_keys, ..Setup::new(bench, &ports) }.start(bench)?.window()?;
    window.ensure_equal("/ports/out/queue/classes/0/packets", SENT)?;
    Ok(window.mpps(SENT)?.into())
}

/// By how many percent they miss a rate that each alone could fill.
fn rate_error(bench: &Bench) -> Result<Sample> {
    const BPS: f64 = 2e9;
    let sent = per_worker(bench, BPS)?.value * 1e6 * 8.0 * FRAME_LEN as f64;
    Ok(Sample::noted(100.0 * (sent / BPS - 1.0).abs(), format!("{:.3} of 2 Gbit/s", sent / 1e9)))
}

/// The first of `workers` has the only receive queue, and the last has the shaper.
fn shaped(bench: &Bench, workers: Vec<usize>) -> Result<Sample> {
    let out_keys = format!("rate = '200gbit'\npipeline = 'fifo'\nworker = {}", bench.core);
    let ports = Capture::plain(bench, V4)?.replayed(1);
    let setup = Setup { workers, out_keys, ..Setup::new(bench, &ports) };
    bench.check_once(|| check_unmarked(bench, &setup))?;
    let window = setup.start(bench)?.window()?;
    window.ensure_equal("/ports/out/queue/classes/0/packets", SENT)?;
    if setup.workers.len() == 1 {
        return Ok(forwarded(&window)?.into());
    }
    // Nothing holds the first worker back, so it drops what the second cannot take.
    let dropped = 100.0 * window.dropped("/ports/out")? / window.gained(RECEIVED)?;
    let note = format!("takes two cores; the shaper's could not take {dropped:.0}% of the input");
    Ok(Sample::noted(window.mpps(SENT)?, note))
}
