//! The answers to the requests that come over the control socket.

use std::{cmp::Reverse, ops::Range};

use anyhow::{Error, Result, bail, ensure};

use super::{
    control_socket::{PAGE_ROWS, Reply, Request},
    state::Daemon,
    worker::Worker,
};
use crate::{
    base::{
        stats::{BufferStats, FlowStats, Stats},
        units::{Instant, Rate},
    },
    config::port_index,
    platform::capture,
};

/// A worker reports on this many loops or flow queues at a time, and forwards in between.
const LOOPS_PER_JOB: usize = 32;
const QUEUES_PER_JOB: usize = 1024;

impl Daemon {
    pub fn answer(&self, request: Request) -> Result<Reply> {
        match request {
            Request::Stats => Reply::of(&self.stats()?),
            Request::Totals => Reply::of(&self.totals()?),
            Request::SetNodeRate { node, direction, bps } => {
                Reply::of(&self.set_node_rate(&node, direction, Rate::from_bps(bps))?)
            }
            Request::SetRate { port, bps } => {
                Reply::of(&self.set_rate(&port, Rate::from_bps(bps))?)
            }
            Request::Reload => Reply::of(&self.reload()?),
            Request::Flows => Reply::of(&self.flows()?),
            Request::Neighbors => Reply::of(&self.planner().neighbors()),
            Request::Routes { address, skip } => {
                Reply::of(&self.planner().routes(address, skip..skip.saturating_add(PAGE_ROWS)))
            }
            Request::Capture { port, snap_len } => self.capture(&port, snap_len),
        }
    }

    fn set_rate(&self, name: &str, rate: Rate) -> Result<()> {
        let port = port_index(&self.ports, name).map_err(Error::msg)?;
        let set = move |worker: &mut Worker, now| worker.router.set_rate(port, rate, now);
        ensure!(
            self.workers.ask(set)?.contains(&true),
            "port `{name}` has no shaper that can be set; give it a `pipeline`, or a `rate` other than \"auto\", in the config"
        );
        log::debug!(port = name, bps = rate.as_bps(); "the rate is set");
        Ok(())
    }

    /// Has the workers `read` one range of `len` items after another, and gives each page to
    /// `take`. `read` also returns whether its worker has items beyond the range.
    pub(super) fn read_pages<T: Send + 'static>(
        &self,
        len: usize,
        read: fn(&mut Worker, Range<usize>, Instant) -> (T, bool),
        mut take: impl FnMut(T),
    ) -> Result<()> {
        for start in (0..).step_by(len) {
            let pages =
                self.workers.ask(move |worker, now| read(worker, start..start + len, now))?;
            let has_more = pages.iter().any(|&(_, has_more)| has_more);
            pages.into_iter().for_each(|(page, _)| take(page));
            if !has_more {
                break;
            }
        }
        Ok(())
    }

    fn stats(&self) -> Result<Stats> {
        let mut stats = self.totals()?;
        self.add_subscribers(&mut stats, |worker, range, now| {
            worker.router.circuits_page(range, now)
        })?;
        Ok(stats)
    }

    /// All statistics but those of each subscriber's circuit.
    pub fn totals(&self) -> Result<Stats> {
        let mut stats = Stats::default();
        self.read_pages(
            LOOPS_PER_JOB,
            |worker, range, now| worker.router.stats_page(range, now),
            |page| stats.merge(page),
        )?;
        self.add_subscribers(&mut stats, |worker, range, now| {
            worker.router.nodes_page(range, now)
        })?;
        for (port, device) in self.ports.iter().zip(self.devices().iter()) {
            if let Some((port, device)) = stats.ports.get_mut(&port.name).zip(device.as_ref()) {
                let losses = device.losses();
                (port.rx_missed, port.tx_errors) = (losses.rx, losses.tx);
            }
        }
        stats.kernel = self.kernel_stats.load();
        let (total, free) = self.pool.usage();
        Ok(Stats { buffers: Some(BufferStats { total, free }), ..stats })
    }

    /// The flows that have sent the most, largest first.
    fn flows(&self) -> Result<Vec<FlowStats>> {
        let keep_largest = |flows: &mut Vec<FlowStats>| {
            flows.sort_by_key(|flow| Reverse(flow.bytes));
            flows.truncate(PAGE_ROWS);
        };
        let mut flows = Vec::new();
        self.read_pages(
            QUEUES_PER_JOB,
            |worker, range, now| worker.router.flows_page(range, now),
            |page| {
                flows.extend(page);
                if flows.len() > 2 * PAGE_ROWS {
                    keep_largest(&mut flows);
                }
            },
        )?;
        keep_largest(&mut flows);
        Ok(flows)
    }

    fn capture(&self, name: &str, snap_len: u16) -> Result<Reply> {
        let port = port_index(&self.ports, name).map_err(Error::msg)?;
        if let Some(trunk) = self.ports[port].trunk {
            bail!(
                "`{name}` is a VLAN; capture on `{}`, which carries it",
                self.ports[usize::from(trunk)].name
            );
        }
        let (point, stream) = capture::open(port, snap_len);
        let taken = self.workers.ask(move |worker, _| worker.io.add_capture(point))?;
        ensure!(!taken.contains(&false), "{} captures are running already", capture::LIMIT);
        Ok(Reply::Stream(Box::new(|client| stream.copy_to(client))))
    }
}
