//! From a config to a router's workers, and from each later change to an update for them.
//!
//! All that allocates or takes long happens here, away from the workers.

mod builder;
mod learned;
mod placement;
mod reload;
mod subscribers;

pub(crate) use learned::Learned;
pub(crate) use placement::{DeviceFacts, Placement, buffers_for_repair, buffers_held};

use std::{mem, sync::Arc};

use crate::router::{
    Router,
    loop_events::{EVENT_LIMIT, Events},
    loop_index::LoopIndex,
    shared::{LoopPlan, PortPlan, Shared},
    task::{DISCOVERY_WORKER, INBOX_BATCHES, Inbox},
    update::{Change, Update},
};
use crate::{
    base::io::Buffer,
    config::{self, Config},
    dataplane::{
        loops::Exit,
        pipeline::{LoopBacklogs, NatTable},
        queue::SharedLink,
        route::{Interface, Neighbors, Rib},
    },
    wire::flow::Hasher,
};

use self::builder::{Builder, receivers};

/// How many more loops a reload can bring than the router started with.
const SPARE_LOOPS: usize = 64;

/// The control plane of a router: it knows what the workers have been told, and prepares updates.
pub(crate) struct Planner<B> {
    /// Its routes name loops by their slots.
    pub(super) config: Config,
    pub(super) slots: Vec<Option<config::Loop>>,
    pub(super) learned: learned::Taken,
    rib: Rib,
    pub(super) shared: Shared<B>,
    rng: fastrand::Rng,
}

impl<B: Buffer> Router<B> {
    /// A router with one worker. Devices in `config` are ignored, and ports are numbered from 0
    /// in its order. The same `seed` and the same input give the same output, except that a
    /// loop with a key encrypts under keys that are drawn from the operating system.
    pub fn new(config: &Config, seed: u64) -> Self {
        Self::workers(config, &Placement::detached(config, seed)).swap_remove(0)
    }

    /// One value for each worker of a router that never changes.
    pub(crate) fn workers(config: &Config, placement: &Placement) -> Vec<Self> {
        Planner::start(config.clone(), placement, &vec![true; config.ports.len()]).1
    }
}

