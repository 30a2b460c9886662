//! Two workers on queues of their own, and one that hands its packets to the other's shaper.

use anyhow::Result;

use super::{
    Row, Subject,
    forwarding::{IPV4, check_unmarked},
};
use crate::{
    bench::{Bench, Sample},
    capture::Capture,
    frames::Version::V4,
    router::{RECEIVED, SENT, Setup, forwarded},
};

const SHAPED: Subject =
    Subject::lotka("one worker's shaper", |bench| shaped(bench, vec![bench.core]));
const HANDED_OFF: Subject =
    Subject::lotka("hand-off", |bench| shaped(bench, vec![bench.other_core()?, bench.core]));

pub const ROWS: &[Row] = &[
    Row::pair("two-workers", Subject::lotka("two workers", two), IPV4).at_least(1.8),
    Row::pair("hand-off", HANDED_OFF, SHAPED),
];

fn two(bench: &Bench) -> Result<Sample> {
    let (ports, workers) =
        (Capture::plain(bench, V4)?.replayed(2), vec![bench.other_core()?, bench.core]);
    let setup = Setup { workers, ..Setup::new(bench, &ports) };
    Ok(forwarded(&setup.start(bench)?.window()?)?.into())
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
