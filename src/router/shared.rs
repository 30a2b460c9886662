//! What every worker reads. Each has a copy, which a change of routes or config replaces.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::AtomicU64},
};

use super::{
    loop_events::Events,
    loop_index::LoopIndex,
    subscribers::SubscriberPlan,
    task::{DISCOVERY_WORKER, Inbox, Task},
};
use crate::{
    config::{Config, Device, SourceChecks},
    dataplane::{
        loops::{Encapsulation, Exit},
        pipeline::{LoopBacklogs, NatTable},
        route::{Neighbor, NextHop, RoutingTable},
        subscribers::Lookup,
    },
    wire::vlan::Tags,
};

pub(super) struct Shared<B> {
    pub routing: Arc<RoutingTable>,
    pub ports: Arc<[PortPlan]>,
    /// A loop keeps its slot for life, since queued packets refer to it.
    pub loops: Arc<[Option<LoopPlan>]>,
    pub loop_index: Arc<LoopIndex>,
    pub loop_events: Arc<Events>,
    /// The ports, then the loops' senders.
    pub exits: Arc<[Exit]>,
    /// For each worker, how many bytes each loop's receiver has in that worker's queues.
    pub loop_backlogs: Arc<[LoopBacklogs]>,
    /// One for each worker.
    pub inboxes: Arc<[Inbox<B>]>,
    /// For each port that is bridged to a raw-IP link, the bits of the MAC that last sent on it.
    pub bridged_hosts: Arc<[AtomicU64]>,
    pub subscribers: Option<Arc<SubscriberPlan>>,
    pub nat: Arc<NatTable>,
    /// Whether any port finds its own rates.
    pub has_hidden_link: bool,
}

impl<B> Clone for Shared<B> {
    fn clone(&self) -> Self {
        Self {
            routing: self.routing.clone(),
            ports: self.ports.clone(),
            loops: self.loops.clone(),
            loop_index: self.loop_index.clone(),
            loop_events: self.loop_events.clone(),
            exits: self.exits.clone(),
            loop_backlogs: self.loop_backlogs.clone(),
            inboxes: self.inboxes.clone(),
            bridged_hosts: self.bridged_hosts.clone(),
            subscribers: self.subscribers.clone(),
            nat: self.nat.clone(),
            has_hidden_link: self.has_hidden_link,
        }
    }
}

impl<B> Shared<B> {
    #[inline]
    pub fn port(&self, port: u16) -> &PortPlan {
        &self.ports[usize::from(port)]
    }

    #[inline]
    pub fn loop_plan(&self, slot: u16) -> Option<&LoopPlan> {
        self.loops[usize::from(slot)].as_ref()
    }

    /// The exit whose capacity limits `port`: for a VLAN without a pipeline, its trunk's.
    #[inline]
    pub fn exit_of_port(&self, port: u16) -> usize {
        self.port(port).unshaped_trunk().map_or(port, |trunk| trunk.port).into()
    }

    pub fn exit_of_loop(&self, slot: u16) -> usize {
        self.ports.len() + usize::from(slot)
    }

    /// The worker that must perform `task`; `None` if any can.
    #[inline(always)]
    pub fn owner_of(&self, task: Task) -> Option<usize> {
        match task {
            Task::Inspect { port } | Task::Transmit { port, .. } | Task::Expedite { port } => {
                self.port(port).owner
            }
            Task::Shape { worker, .. } => Some(worker.into()),
            Task::Discover { .. } | Task::Resolve { .. } => Some(DISCOVERY_WORKER),
            Task::EnterLoop { slot, .. } | Task::LeaveLoop { slot, .. } => {
                self.loop_plan(slot).map(|plan| plan.owner)
            }
        }
    }

    /// The port on which a frame counts if it is dropped on its way to `task`.
    pub fn port_of(&self, task: Task) -> u16 {
        match task {
            Task::Inspect { port }
            | Task::Transmit { port, .. }
            | Task::Expedite { port }
            | Task::Discover { port }
            | Task::Shape { port, .. }
            | Task::Resolve { neighbor: Neighbor { port, .. }, .. } => port,
            Task::EnterLoop { slot, .. } | Task::LeaveLoop { slot, .. } => {
                self.loop_plan(slot).map_or(0, |plan| plan.port)
            }
        }
    }

    /// How packets for `hop` leave the router; `None` if they do not.
    #[inline(always)]
    pub fn way_out(&self, hop: NextHop) -> Option<WayOut> {
        match hop {
            NextHop::Loop(slot) => {
                self.loop_plan(slot).map(|plan| WayOut { hop, port: plan.port, mtu: plan.mtu })
            }
            _ => hop.port().map(|port| WayOut { hop, port, mtu: self.routing.interface(port).mtu }),
        }
    }

