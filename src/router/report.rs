//! What a router tells about itself: a worker its counters and flows, the planner its tables.

use std::{collections::HashSet, net::IpAddr, ops::Range};

use ipnet::IpNet;

use super::{LoopEvent, Planner, Router};
use crate::{
    base::{
        io::Buffer,
        stats::{FlowStats, NeighborRow, PathRow, PortStats, RouteRow, Stats, ingress_name},
        units::Instant,
    },
    dataplane::route::{Discard, NextHop, Target, is_reserved},
};

impl<B: Buffer> Router<B> {
    /// The number of frames that this worker holds.
    pub(crate) fn queued(&self) -> i64 {
        self.ports.queued() + self.stages.queued() as i64
    }

    /// The router's counters at `now`, as `lotka stats --json` prints them. This allocates, so
    /// do not call it for each burst.
    pub fn stats(&self, now: Instant) -> Stats {
        let mut stats = self.stats_page(0..usize::MAX, now).0;
        stats.merge_subscribers(self.nodes_page(0..usize::MAX, now).0);
        stats.merge_subscribers(self.circuits_page(0..usize::MAX, now).0);
        stats
    }

    /// The counters of those loops whose slots are in `range`, and all others if that starts at
    /// zero. Also returns whether there are further slots.
    pub(crate) fn stats_page(&self, range: Range<usize>, now: Instant) -> (Stats, bool) {
        let mut stats = Stats::default();
        let loops = self
            .shared
            .loops
            .iter()
            .zip(self.stages.loops.iter())
            .take(range.end)
            .skip(range.start);
        stats.loops = loops
            .filter_map(|(plan, ends)| {
                plan.as_ref()
                    .zip(ends)
                    .map(|(plan, ends)| (plan.name.clone(), ends.stats(plan, now)))
            })
            .collect();
        if range.start == 0 {
            let ports = self
                .shared
                .ports
                .iter()
                .zip(&self.shared.routing.interfaces)
                .zip(self.ports.iter());
            stats.ports = ports
                .map(|((plan, interface), port)| {
                    (plan.name.clone(), PortStats { link_up: interface.is_up, ..port.stats() })
                })
                .collect();
            (stats.generated, stats.consumed) = (self.ports.generated, self.ports.consumed);
            stats.queued = self.queued();
        }
        (stats, range.end < self.shared.loops.len())
    }

    /// The flows in those of this worker's flow queues whose numbers are in `range`, and whether
    /// there are further queues.
    pub(crate) fn flows_page(
        &self,
        mut range: Range<usize>,
        now: Instant,
    ) -> (Vec<FlowStats>, bool) {
        let of_ports = self
            .shared
            .ports
            .iter()
            .zip(self.ports.iter())
            .flat_map(|(plan, port)| {
                let ingress =
                    port.ingress_pipeline().map(|pipeline| (ingress_name(&plan.name), pipeline));
                port.pipeline()
                    .map(|pipeline| (plan.name.clone(), pipeline))
                    .into_iter()
                    .chain(ingress)
            })
            .map(|(name, pipeline)| (Some(name), None, pipeline));
        let of_loops =
            self.shared.loops.iter().zip(self.stages.loops.iter()).filter_map(|(plan, ends)| {
                Some((None, Some(&plan.as_ref()?.name), &ends?.sender.pipeline))
            });
        let mut flows = Vec::new();
        for (port, loop_name, pipeline) in of_ports.chain(of_loops) {
            let named =
                |flow| FlowStats { port: port.clone(), loop_name: loop_name.cloned(), ..flow };
            flows.extend(pipeline.flows(range.clone(), now).map(named));
            let queues = pipeline.flow_queues();
            let Some(end) = range.end.checked_sub(queues) else { return (flows, true) };
            range = range.start.saturating_sub(queues)..end;
        }
        (flows, false)
    }
}

impl<B: Buffer> Planner<B> {
    /// Takes the oldest event that a loop has queued, with the loop's name.
    pub fn next_loop_event(&self) -> Option<(&str, LoopEvent)> {
        let named = |(slot, event)| Some((self.shared.loop_plan(slot)?.name.as_str(), event));
        std::iter::from_fn(|| self.shared.loop_events.pop()).find_map(named)
    }

    /// The routes at the places in `range`, among all or among those that cover `address`.
    pub fn routes(&self, address: Option<IpAddr>, range: Range<usize>) -> Vec<RouteRow> {
        let subnets = (0..).zip(self.interfaces()).flat_map(|(port, interface)| {
            let subnets =
                interface.addresses.iter().map(IpNet::trunc).filter(|&subnet| !is_reserved(subnet));
            subnets.map(move |subnet| (subnet, Target::One(NextHop::OnLink { port })))
        });
        let subnets: Vec<_> = subnets.collect();
        let routes =
            (self.config.routes.iter().map(|route| ("config", route.prefix, &route.target))).chain(
                self.learned.routes.iter().map(|(&prefix, target)| ("kernel", prefix, target)),
            );
        (subnets.iter().map(|(subnet, target)| ("connected", *subnet, target)).chain(routes))
            .filter(|(_, prefix, _)| address.is_none_or(|address| prefix.contains(&address)))
            .take(range.end)
            .skip(range.start)
            .map(|(source, prefix, target)| self.route_row(source, prefix, target))
            .collect()
    }

    fn route_row(&self, source: &str, prefix: IpNet, target: &Target) -> RouteRow {
        let path = |port, via| PathRow {
            port: self.shared.port(port).name.clone(),
            via,
            link_up: self.shared.routing.interface(port).is_up,
        };
        let mut paths: Vec<_> =
            target.gateways().iter().map(|at| path(at.port, Some(at.address))).collect();
        let mut loop_name = None;
        let kind = match *target {
            Target::Multipath(_) | Target::One(NextHop::Gateway(_)) => "gateway",
            Target::One(NextHop::OnLink { port }) => {
                paths.push(path(port, None));
                "link"
            }
            Target::One(NextHop::Loop(slot)) => {
                loop_name = self.shared.loop_plan(slot).map(|plan| plan.name.clone());
                "loop"
            }
            Target::One(NextHop::Local) => "local",
            Target::One(NextHop::Discard(Discard::Unreachable) | NextHop::NoRoute) => "unreachable",
            Target::One(NextHop::Discard(Discard::Prohibit)) => "prohibit",
            Target::One(_) => "blackhole",
        };
        RouteRow {
            prefix: prefix.to_string(),
            source: source.into(),
            kind: kind.into(),
            paths,
            loop_name,
        }
    }

    pub fn neighbors(&self) -> Vec<NeighborRow> {
        let statics = self.config.neighbors.iter().chain(&self.learned.neighbors);
        let statics: HashSet<_> = statics.map(|&(neighbor, _)| neighbor).collect();
        let mut neighbors: Vec<_> = self.shared.routing.neighbors.iter().collect();
        neighbors.sort_unstable_by_key(|&(neighbor, _)| neighbor);
        let rows = neighbors.into_iter().map(|(neighbor, mac)| NeighborRow {
            address: neighbor.address,
            port: self.shared.port(neighbor.port).name.clone(),
            mac: mac.map(|mac| mac.to_string()),
            state: match mac {
                _ if statics.contains(&neighbor) => "static",
                Some(_) => "learned",
                None => "searching",
            }
            .into(),
        });
        rows.collect()
    }
}
