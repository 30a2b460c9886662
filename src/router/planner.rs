//! From a config to a router's workers, and from each later change to an update for them.
//!
//! All that allocates or takes long happens here, away from the workers.

use std::{collections::HashMap, mem, sync::Arc};

use super::{
    Own, RESOLVER_WORKER, Router,
    errors::ErrorBudget,
    handoff::{INBOX_BURSTS, Inbox, Outgoing},
    loop_index::LoopIndex,
    loops::{LoopEnds, LoopPlan},
    port::{Egress, OUTBOX_LIMIT, Port, URGENT_LIMIT},
    shared::{PortPlan, Shared},
    transit::Caches,
    update::{Change, Update},
};
use crate::{
    chain::{Exit, Receiver, Sender},
    config::{self, Config},
    heap::IndexedHeap,
    io::{BURST, Buffer},
    pipeline::{Pipeline, Receivers, Spec, Tally},
    queue::{Emulator, Shaper},
    route::{
        HOLD_LIMIT, Interface, Neighbor, Neighbors, NextHop, Resolver, Route, RoutingTable, Target,
    },
    units::Instant,
    wire::{ethernet::Mac, flow::Hasher},
};

/// The slots for loops beyond those that a router starts with.
const SPARE_LOOPS: usize = 64;

/// What a router needs to know that only its surroundings can tell.
pub(crate) struct Placement {
    pub workers: usize,
    /// For each port: its MAC, and whether every worker has a transmit queue on it.
    /// A VLAN's are ignored, since it has its trunk's.
    pub ports: Vec<(Mac, bool)>,
    /// Decides hash keys, epochs and random marks.
    pub seed: u64,
}

impl Placement {
    /// One worker, and no devices. A port without a MAC gets one from its position.
    pub fn detached(config: &Config, seed: u64) -> Self {
        let mac = |index: u16| {
            let index = config.ports[usize::from(index)].trunk.unwrap_or(index);
            let [high, low] = (index + 1).to_be_bytes();
            config.ports[usize::from(index)].mac.unwrap_or(Mac([2, 0, 0, 0, high, low]))
        };
        let ports = (0..config.ports.len() as u16).map(|index| (mac(index), true)).collect();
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
    let devices = config.ports.iter().filter(|port| port.trunk.is_none()).count();
    let each_worker = devices * OUTBOX_LIMIT + in_transit + 2 * BURST;
    in_ports.chain(in_loops).sum::<usize>() + HOLD_LIMIT + workers * each_worker
}

/// Routes and fixed neighbours that come from the kernel. The config's take precedence.
#[derive(Default)]
pub(crate) struct Learned {
    pub routes: Vec<Route>,
    pub neighbors: Vec<(Neighbor, Mac)>,
}

/// Knows what a router's workers have been told.
pub(crate) struct Planner<B> {
    /// Its routes name loops by their slots.
    pub(super) config: Config,
    pub(super) slots: Vec<Option<config::Loop>>,
    pub(super) learned: Learned,
    pub(super) shared: Shared<B>,
    rng: fastrand::Rng,
}

impl<B: Buffer> Router<B> {
    /// A router with one worker. Devices in `config` are ignored, and ports are numbered from 0
    /// in its order. The same `seed` and the same input give the same output.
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
        let interface = |(index, port): (usize, &config::Port)| Interface {
            mac: placement.ports[port.trunk.map_or(index, usize::from)].0,
            mtu: port.mtu,
            is_up: links[index],
            addresses: port.addresses.clone(),
        };
        let interfaces = config.ports.iter().enumerate().map(interface).collect();
        let owners =
            config.ports.iter().zip(&placement.ports).zip(0..).map(|((port, device), index)| {
                let is_shared = port.egress.is_none() && (device.1 || port.trunk.is_some());
                (!is_shared).then(|| worker_of(&config, index, placement.workers))
            });

