//! What many active flows cost, in time and in memory.

use anyhow::Result;
use lotka_lab::wait_for;

use super::{
    Row, Subject,
    scheduling::{Marker, Queueing},
};
use crate::{
    bench::{Bench, Sample},
    capture::Capture,
    frames::{Flow, Version::V4, segment},
    window::number,
};

const FEW: u32 = 1000;
const MANY: u32 = 100_000;
/// A flow is active while it has packets queued, so the backlog has two for each.
const LARGE: Queueing =
    Queueing { marker: Marker::DualRed, queues: 1 << 18, backlog: 2 * MANY as usize };

pub const ROWS: &[Row] = &[
    Row::pair(
        "many-flows",
        Subject::lotka("100,000 flows", |bench| speed(bench, MANY)),
        Subject::lotka("1,000 flows", |bench| speed(bench, FEW)),
    )
    .at_least(0.5),
    Row::alone("flow-memory", Subject::once("memory of a flow", memory).in_unit("bytes"))
        .at_most(512.0),
];

/// The config, the backlog and the capture's size are the same for any number of `flows`.
fn speed(bench: &Bench, flows: u32) -> Result<Sample> {
    let frames = (0..MANY).map(|index| Flow::new(V4, index % flows).udp());
    let ports = Capture::new(bench, &format!("flows-{flows}"), frames)?.replayed(1);
    let setup = LARGE.setup(bench, &ports, "")?;
    bench.check_once(|| LARGE.check_marks(bench, &setup).map(drop))?;
    LARGE.measure(bench, &setup)
}

/// The growth of the process from a tiny pipeline to one in which each flow has a queue, packets
/// in it, and a steered connection. DPDK's memory, and so the buffers, is not anonymous.
fn memory(bench: &Bench) -> Result<Sample> {
    let size = |queueing: &Queueing, flows: u32| {
        let syns = (0..flows).map(|index| segment(Flow::new(V4, index), 0, 0));
        let ports = Capture::new(bench, &format!("syns-{flows}"), syns)?.replayed(1);
        let steering = format!("steering.connections = {}", queueing.queues);
        let lotka = queueing.setup(bench, &ports, &steering)?.start(bench)?;
        queueing.fill(&lotka)?;
        wait_for("a connection for each flow", || {
            let connections = number(&lotka.stats()?, "/ports/out/queue/steering/connections")?;
            Ok((connections >= 0.99 * f64::from(flows)).then_some(()))
        })?;
        lotka.memory("RssAnon")
    };
    let tiny = Queueing { queues: 8, backlog: 64, ..LARGE };
    Ok(((size(&LARGE, MANY)? - size(&tiny, 1)?) / f64::from(MANY)).into())
}