    /// The way back to `source`, from which a packet arrived on `port`. A martian, multicast or
    /// own address has none.
    pub fn way_back(&self, source: IpAddr, port: u16) -> Option<WayOut> {
        self.way_out(match source {
            IpAddr::V6(source) if source.is_unicast_link_local() => NextHop::OnLink { port },
            _ => self.routing.lookup(source),
        })
    }

    /// The address from which the router talks to `peer` by `port`: that port's if it has one,
    /// and else any port's.
    pub fn own_address(&self, port: u16, peer: IpAddr) -> Option<IpAddr> {
        std::iter::once(self.routing.interface(port))
            .chain(&self.routing.interfaces)
            .find_map(|interface| interface.address_for(peer))
    }
}

/// A next hop that leads out of the router.
#[derive(Clone, Copy)]
pub(super) struct WayOut {
    pub hop: NextHop,
    pub port: u16,
    /// The largest IP packet that can go there.
    pub mtu: u16,
}

/// What every worker knows of a loop.
pub(super) struct LoopPlan {
    pub name: String,
    pub encapsulation: Encapsulation,
    /// The peer that the config names.
    pub peer: Option<SocketAddr>,
    /// The port by which the peer is reached.
    pub port: u16,
    /// The largest inner packet, unless the sender finds that the path allows less.
    pub mtu: u16,
    pub checks: SourceChecks,
    /// The worker that has its sender and its receiver.
    pub owner: usize,
}

/// What every worker knows of a port.
pub(super) struct PortPlan {
    pub name: String,
    /// The only worker that sends on it; `None` where every worker does.
    pub owner: Option<usize>,
    /// Whether frames pass a pipeline. Without an owner, each worker has one.
    pub has_pipeline: bool,
    /// Whether its owner must see what arrives: to steer hosts, or for its ingress stage.
    pub is_inspected: bool,
    /// With `[subscribers]`, which address of an arriving packet may be a subscriber's.
    pub lookup: Option<Lookup>,
    /// Whether it carries a loop whose hosts' packets may not arrive outside that.
    pub refuses_bare: bool,
    /// The other port of its bridge, by which all leaves that arrives here.
    pub bridged_to: Option<u16>,
    /// For a VLAN, the port that carries it.
    pub trunk: Option<Trunk>,
    /// For a trunk, the ports of its VLANs, sorted by their tags.
    pub vlans: Vec<(Tags, u16)>,
    /// The hidden port that leads to this one's twin in the kernel.
    pub twin: Option<u16>,
    /// For such a hidden port, the port whose twin it leads to.
    pub twin_of: Option<u16>,
}

#[derive(Clone, Copy)]
pub(super) struct Trunk {
    pub port: u16,
    pub tags: Tags,
}

impl PortPlan {
    /// The plans of all ports, with these `owners`.
    pub fn all(config: &Config, owners: impl Iterator<Item = Option<usize>>) -> Arc<[Self]> {
        let plan = |((index, port), owner): ((u16, &crate::config::Port), _)| Self {
            name: port.name.clone(),
            owner,
            has_pipeline: port.egress.is_some(),
            is_inspected: port.ingress.is_some()
                || port.hidden_link.is_some()
                || port.egress.as_ref().is_some_and(|egress| egress.pipeline.steering.is_some()),
            lookup: config.subscribers.as_ref().map(|own| own.lookup(index, port)),
            refuses_bare: false,
            bridged_to: port.bridge.map(|bridge| bridge.other),
            trunk: match (port.trunk, &port.device) {
                (Some(port), &Device::Vlan(_, tags)) => Some(Trunk { port, tags }),
                _ => None,
            },
            vlans: Vec::new(),
            twin: None,
            twin_of: port.twin_of,
        };
        let mut plans: Vec<_> = (0..).zip(&config.ports).zip(owners).map(plan).collect();
        for index in 0..plans.len() {
            if let Some(Trunk { port, tags }) = plans[index].trunk {
                plans[usize::from(port)].vlans.push((tags, index as u16));
            }
            if let Some(port) = plans[index].twin_of {
                plans[usize::from(port)].twin = Some(index as u16);
            }
        }
        for config_loop in &config.loops {
            plans[usize::from(config_loop.port)].refuses_bare |= config_loop.checks.refuses_bare;
        }
        plans.iter_mut().for_each(|plan| plan.vlans.sort_unstable());
        plans.into()
    }

    /// Whether every worker sends to its device, with no queue between.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.owner.is_none() && self.trunk.is_none() && !self.has_pipeline
    }

    /// Whether `worker` has a pipeline for it.
    pub fn queues_on(&self, worker: usize) -> bool {
        self.has_pipeline && self.owner.is_none_or(|owner| owner == worker)
    }

    /// The trunk, if this is a VLAN without a pipeline, whose frames go there at once.
    #[inline]
    pub fn unshaped_trunk(&self) -> Option<Trunk> {
        self.trunk.filter(|_| self.owner.is_none())
    }
}