        let mut slots: Vec<_> = config.loops.iter().cloned().map(Some).collect();
        slots.resize(slots.len() + SPARE_LOOPS, None);
        let overhead =
            |port: &config::Port| port.egress.as_ref().map_or(0, |egress| egress.overhead);
        let inbox_bursts = if placement.workers > 1 { INBOX_BURSTS } else { 1 };
        let shared = Shared {
            routing: Arc::new(RoutingTable::new(interfaces, &config.routes, neighbors)),
            ports: PortPlan::all(&config, owners),
            loops: loop_plans(&config, &slots, placement.workers),
            loop_index: Arc::new(LoopIndex::new(&slots)),
            exits: config
                .ports
                .iter()
                .map(overhead)
                .chain(slots.iter().map(|_| 0))
                .map(Exit::new)
                .collect(),
            tallies: Tally::for_workers(&receivers(&slots), placement.workers).into(),
            inboxes: (0..placement.workers).map(|_| Inbox::new(inbox_bursts)).collect(),
        };
        let mut maker = Maker { shared: &shared, receivers: receivers(&slots), rng: &mut rng };
        let worker =
            |worker| Router { own: maker.own(&config, &slots, worker), shared: shared.clone() };
        let workers = (0..placement.workers).map(worker).collect();
        (Self { config, slots, learned: Learned::default(), shared, rng }, workers)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn interfaces(&self) -> &[Interface] {
        &self.shared.routing.interfaces
    }

    /// Has every port whose link is up announce its addresses.
    pub fn announcements(&self) -> Vec<Update<B>> {
        let ports = (0..).zip(self.interfaces()).filter(|(_, interface)| interface.is_up);
        self.updates(ports.map(|(port, _)| (RESOLVER_WORKER, Change::Announce { port })).collect())
    }

    /// Takes the state of each port's link. Returns an update for each worker.
    pub fn set_links(&mut self, links: &[bool]) -> Vec<Update<B>> {
        let (mut interfaces, mut changes) = (self.interfaces().to_vec(), Vec::new());
        for ((port, interface), &is_up) in (0..).zip(&mut interfaces).zip(links) {
            if !mem::replace(&mut interface.is_up, is_up) && is_up {
                changes.push((RESOLVER_WORKER, Change::Announce { port }));
            }
        }
        self.reroute(interfaces);
        self.updates(changes)
    }

    /// Takes all that the kernel now has, in place of what it had.
    pub fn set_learned(&mut self, mut learned: Learned) -> Vec<Update<B>> {
        for longest in [64, 48, 32] {
            if crate::route::fits(&learned.routes) {
                break;
            }
            log::warn!(
                "the kernel's IPv6 routes take too much memory; those longer than /{longest} are left out"
            );
            learned.routes.retain(|route| {
                route.prefix.prefix_len() <= longest || route.target == Target::One(NextHop::Local)
            });
        }
        let old = mem::replace(&mut self.learned, learned);
        if old.routes != self.learned.routes {
            self.reroute(self.interfaces().to_vec());
        }
        let statics = (old.neighbors != self.learned.neighbors).then(|| self.statics());
        self.updates(statics.into_iter().collect())
    }

