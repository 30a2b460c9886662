//! A copy of the kernel's routes, addresses and neighbours, kept up to date from its netlink
//! messages, and the snapshots of it that the router takes.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    net::IpAddr,
};

use ipnet::IpNet;
use libc::{
    RTM_DELADDR, RTM_DELLINK, RTM_DELNEIGH, RTM_DELROUTE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWNEIGH,
    RTM_NEWROUTE,
};
use netlink_packet_core::Parseable;
use netlink_packet_route::{
    address::{AddressAttribute, AddressHeader, AddressMessage, AddressScope},
    link::{LinkFlags, LinkHeader},
    neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState},
};

use super::{
    Twin,
    entry::Entry,
    selection::Selection,
    socket::Message,
    table::{Certainty, Table},
};
use crate::{
    base::stats::{KernelStats, LeftOut},
    dataplane::route::{
        GATEWAY_LIMIT, Neighbor, NextHop, PATH_LIMIT, ROUTE_LIMIT, Route, STATIC_LIMIT, Target,
        is_reserved,
    },
    wire::ethernet::Mac,
};

/// From linux/rtnetlink.h.
const RTM_DELNEXTHOP: u16 = 105;
/// The index of `lo`, in every namespace.
const LOOPBACK: u32 = 1;
/// When more prefixes than this have changed at once, the router gets a whole snapshot.
const CHANGE_LIMIT: usize = 4096;

/// The most of each thing that is taken from the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub routes: usize,
    pub gateways: usize,
    /// The most gateways of one route.
    pub paths: usize,
    pub neighbors: usize,
    /// The bytes of events that can wait in the socket. One route's event takes about a thousand.
    pub backlog: usize,
}

impl Limits {
    pub const FULL: Self = Self {
        routes: ROUTE_LIMIT,
        gateways: GATEWAY_LIMIT,
        paths: PATH_LIMIT,
        neighbors: STATIC_LIMIT,
        backlog: 64 << 20,
    };
}

/// All that the router takes from the kernel.
pub(crate) struct Snapshot {
    pub routes: Vec<Route>,
    pub neighbors: Vec<(Neighbor, Mac)>,
    pub stats: KernelStats,
}

/// What the router must be told.
pub(crate) enum News {
    All(Snapshot),
    /// Only these prefixes have changed. Each has its new route, or none.
    Routes(Vec<(IpNet, Option<Target>)>, KernelStats),
}

/// What an event did to the cache.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    None,
    Changed,
    /// A route has changed, but the event does not say clearly which.
    Ambiguous,
    /// The kernel may have changed more than it says.
    Unknown,
}

pub(super) struct Cache {
    pub twins: Vec<Twin>,
    pub table: Table,
    limits: Limits,
    /// The addresses of `lo` and of the twins. Those of other interfaces are left out, so that
    /// they cannot be reached through the router's ports.
    addresses: BTreeSet<IpAddr>,
    /// The permanent neighbours. The router resolves the others by itself.
    neighbors: BTreeMap<Neighbor, Mac>,
    /// The messages since the start of the latest dump that could not be parsed.
    unreadable: u64,
    /// The prefixes that have changed since the router was last told, each with the routes that it had
    /// then. `None` if more has changed, so that the router needs a snapshot.
    changed: Option<BTreeMap<IpNet, Vec<Entry>>>,
    /// The gateways that have been chosen since the last snapshot began.
    gateways: HashSet<Neighbor>,
    /// What the router was last told. Its `unsupported` leaves out the unreadable messages.
    stats: KernelStats,
}

impl Cache {
    pub fn new(twins: Vec<Twin>, limits: Limits) -> Self {
        let (addresses, neighbors, unreadable, changed, gateways, stats) = Default::default();
        let table = Table::new(limits.routes);
        Self { twins, table, limits, addresses, neighbors, unreadable, changed, gateways, stats }
    }

    pub fn start_dump(&mut self) {
        self.table.start_dump();
        (self.addresses, self.neighbors, self.unreadable, self.changed) = Default::default();
    }

