//! `lotka replay`: runs the frames of capture files through a router, on the captures' own clock.
//! Uses `base`, `wire`, `config` and `router`.

mod capture;
mod link_type;

use std::path::PathBuf;

use anyhow::Result;

pub(crate) use self::capture::Reader;
use self::{capture::Writer, link_type::Framing};
use crate::{
    base::{
        io::{Buffer, HeapBuffer, Io},
        stats::Stats,
        units::{Duration, Instant},
    },
    config::Config,
    router::{Placement, Router},
    wire::{View, ethernet},
};

/// The seed is fixed, so that a replay gives the same output each time.
const SEED: u64 = 1;
/// A loop's queue only drains while feedback comes, which a capture may never bring. So the
/// replay waits only this long for a queue that has stopped shrinking.
const LOOP_STALL_LIMIT: Duration = Duration::from_secs(10);
/// An empty router's timers are run for this long into a gap between two frames.
const IDLE_TIMER_LIMIT: Duration = Duration::from_secs(60);

/// What is done with the destination MACs of the captured unicast frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destinations {
    AsCaptured,
    /// Each is replaced by the MAC of a routed port, so that a capture from any network is forwarded.
    Rewritten,
}

/// What leaves the router during one poll.
#[derive(Default)]
struct Outputs(Vec<(usize, HeapBuffer)>);

impl Io for Outputs {
    type Buffer = HeapBuffer;

    fn allocate(&mut self, len: usize) -> Option<HeapBuffer> {
        Some(HeapBuffer::zeroed(len))
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<HeapBuffer>) {
        self.0.extend(frames.drain(..).map(|frame| (port, frame)));
    }
}

struct Replay {
    router: Router<HeapBuffer>,
    outputs: Outputs,
    writers: Vec<(usize, Writer)>,
    /// The capture time at which the router starts.
    epoch: std::time::Duration,
    now: Instant,
    due: Instant,
    /// How long the queues may stand still before the replay moves on.
    stall_limit: Duration,
}

impl Replay {
    fn poll(&mut self, at: Instant) -> Result<()> {
        self.now = self.now.max(at);
        self.due = self.router.poll(&mut self.outputs, self.now);
        let time = self.epoch + (self.now - Instant::START).into();
        for (port, frame) in self.outputs.0.drain(..) {
            for (_, writer) in self.writers.iter_mut().filter(|(own, _)| *own == port) {
                writer.write(time, frame.frame())?;
            }
        }
        Ok(())
    }

    /// A frame that is stamped earlier than the one before it arrives right after that one.
    fn feed(&mut self, port: usize, frame: HeapBuffer, time: std::time::Duration) -> Result<()> {
        let arrival = self.now.max(Instant::START + time.saturating_sub(self.epoch).into());
        self.run_until(arrival, IDLE_TIMER_LIMIT)?;
        self.router.receive(port, &mut vec![frame], &mut self.outputs, arrival);
        self.poll(arrival)
    }

    /// Runs the router's timers up to `end`, but for no longer than `idle` once it is empty.
    fn run_until(&mut self, end: Instant, idle: Duration) -> Result<()> {
        let (mut fewest, mut progress) = (self.router.queued(), self.now);
        while self.due < end.min(progress + if fewest > 0 { self.stall_limit } else { idle }) {
            self.poll(self.due)?;
            if self.router.queued() < fewest {
                (fewest, progress) = (self.router.queued(), self.now);
            }
        }
        Ok(())
    }
}

/// Feeds the `inputs`, merged by time, to their ports, and writes what leaves to the `outputs`.
pub(crate) fn run(
    config: &Config,
    inputs: &[(usize, PathBuf)],
    outputs: &[(usize, PathBuf)],
    destinations: Destinations,
) -> Result<Stats> {
    let mut readers = Vec::new();
    for (port, path) in inputs {
        let mut reader = Reader::open(path)?;
        readers.push((*port, reader.next()?, reader));
    }
    let mut writers = Vec::new();
    for (port, path) in outputs {
        writers.push((*port, Writer::create(path)?));
    }

    let mut placement = Placement::detached(config, SEED);
    for (port, first, _) in &readers {
        placement.ports[*port].is_raw_ip |=
            first.as_ref().is_some_and(|first| first.framing == Framing::RawIp);
    }
    let mut replay = Replay {
        router: Router::workers(config, &placement).swap_remove(0),
        outputs: Outputs::default(),
        writers,
        epoch: readers
            .iter()
            .filter_map(|(_, first, _)| Some(first.as_ref()?.time))
            .min()
            .unwrap_or_default(),
        now: Instant::START,
        due: Instant::START,
        stall_limit: if config.loops.is_empty() { Duration::MAX } else { LOOP_STALL_LIMIT },
    };
    while let Some((port, next, reader)) = readers
        .iter_mut()
        .min_by_key(|(_, next, _)| (next.is_none(), next.as_ref().map(|record| record.time)))
        && let Some(mut record) = next.take()
    {
        let is_routed = config.ports[*port].bridge.is_none();
        if let Some((link, _)) = ethernet::Header::split_mut(record.frame.frame_mut())
            && (record.framing != Framing::Ethernet
                || destinations == Destinations::Rewritten && is_routed)
            && !link.destination.is_group()
        {
            link.destination = placement.ports[*port].mac;
        }
        replay.feed(*port, record.frame, record.time)?;
        *next = reader.next()?;
    }
    replay.run_until(Instant::NEVER, Duration::ZERO)?;
    replay.writers.iter_mut().try_for_each(|(_, writer)| writer.finish())?;
    Ok(replay.router.stats(replay.now))
}
