//! The routing table: from a destination address to what is done with the packet.
//!
//! A table never changes. New routes make a new table, which shares the old one's neighbours.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use ipnet::IpNet;

use super::{
    Interface, Neighbor, Neighbors, NextHop, Route, Target,
    hop::{RESERVED, is_reserved},
    trie::{self, Prefix, Trie},
};
use crate::{
    base::io::BURST,
    wire::{
        ethernet::Mac,
        flow::{Flow, Hasher},
    },
};

/// Stands for a [`NextHop`], or for a group of them, in the results of a bulk lookup.
pub(crate) type HopId = u32;
/// Set in the identifier of a group, which is the equal-cost paths of a multipath route. The bit
/// above it is the trie's.
const GROUP: HopId = 1 << 30;

/// The most memory for the IPv6 routes from one source. A full Internet table takes about a tenth
/// of it.
pub(crate) const TABLE_MEBIBYTES: usize = 1024;

/// Whether the IPv6 trie for `routes` stays within [`TABLE_MEBIBYTES`]. A limit on the number of
/// routes does not ensure that, since a long prefix far from all others takes up to 13 KiB.
pub(crate) fn fits_in_memory(routes: &[Route]) -> bool {
    let prefix = |route: &Route| match route.prefix {
        IpNet::V6(prefix) => {
            Some(Prefix { network: prefix.network().octets(), len: prefix.prefix_len(), value: 0 })
        }
        IpNet::V4(_) => None,
    };
    let mut prefixes: Vec<_> = routes.iter().filter_map(prefix).collect();
    prefixes.sort_unstable();
    trie::size(&prefixes) <= TABLE_MEBIBYTES << 20
}

/// One path of a multipath route.
#[derive(Clone, Copy)]
struct GroupMember {
    hop: HopId,
    /// Unlike `hop`, this is the same in every table, so flows keep their paths when routes change.
    gateway_hash: u64,
}

pub(crate) struct RoutingTable {
    pub interfaces: Vec<Interface>,
    pub neighbors: Arc<Neighbors>,
    v4: Trie<4>,
    v6: Trie<16>,
    /// By [`HopId`]. The first is "no route", then comes the on-link hop of each port, and then all
    /// others.
    hops: Vec<NextHop>,
    /// The paths of each group.
    groups: Vec<Vec<GroupMember>>,
    /// Every gateway of any route, sorted for binary search.
    gateways: Vec<Neighbor>,
    /// Where the default routes lead, each after whether it is for IPv4.
    defaults: Vec<(bool, HopId)>,
    /// By the last two bytes of an IPv4 address, whether one of the router's own ends in them.
    own_suffixes: Box<[bool; 1 << 16]>,
    hasher: Hasher,
}