    pub fn take_dumped(&mut self, message: Message) {
        match message.kind {
            RTM_NEWROUTE => {
                if let Some((prefix, entry)) = self.route(message) {
                    self.table.add_dumped(prefix, entry);
                }
            }
            RTM_NEWADDR => {
                let address = self.reachable_address(message);
                self.addresses.extend(address);
            }
            _ => _ = self.take_neighbor(message),
        }
    }

    /// Applies an event. When a link goes down, or an address or a nexthop object is deleted, the
    /// kernel removes or flags routes and sends no event for them, so the effect is unknown.
    pub fn take_event(&mut self, message: Message) -> Effect {
        let unknown_if = |matters| if matters { Effect::Unknown } else { Effect::None };
        match message.kind {
            RTM_NEWROUTE | RTM_DELROUTE => {
                let Some((prefix, entry)) = self.route(message) else { return Effect::None };
                self.changed.take_if(|changed| changed.len() == CHANGE_LIMIT);
                if let Some(changed) = &mut self.changed {
                    changed.entry(prefix).or_insert_with(|| self.table.get(prefix).to_vec());
                }
                let certainty = match message.kind {
                    RTM_NEWROUTE => self.table.add(prefix, entry, message.flags),
                    _ => self.table.remove(prefix, &entry),
                };
                if certainty == Certainty::Certain { Effect::Changed } else { Effect::Ambiguous }
            }
            RTM_NEWNEIGH | RTM_DELNEIGH => self.take_neighbor(message).unwrap_or(Effect::None),
            RTM_NEWLINK => unknown_if(LinkHeader::parse(message.payload).is_ok_and(|link| {
                self.port(link.index).is_some() || !link.flags.contains(LinkFlags::Up)
            })),
            RTM_NEWADDR => unknown_if(
                AddressHeader::parse(message.payload).is_ok_and(|at| self.is_reachable(at.index)),
            ),
            kind => unknown_if([RTM_DELLINK, RTM_DELADDR, RTM_DELNEXTHOP].contains(&kind)),
        }
    }

    /// The prefixes for which the kernel's routes do not count. The router has its ports' subnets and
    /// addresses from its config already.
    fn own_prefixes(&self) -> HashSet<IpNet> {
        let ports = self.twins.iter().flat_map(|twin| &twin.addresses);
        ports.flat_map(|own| [own.trunc(), own.addr().into()]).collect()
    }

    fn is_local(addresses: &BTreeSet<IpAddr>, prefix: IpNet) -> bool {
        prefix.prefix_len() == prefix.max_prefix_len() && addresses.contains(&prefix.addr())
    }

    /// The routes that have changed since the router was last told, unless it needs a snapshot.
    pub fn changed_routes(&mut self) -> Option<News> {
        let (changed, own) = (self.changed.take()?, self.own_prefixes());
        let changed =
            || changed.iter().filter(|&(&prefix, _)| !Self::is_local(&self.addresses, prefix));
        let mut old = Selection::new(&self.twins, self.limits, &mut self.gateways);
        let had_route =
            changed().filter(|(prefix, was)| old.target(was).is_some() && !own.contains(prefix));
        let (had_route, before) = (had_route.count(), old.left_out);
        let mut new = Selection::new(&self.twins, self.limits, &mut self.gateways);
        let routes: Vec<_> = changed()
            .map(|(&prefix, _)| (prefix, new.target(self.table.get(prefix))))
            .filter(|(prefix, _)| !own.contains(prefix))
            .collect();
        // Which gateways are beyond the limit depends on all routes.
        let (after, stats) = (new.left_out, &mut self.stats);
        if stats.left_out.gateways + after.gateways > 0 {
            return None;
        }
        let has_route = routes.iter().filter(|(_, target)| target.is_some()).count();
        stats.routes = stats.routes + has_route as u64 - had_route as u64;
        stats.left_out.paths = stats.left_out.paths + after.paths - before.paths;
        stats.left_out.unsupported =
            stats.left_out.unsupported + after.unsupported - before.unsupported;
        Some(News::Routes(routes, self.finish_update()))
    }