    /// Takes a config that [`Config::check_reload`] has accepted. Also returns a line for each
    /// change. If it fails, nothing changes.
    pub fn reconfigure(
        &mut self,
        mut config: Config,
    ) -> Result<(Vec<Update<B>>, Vec<String>), String> {
        let slots = self.assign_slots(&mut config)?;
        let lines = self.config.changes(&config);
        let (old, old_slots) =
            (mem::replace(&mut self.config, config), mem::replace(&mut self.slots, slots));
        let workers = self.shared.inboxes.len();
        let owners = self.shared.ports.iter().map(|plan| plan.owner);
        self.shared.ports = PortPlan::all(&self.config, owners);
        self.shared.loops = loop_plans(&self.config, &self.slots, workers);
        self.shared.loop_index = Arc::new(LoopIndex::new(&self.slots));

        let (mut interfaces, mut changes) = (self.interfaces().to_vec(), Vec::new());
        for ((port, interface), new) in (0..).zip(&mut interfaces).zip(&self.config.ports) {
            if mem::replace(&mut interface.addresses, new.addresses.clone()) != new.addresses {
                changes.push((RESOLVER_WORKER, Change::Announce { port }));
            }
        }
        if !changes.is_empty() || old.routes != self.config.routes {
            self.reroute(interfaces);
        }
        changes.extend((old.neighbors != self.config.neighbors).then(|| self.statics()));

        let mut maker =
            Maker { shared: &self.shared, receivers: receivers(&self.slots), rng: &mut self.rng };
        let have_loops_moved = !maker.receivers.names().eq(receivers(&old_slots).names());
        let is_stale =
            |old: &Spec, new: &Spec| old.text != new.text || have_loops_moved && new.names_loops();
        for ((port, old), new) in (0..).zip(&old.ports).zip(&self.config.ports) {
            if let (Some(old), Some(new), Some(owner)) =
                (&old.egress, &new.egress, self.shared.port(port).owner)
            {
                changes.push((
                    owner,
                    Change::Port {
                        port,
                        capacity: (old.capacity != new.capacity).then(|| new.capacity.clone()),
                        overhead: new.overhead,
                        pipeline: is_stale(&old.pipeline, &new.pipeline)
                            .then(|| maker.pipeline(&new.pipeline, owner).into()),
                    },
                ));
            }
        }
        // New loops come first, so that they can take the packets of those that go.
        let mut endings = Vec::new();
        for ((slot, before), after) in (0..).zip(&old_slots).zip(&self.slots) {
            let Some(port) = after.as_ref().or(before.as_ref()).map(|looped| looped.port) else {
                continue;
            };
            let owner = worker_of(&self.config, port, workers);
            match (before, after) {
                (_, None) => endings.push((owner, Change::EndLoop { slot, port, ends: None })),
                (None, Some(new)) => {
                    changes.push((
                        owner,
                        Change::StartLoop { slot, ends: Some(maker.ends(new, slot, owner)) },
                    ));
                }
                (Some(old), Some(new)) => {
                    let pipeline = is_stale(&old.pipeline, &new.pipeline)
                        .then(|| maker.pipeline(&new.pipeline, owner).into());
                    if pipeline.is_some() || old.settings != new.settings {
                        changes
                            .push((owner, Change::Loop { slot, settings: new.settings, pipeline }));
                    }
                }
            }
        }
        changes.append(&mut endings);
        Ok((self.updates(changes), lines))
    }

    /// Finds a slot for each loop of `config`, and makes its routes name those. A loop whose
    /// peer would notice the change starts anew, in a slot that no worker is using.
    fn assign_slots(&self, config: &mut Config) -> Result<Vec<Option<config::Loop>>, String> {
        let numbered = || (0_u16..).zip(&self.slots);
        let running: HashMap<_, _> = numbered()
            .filter_map(|(slot, looped)| {
                looped.as_ref().map(|looped| (&looped.name, (slot, looped)))
            })
            .collect();
        let mut vacant = numbered().filter(|(_, looped)| looped.is_none()).map(|(slot, _)| slot);
        let (mut slots, mut slot_of) = (vec![None; self.slots.len()], Vec::new());
        for looped in &config.loops {
            let kept = running.get(&looped.name).filter(|(_, old)| old.has_same_ends(looped));
            let slot = kept.map(|&(slot, _)| slot).or_else(|| vacant.next()).ok_or(format!(
                "a restart is needed: old and new loops together exceed those at the start by more than {SPARE_LOOPS}"
            ))?;
            slots[usize::from(slot)] = Some(looped.clone());
            slot_of.push(slot);
        }
        for route in &mut config.routes {
            if let Target::One(NextHop::Loop(index)) = &mut route.target {
                *index = slot_of[usize::from(*index)];
            }
        }
        Ok(slots)
    }

    fn reroute(&mut self, interfaces: Vec<Interface>) {
        let routes = self.learned.routes.iter().chain(&self.config.routes);
        let neighbors = Arc::clone(&self.shared.routing.neighbors);
        self.shared.routing = Arc::new(RoutingTable::new(interfaces, routes, neighbors));
    }