impl RoutingTable {
    /// Builds a table. If two `routes` have the same prefix, the later one wins.
    pub fn new<'a>(
        interfaces: Vec<Interface>,
        routes: impl IntoIterator<Item = &'a Route>,
        neighbors: Arc<Neighbors>,
    ) -> Self {
        let hasher = neighbors.hasher();
        let mut ids = Ids::new(&interfaces, hasher);
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        let mut add = |prefix: IpNet, id| match prefix.network() {
            IpAddr::V4(network) => {
                v4.push(Prefix { network: network.octets(), len: prefix.prefix_len(), value: id })
            }
            IpAddr::V6(network) => {
                v6.push(Prefix { network: network.octets(), len: prefix.prefix_len(), value: id })
            }
        };
        let mut defaults = Vec::new();
        for route in routes {
            let id = ids.of_target(&route.target);
            add(route.prefix, id);
            if route.prefix.prefix_len() == 0 {
                defaults.push((route.prefix.addr().is_ipv4(), id));
            }
        }
        let mut own_suffixes = Box::new([false; 1 << 16]);
        for (port, interface) in (0..).zip(&interfaces) {
            for &address in interface.addresses.iter().filter(|&&address| !is_reserved(address)) {
                add(address, ids.of_hop(NextHop::OnLink { port }));
                if let IpNet::V4(address) = address {
                    own_suffixes[suffix(address.addr().octets())] = true;
                    // A /31 has no broadcast address (RFC 3021).
                    if address.prefix_len() < 31 {
                        add(
                            IpAddr::from(address.broadcast()).into(),
                            ids.of_hop(NextHop::LinkScope),
                        );
                    }
                }
                add(address.addr().into(), ids.of_hop(NextHop::Local));
            }
        }
        RESERVED.into_iter().for_each(|(range, hop)| add(range, ids.of_hop(hop)));

        let Ids { hops, groups, .. } = ids;
        let gateway = |hop: &NextHop| if let NextHop::Gateway(at) = *hop { Some(at) } else { None };
        let is_down = |id: HopId| {
            let gateway = hops.get(id as usize).and_then(gateway);
            gateway.is_some_and(|gateway| !interfaces[usize::from(gateway.port)].is_up)
        };
        let (v4, v6) = (Trie::new(v4, is_down), Trie::new(v6, is_down));
        let mut gateways: Vec<_> = hops.iter().filter_map(gateway).collect();
        gateways.sort_unstable();
        Self {
            interfaces,
            neighbors,
            v4,
            v6,
            hops,
            groups,
            gateways,
            defaults,
            own_suffixes,
            hasher,
        }
    }

    #[inline(always)]
    fn id(&self, destination: IpAddr) -> HopId {
        match destination {
            IpAddr::V4(address) => self.v4.lookup(address.octets()),
            IpAddr::V6(address) => self.v6.lookup(address.octets()),
        }
    }

    /// The next hop for a packet that the router itself sends to `destination`.
    #[inline]
    pub fn lookup(&self, destination: IpAddr) -> NextHop {
        self.hop(self.choose(self.id(destination), || self.hasher.address(destination, 0)))
    }

    /// Whether packets for `destination` go where a default route leads.
    pub fn is_by_default(&self, destination: IpAddr) -> bool {
        self.defaults.contains(&(destination.is_ipv4(), self.id(destination)))
    }

    /// The next hop for the packet in `frame`, which is addressed to `destination`. The frame is
    /// read only to choose among equal-cost paths.
    #[inline(always)]
    pub fn route(&self, destination: IpAddr, frame: &[u8]) -> NextHop {
        self.hop(self.choose(self.id(destination), || self.flow_hash(frame)))
    }

    #[inline]
    pub fn lookup_bulk_v4(&self, destinations: &[[u8; 4]], ids: &mut [HopId; BURST]) {
        self.v4.lookup_bulk(destinations, ids);
    }

    #[inline]
    pub fn lookup_bulk_v6(&self, destinations: &[[u8; 16]], ids: &mut [HopId; BURST]) {
        self.v6.lookup_bulk(destinations, ids);
    }

    /// Whether a bulk lookup's results must go through [`Self::choose`].
    #[inline]
    pub fn has_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    #[inline(never)]
    pub fn flow_hash(&self, frame: &[u8]) -> u64 {
        Flow::read(frame, None, |flow, _| self.hasher.flow(flow))
    }

    /// Resolves a group to one of its paths, by the flow's `hash`. Any other `id` is returned as it
    /// is. The choice is by highest random weight (RFC 2991, section 4), so adding or removing a
    /// path moves only the flows on that path.
    #[inline]
    pub fn choose(&self, id: HopId, hash: impl FnOnce() -> u64) -> HopId {
        let Some(paths) = self.groups.get((id ^ GROUP) as usize) else { return id };
        let hash = hash();
        paths
            .iter()
            .max_by_key(|path| self.hasher.mix(hash, path.gateway_hash))
            .map_or(0, |path| path.hop)
    }

    /// The next hop that `id` stands for. A group must first go through [`Self::choose`].
    #[inline]
    pub fn hop(&self, id: HopId) -> NextHop {
        self.hops[id as usize]
    }

    /// Whether `id` is an on-link hop, whose neighbour depends on the destination, or "no route".
    #[inline]
    pub fn is_on_link(&self, id: HopId) -> bool {
        id as usize <= self.interfaces.len()
    }

    pub fn is_gateway(&self, neighbor: Neighbor) -> bool {
        self.gateways.binary_search(&neighbor).is_ok()
    }

    /// A quick filter that is true for each of the router's own addresses, and for few others.
    #[inline]
    pub fn may_own(&self, address: [u8; 4]) -> bool {
        self.own_suffixes[suffix(address)]
    }

    #[inline]
    pub fn owns(&self, address: Ipv4Addr) -> bool {
        self.may_own(address.octets()) && self.lookup(address.into()) == NextHop::Local
    }

    /// The egress port and the destination MAC of a packet for `hop`, if the neighbour is resolved.
    #[inline]
    pub fn link_address(
        &self,
        hop: NextHop,
        destination: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<(u16, Mac)> {
        let neighbor = hop.neighbor(destination)?;
        Some((neighbor.port, self.mac_of(neighbor)?))
    }

    /// The MAC to which a packet for `neighbor` is sent, if that is known.
    #[inline]
    pub fn mac_of(&self, neighbor: Neighbor) -> Option<Mac> {
        if self.interface(neighbor.port).is_raw_ip {
            return Some(Mac::RAW_IP_PEER);
        }
        self.neighbors.use_neighbor(neighbor)
    }

    #[inline]
    pub fn interface(&self, port: u16) -> &Interface {
        &self.interfaces[usize::from(port)]
    }
}

