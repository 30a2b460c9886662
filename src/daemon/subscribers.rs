//! The requests that concern `[subscribers]`.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::{state::Daemon, worker::Worker};
use crate::{
    base::{
        stats::{Stats, SubscriberStats},
        units::{Instant, Rate},
    },
    config::{did_you_mean, subscribers::LOWEST_RATE},
    dataplane::subscribers::Direction,
};

/// A worker reports on this many nodes or circuits at a time, and forwards in between.
const ROWS_PER_JOB: usize = 128;

type ReadPage = fn(&mut Worker, Range<usize>, Instant) -> (Option<SubscriberStats>, bool);

impl Daemon {
    /// Adds to `stats` all the pages that the workers `read`.
    pub(super) fn add_subscribers(&self, stats: &mut Stats, read: ReadPage) -> Result<()> {
        self.read_pages(ROWS_PER_JOB, read, |page| stats.merge_subscribers(page))
    }

    pub(super) fn set_node_rate(&self, name: &str, direction: Direction, rate: Rate) -> Result<()> {
        // No reload may renumber the nodes until the workers have acted.
        let planner = self.planner();
        let config = planner.config().subscribers.as_ref();
        let nodes = &config.context("the config has no [subscribers]")?.nodes;
        let node = nodes.iter().position(|node| node.name == name).with_context(|| {
            let hint = did_you_mean(name, nodes.iter().map(|node| &*node.name));
            format!("there is no node `{name}`{hint}")
        })?;
        ensure!(rate >= LOWEST_RATE, "the lowest rate of a node is {LOWEST_RATE}");
        self.workers
            .ask(move |worker, now| worker.router.set_node_rate(node, direction, rate, now))?;
        log::debug!(node = name, direction:?, bps = rate.as_bps(); "the rate is set");
        Ok(())
    }
}
