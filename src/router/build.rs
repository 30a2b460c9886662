//! From a config to a router's workers.

use std::sync::Arc;

use super::{
    Own, RESOLVER_WORKER, Router, Shared,
    errors::ErrorBudget,
    handoff::{INBOX_BURSTS, Inbox, Outgoing},
    loop_index::LoopIndex,
    loops::{LoopEnds, LoopPlan, Peer},
    port::{Egress, OUTBOX_LIMIT, Port, URGENT_LIMIT},
    transit::Caches,
};
use crate::{
    chain::{Exit, Receiver, Sender},
    config::{self, Config},
    heap::IndexedHeap,
    io::{BURST, Buffer},
    pipeline::{Pipeline, Receivers, Tally},
    queue::{Emulator, Shaper},
    route::{HOLD_LIMIT, Interface, Resolver, RoutingTable},
    units::Instant,
    wire::ethernet::Mac,
};

/// What a router needs to know that only its surroundings can tell.
pub(crate) struct Placement {
    pub workers: usize,
    /// For each port: its MAC, and whether every worker has a transmit queue on it.
    pub ports: Vec<(Mac, bool)>,
    /// Decides hash keys, epochs and random marks.
    pub seed: u64,
}

impl Placement {
    /// One worker, and no devices. A port without a MAC gets one from its position.
    pub fn detached(config: &Config, seed: u64) -> Self {
        let mac =
            |(port, number): (&config::Port, u8)| port.mac.unwrap_or(Mac([2, 0, 0, 0, 0, number]));
        let ports = config.ports.iter().zip(1..).map(|port| (mac(port), true)).collect();
        Self { workers: 1, ports, seed }
    }
}

/// The most buffers that a router with this config can hold at once.
pub(crate) fn buffers_held(config: &Config, workers: usize) -> usize {
    let egresses = config.ports.iter().filter_map(|port| port.egress.as_ref());
    let in_ports = egresses.map(|egress| {
        egress.pipeline.limit() + URGENT_LIMIT + egress.emulation.map_or(0, |link| link.limit)
    });
    let in_loops = config.loops.iter().map(|looped| looped.pipeline.limit());
    let in_transit = if workers > 1 { (INBOX_BURSTS + workers) * BURST } else { 0 };
    let each_worker = config.ports.len() * OUTBOX_LIMIT + in_transit + 2 * BURST;
    in_ports.chain(in_loops).sum::<usize>() + HOLD_LIMIT + workers * each_worker
}

impl<B: Buffer> Router<B> {
    /// A router with one worker. Devices in `config` are ignored, and ports are numbered from 0
    /// in its order. The same `seed` and the same input give the same output.
    pub fn new(config: &Config, seed: u64) -> Self {
        Self::workers(config, &Placement::detached(config, seed)).swap_remove(0)
    }

    /// One value for each worker of a router.
    pub(crate) fn workers(config: &Config, placement: &Placement) -> Vec<Self> {
        let mut rng = fastrand::Rng::with_seed(placement.seed);
        let shared = Arc::new(Shared::new(config, placement, &mut rng));
        let worker = |worker| Self {
            own: Own::new(config, &shared, worker, &mut rng),
            shared: Arc::clone(&shared),
        };
        (0..placement.workers).map(worker).collect()
    }
}

fn receivers(config: &Config) -> Receivers<'_> {
    let weight = |looped: &config::Loop| looped.settings.weighting.in_scheduler(1);
    Receivers(config.loops.iter().map(|looped| (&*looped.name, weight(looped))).collect())
}

fn steers(port: &config::Port) -> bool {
    port.egress.as_ref().is_some_and(|egress| egress.pipeline.steering.is_some())
}

impl<B> Shared<B> {
    fn new(config: &Config, placement: &Placement, rng: &mut fastrand::Rng) -> Self {
        let ports = || config.ports.iter().zip(&placement.ports);
        let interfaces = ports()
            .map(|(port, &(mac, _))| Interface {
                mac,
                mtu: port.mtu,
                addresses: port.addresses.clone(),
            })
            .collect();
        let routing = RoutingTable::new(interfaces, &config.routes, &config.neighbors, rng);

        let owner = |port: usize| config.ports[port].worker.unwrap_or(port) % placement.workers;
        let port_owners = ports()
            .enumerate()
            .map(|(index, (port, &(_, is_shared)))| {
                (port.egress.is_some() || !is_shared).then(|| owner(index))
            })
            .collect();
        let plan = |looped: &config::Loop| LoopPlan {
            name: looped.name.clone(),
            tunnel: looped.tunnel.clone(),
            peer: looped
                .peer
                .and_then(|peer| Peer::at((peer, looped.tunnel.udp_port).into(), &routing)),
            port: looped.port,
            mtu: looped.mtu,
            owner: owner(looped.port.into()),
        };
        let loops: Vec<_> = config.loops.iter().map(plan).collect();
        let overheads = config
            .ports
            .iter()
            .map(|port| port.egress.as_ref().map_or(0, |egress| egress.overhead));
        let inbox_bursts = if placement.workers > 1 { INBOX_BURSTS } else { 1 };
        Self {
            port_names: config.ports.iter().map(|port| port.name.clone()).collect(),
            port_owners,
            port_steers: config.ports.iter().map(steers).collect(),
            loop_index: LoopIndex::new(&config.loops),
            exits: overheads.chain(loops.iter().map(|_| 0)).map(Exit::new).collect(),
            tallies: Tally::for_workers(&receivers(config), placement.workers),
            inboxes: (0..placement.workers).map(|_| Inbox::new(inbox_bursts)).collect(),
            loops,
            routing,
        }
    }
}

impl<B: Buffer> Own<B> {
    fn new(config: &Config, shared: &Shared<B>, worker: usize, rng: &mut fastrand::Rng) -> Self {
        let receivers = receivers(config);
        let pipeline =
            |spec, rng| Pipeline::new(spec, &receivers, shared.tallies[worker].clone(), rng);

        let ports = config.ports.iter().zip(&shared.port_owners).map(|(port, &owner)| {
            Port::new(port.egress.as_ref().filter(|_| owner == Some(worker)).map(|egress| {
                Egress::new(
                    pipeline(&egress.pipeline, rng.fork()),
                    Shaper::new(&egress.capacity, egress.overhead as usize),
                    egress.emulation.map(|link| Emulator::new(link, rng.fork())),
                )
            }))
        });
        let ports = ports.collect();

        let mut loop_timers = IndexedHeap::new(config.loops.len());
        let loops =
            config.loops.iter().zip(&shared.loops).enumerate().map(|(index, (looped, plan))| {
                (plan.owner == worker).then(|| {
                    loop_timers.set(index, Instant::START);
                    let queue = pipeline(&looped.pipeline, rng.fork());
                    let (exits, tunnel) =
                        ([looped.port.into(), shared.exit_of_loop(index)], &looped.tunnel);
                    Box::new(LoopEnds {
                        sender: Sender::new(
                            looped.settings,
                            exits,
                            tunnel.overhead(),
                            queue,
                            rng.fork(),
                        ),
                        receiver: Receiver::new(looped.settings, rng.fork()),
                        peer: plan.peer,
                    })
                })
            });
        Self {
            worker,
            ports,
            caches: Box::new(Caches::EMPTY),
            loops: loops.collect(),
            loop_timers,
            resolver: (worker == RESOLVER_WORKER).then(|| Resolver::new(&shared.routing.neighbors)),
            is_resolving: false,
            outgoing: Outgoing::new(shared.inboxes.len()),
            error_budget: ErrorBudget::default(),
            generated: 0,
            consumed: 0,
        }
    }
}