    pub fn snapshot(&mut self, dumps: u64) -> Snapshot {
        let own = self.own_prefixes();
        self.gateways.clear();
        let mut selection = Selection::new(&self.twins, self.limits, &mut self.gateways);
        let local = self.addresses.iter().map(|&at| (at.into(), Target::One(NextHop::Local)));
        let routes: Vec<_> = (self.table.iter())
            .filter(|&(prefix, _)| !Self::is_local(&self.addresses, prefix))
            .filter_map(|(prefix, entries)| Some((prefix, selection.target(entries)?)))
            .chain(local)
            .filter(|(prefix, _)| !own.contains(prefix))
            .map(|(prefix, target)| Route { prefix, target })
            .collect();
        let neighbors: Vec<_> = self
            .neighbors
            .iter()
            .take(self.limits.neighbors)
            .map(|(&at, &mac)| (at, mac))
            .collect();

        self.stats = KernelStats {
            routes: routes.len() as u64,
            neighbors: neighbors.len() as u64,
            dumps,
            updates: self.stats.updates,
            left_out: LeftOut {
                neighbors: (self.neighbors.len() - neighbors.len()) as u64,
                ..selection.left_out
            },
        };
        Snapshot { routes, neighbors, stats: self.finish_update() }
    }

    fn finish_update(&mut self) -> KernelStats {
        self.changed = Some(BTreeMap::new());
        self.stats.updates += 1;
        let unsupported = self.stats.left_out.unsupported + self.unreadable;
        let left_out = LeftOut { routes: self.table.refused, unsupported, ..self.stats.left_out };
        KernelStats { left_out, ..self.stats }
    }

    fn port(&self, interface: u32) -> Option<u16> {
        self.twins.iter().find(|twin| twin.link.index == interface).map(|twin| twin.port)
    }

    fn is_reachable(&self, interface: u32) -> bool {
        interface == LOOPBACK || self.port(interface).is_some()
    }

    fn parse<T: Parseable<[u8]>>(&mut self, message: Message) -> Option<T> {
        let parsed = T::parse(message.payload).inspect_err(|error| {
            log::debug!("cannot read a netlink message of type {}: {error}", message.kind);
            self.unreadable += 1;
        });
        parsed.ok()
    }

    fn route(&mut self, message: Message) -> Option<(IpNet, Entry)> {
        Entry::of(&self.parse(message)?)
    }

    /// The address in `message`, if packets from the ports may be delivered to it.
    fn reachable_address(&mut self, message: Message) -> Option<IpAddr> {
        let AddressMessage { header, attributes, .. } = self.parse(message)?;
        // `Local` is preferred, since in a message with both, `Address` is that of a peer.
        let candidates = attributes.iter().filter_map(|attribute| match *attribute {
            AddressAttribute::Local(address) => Some((0, address)),
            AddressAttribute::Address(address) => Some((1, address)),
            _ => None,
        });
        let (_, address) = candidates.min()?;
        let is_wanted = self.is_reachable(header.index)
            && header.scope != AddressScope::Host
            && !is_reserved(address.into());
        is_wanted.then_some(address)
    }

    fn take_neighbor(&mut self, message: Message) -> Option<Effect> {
        let NeighbourMessage { header, attributes, .. } = self.parse(message)?;
        let (mut address, mut mac) = (None, None);
        for attribute in attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(at)) => {
                    address = Some(at.into());
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(at)) => {
                    address = Some(at.into());
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok().map(Mac),
                _ => {}
            }
        }
        let neighbor = Neighbor { port: self.port(header.ifindex)?, address: address? };
        let is_fixed = message.kind == RTM_NEWNEIGH && header.state == NeighbourState::Permanent;
        let mac = mac.filter(|mac| is_fixed && mac.is_individual());
        let old = match mac {
            Some(mac) => self.neighbors.insert(neighbor, mac),
            None => self.neighbors.remove(&neighbor),
        };
        self.changed.take_if(|_| old != mac);
        (old != mac).then_some(Effect::Changed)
    }
}