#[inline]
fn suffix(address: [u8; 4]) -> usize {
    (u32::from_le_bytes(address) >> 16) as usize
}

/// Numbers the distinct next hops and groups of a table that is being built.
struct Ids<'a> {
    interfaces: &'a [Interface],
    hasher: Hasher,
    hops: Vec<NextHop>,
    groups: Vec<Vec<GroupMember>>,
    of_hops: HashMap<NextHop, HopId>,
    of_groups: HashMap<Arc<[Neighbor]>, HopId>,
}

impl<'a> Ids<'a> {
    fn new(interfaces: &'a [Interface], hasher: Hasher) -> Self {
        let on_link = (0..interfaces.len() as u16).map(|port| NextHop::OnLink { port });
        let hops: Vec<_> = [NextHop::NoRoute].into_iter().chain(on_link).collect();
        let of_hops = hops.iter().copied().zip(0..).collect();
        Self { interfaces, hasher, hops, groups: Vec::new(), of_hops, of_groups: HashMap::new() }
    }

    fn of_hop(&mut self, hop: NextHop) -> HopId {
        *self.of_hops.entry(hop).or_insert_with(|| {
            self.hops.push(hop);
            self.hops.len() as HopId - 1
        })
    }

    fn of_target(&mut self, target: &Target) -> HopId {
        match target {
            Target::One(hop) => self.of_hop(*hop),
            Target::Multipath(gateways) => {
                self.of_groups.get(gateways).copied().unwrap_or_else(|| {
                    let id = self.add_group(gateways);
                    *self.of_groups.entry(Arc::clone(gateways)).or_insert(id)
                })
            }
        }
    }

    /// Paths over a link that is down are left out.
    fn add_group(&mut self, gateways: &[Neighbor]) -> HopId {
        let (interfaces, hasher) = (self.interfaces, self.hasher);
        let paths: Vec<_> = gateways
            .iter()
            .filter(|gateway| interfaces[usize::from(gateway.port)].is_up)
            .map(|&at| GroupMember {
                hop: self.of_hop(NextHop::Gateway(at)),
                gateway_hash: hasher.address(at.address, at.port.into()),
            })
            .collect();
        match paths[..] {
            [] => self.of_hop(gateways.first().copied().map_or(NextHop::NoRoute, NextHop::Gateway)),
            [only] => only.hop,
            _ => {
                self.groups.push(paths);
                GROUP | (self.groups.len() as HopId - 1)
            }
        }
    }
}