    fn statics(&self) -> (usize, Change<B>) {
        (
            RESOLVER_WORKER,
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

fn receivers(slots: &[Option<config::Loop>]) -> Receivers<'_> {
    let weight = |looped: &config::Loop| looped.settings.weighting.in_scheduler(1);
    Receivers(
        slots
            .iter()
            .map(|slot| slot.as_ref().map_or(("", 1), |looped| (&*looped.name, weight(looped))))
            .collect(),
    )
}

fn loop_plans(
    config: &Config,
    slots: &[Option<config::Loop>],
    workers: usize,
) -> Arc<[Option<LoopPlan>]> {
    let plan = |looped: &config::Loop| LoopPlan {
        name: looped.name.clone(),
        tunnel: looped.tunnel.clone(),
        peer: looped.peer.map(|peer| (peer, looped.tunnel.udp_port).into()),
        port: looped.port,
        mtu: looped.mtu,
        owner: worker_of(config, looped.port, workers),
    };
    slots.iter().map(|slot| slot.as_ref().map(plan)).collect()
}

/// Makes the parts that one worker owns.
struct Maker<'a, B> {
    shared: &'a Shared<B>,
    receivers: Receivers<'a>,
    rng: &'a mut fastrand::Rng,
}

impl<B: Buffer> Maker<'_, B> {
    fn pipeline(&mut self, spec: &Spec, worker: usize) -> Pipeline<B> {
        Pipeline::new(spec, &self.receivers, self.shared.tallies[worker].clone(), self.rng.fork())
    }

    fn egress(&mut self, egress: &config::Egress, worker: usize) -> Egress<B> {
        Egress::new(
            self.pipeline(&egress.pipeline, worker),
            Shaper::new(&egress.capacity, egress.overhead),
            egress.emulation.map(|link| Emulator::new(link, self.rng.fork())),
        )
    }

    fn ends(&mut self, looped: &config::Loop, slot: u16, worker: usize) -> Box<LoopEnds<B>> {
        let exits = [self.shared.exit_of_port(looped.port), self.shared.exit_of_loop(slot)];
        let (queue, overhead) = (self.pipeline(&looped.pipeline, worker), looped.tunnel.overhead());
        Box::new(LoopEnds {
            sender: Sender::new(looped.settings, exits, overhead, queue, self.rng.fork()),
            receiver: Receiver::new(looped.settings, self.rng.fork()),
            peer: self.shared.looped(slot).and_then(|plan| plan.peer),
        })
    }

    fn own(&mut self, config: &Config, slots: &[Option<config::Loop>], worker: usize) -> Own<B> {
        let shared = self.shared;
        let ports = config.ports.iter().zip(&*shared.ports).map(|(port, plan)| {
            let egress = port.egress.as_ref().filter(|_| plan.owner == Some(worker));
            Port::new(egress.map(|egress| self.egress(egress, worker)))
        });
        let ports = ports.collect();

        let mut loop_timers = IndexedHeap::new(slots.len());
        let loops = (0..).zip(slots).map(|(slot, looped)| {
            shared.looped(slot).filter(|plan| plan.owner == worker)?;
            loop_timers.set(slot.into(), Instant::START);
            Some(self.ends(looped.as_ref()?, slot, worker))
        });
        let loops = loops.collect();

        let resolver = (worker == RESOLVER_WORKER).then(|| {
            let mut resolver = Resolver::new();
            resolver.set_statics(&shared.routing.neighbors, &config.neighbors, Instant::START);
            resolver
        });
        let ports_where = |test: &dyn Fn(&PortPlan) -> bool| {
            (0..).zip(&*shared.ports).filter(|(_, plan)| test(plan)).map(|(port, _)| port).collect()
        };
        Own {
            worker,
            ports,
            devices: ports_where(&|plan| {
                plan.trunk.is_none() && plan.owner.is_none_or(|owner| owner == worker)
            }),
            shaped_vlans: ports_where(&|plan| plan.trunk.is_some() && plan.owner == Some(worker)),
            caches: Box::new(Caches::EMPTY),
            scratch: (0..3).map(|_| Vec::with_capacity(BURST)).collect(),
            loops,
            loop_timers,
            resolver,
            is_resolving: false,
            outgoing: Outgoing::new(shared.inboxes.len()),
            error_budget: ErrorBudget::default(),
            generated: 0,
            consumed: 0,
        }
    }
}