impl<B: Buffer> Planner<B> {
    /// The planner and the workers of a new router, whose ports' `links` are up or not.
    pub fn start(config: Config, placement: &Placement, links: &[bool]) -> (Self, Vec<Router<B>>) {
        let mut rng = fastrand::Rng::with_seed(placement.seed);
        let neighbors = Arc::new(Neighbors::new(Hasher::new([rng.u64(..), rng.u64(..)])));
        let interface = |(index, port): (usize, &config::Port)| {
            let DeviceFacts { mac, is_raw_ip, .. } =
                placement.ports[port.trunk.map_or(index, usize::from)];
            let (mtu, addresses) = (port.mtu, port.addresses.clone());
            Interface { mac, mtu, is_up: links[index], is_raw_ip, addresses }
        };
        let interfaces = config.ports.iter().enumerate().map(interface).collect();
        let owners =
            config.ports.iter().zip(&placement.ports).zip(0..).map(|((port, device), index)| {
                if port.per_worker && !device.is_shared {
                    log::warn!(port = port.name.as_str(); "it has one pipeline in spite of `per_worker`, since its device has too few transmit queues");
                }
                let is_shared = (port.egress.is_none() || port.per_worker) && (device.is_shared || port.trunk.is_some());
                (!is_shared).then(|| worker_of(&config, index, placement.workers))
            });

        let mut slots: Vec<_> = config.loops.iter().cloned().map(Some).collect();
        slots.resize(slots.len() + SPARE_LOOPS, None);
        let overhead = |port: &config::Port| {
            port.egress.as_ref().map_or(0, |egress| egress.framing.typical_overhead())
        };
        let inbox_batches = if placement.workers > 1 { INBOX_BATCHES } else { 1 };
        let (rib, routing) = Rib::build(interfaces, [], &config.routes, neighbors);
        let mut shared = Shared {
            routing: Arc::new(routing),
            ports: PortPlan::all(&config, owners),
            loops: loop_plans(&config, &slots, placement.workers),
            loop_index: Arc::new(LoopIndex::new(&slots)),
            loop_events: Events::new(EVENT_LIMIT).into(),
            exits: config
                .ports
                .iter()
                .map(overhead)
                .chain(slots.iter().map(|_| 0))
                .map(Exit::new)
                .collect(),
            loop_backlogs: LoopBacklogs::for_workers(&receivers(&slots), placement.workers).into(),
            inboxes: (0..placement.workers).map(|_| Inbox::new(inbox_batches)).collect(),
            bridged_hosts: config.ports.iter().map(|_| 0.into()).collect(),
            subscribers: None,
            nat: Arc::default(),
            has_hidden_link: config.ports.iter().any(|port| port.hidden_link.is_some()),
        };
        let setups = subscribers::replan(&mut shared, &config, &mut rng);
        let mut builder = Builder { shared: &shared, receivers: receivers(&slots), rng: &mut rng };
        let link = |plan: &PortPlan| {
            let is_shared = plan.has_pipeline && plan.owner.is_none() && placement.workers > 1;
            is_shared.then(|| SharedLink::new(placement.workers))
        };
        let links: Vec<_> = shared.ports.iter().map(link).collect();
        let worker = |worker| builder.worker(&config, &slots, &links, setups.get(worker), worker);
        let workers = (0..placement.workers).map(worker).collect();
        (Self { config, slots, learned: Default::default(), rib, shared, rng }, workers)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn interfaces(&self) -> &[Interface] {
        &self.shared.routing.interfaces
    }

    /// Where the pipelines look up the hosts behind Linux's NAT.
    pub fn nat_table(&self) -> Arc<NatTable> {
        Arc::clone(&self.shared.nat)
    }

    /// Has every port whose link is up announce its addresses.
    pub fn announcements(&self) -> Vec<Update<B>> {
        let ports = (0..).zip(self.interfaces()).filter(|(_, interface)| interface.is_up);
        self.updates(ports.map(|(port, _)| (DISCOVERY_WORKER, Change::Announce { port })).collect())
    }

    /// Takes the state of each port's link. Returns an update for each worker.
    pub fn set_links(&mut self, links: &[bool]) -> Vec<Update<B>> {
        let (mut interfaces, mut changes) = (self.interfaces().to_vec(), Vec::new());
        for ((port, interface), &is_up) in (0..).zip(&mut interfaces).zip(links) {
            if !mem::replace(&mut interface.is_up, is_up) && is_up {
                changes.push((DISCOVERY_WORKER, Change::Announce { port }));
            }
        }
        self.rebuild_routing(interfaces);
        self.updates(changes)
    }

    /// Takes what the new device of `port` has turned out to be. Its VLANs follow it.
    pub fn set_device(&mut self, port: u16, facts: DeviceFacts) -> Vec<Update<B>> {
        let mut interfaces = self.interfaces().to_vec();
        for ((index, interface), own) in (0..).zip(&mut interfaces).zip(&self.config.ports) {
            if own.trunk.unwrap_or(index) == port {
                (interface.mac, interface.is_raw_ip) = (facts.mac, facts.is_raw_ip);
            }
        }
        self.rebuild_routing(interfaces);
        self.updates(Vec::new())
    }

    fn rebuild_routing(&mut self, interfaces: Vec<Interface>) {
        let learned = self.learned.routes.iter().map(|(&prefix, target)| (prefix, target));
        let neighbors = Arc::clone(&self.shared.routing.neighbors);
        let (rib, table) = Rib::build(interfaces, learned, &self.config.routes, neighbors);
        (self.rib, self.shared.routing) = (rib, Arc::new(table));
    }

    fn statics(&self) -> (usize, Change<B>) {
        (
            DISCOVERY_WORKER,
            Change::Statics([&self.learned.neighbors[..], &self.config.neighbors].concat()),
        )
    }

    fn updates(&self, changes: Vec<(usize, Change<B>)>) -> Vec<Update<B>> {
        let empty = |_| Update { shared: self.shared.clone(), changes: Vec::new() };
        let mut updates: Vec<_> = self.shared.inboxes.iter().map(empty).collect();
        changes.into_iter().for_each(|(worker, change)| updates[worker].changes.push(change));
        updates
    }
}

/// The worker that owns the pipeline and the loops of `port`. A VLAN goes with its trunk.
fn worker_of(config: &Config, port: u16, workers: usize) -> usize {
    let config::Port { worker, trunk, .. } = config.ports[usize::from(port)];
    let by_default = || trunk.map_or(usize::from(port), |trunk| worker_of(config, trunk, workers));
    worker.unwrap_or_else(by_default) % workers
}

fn loop_plans(
    config: &Config,
    slots: &[Option<config::Loop>],
    workers: usize,
) -> Arc<[Option<LoopPlan>]> {
    let plan = |config_loop: &config::Loop| LoopPlan {
        name: config_loop.name.clone(),
        encapsulation: config_loop.encapsulation.clone(),
        peer: config_loop.peer.map(|peer| (peer, config_loop.encapsulation.udp_port).into()),
        port: config_loop.port,
        mtu: config_loop.mtu,
        checks: config_loop.checks,
        owner: worker_of(config, config_loop.port, workers),
    };
    slots.iter().map(|slot| slot.as_ref().map(plan)).collect()
}
