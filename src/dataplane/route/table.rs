//! The routing table: from a destination address to what is done with the packet.
//!
//! The [`Rib`](super::Rib) builds it, and may change single prefixes while the workers read it. Any
//! other change makes a new table, which shares the old one's neighbours.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use ipnet::IpNet;

use super::{
    Interface, Neighbor, Neighbors, NextHop,
    hop::is_reserved,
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
pub(super) const GROUP: HopId = 1 << 30;

/// The most memory for the IPv6 routes from one source. A full Internet table takes about a tenth
/// of it.
pub(crate) const TABLE_MEBIBYTES: usize = 1024;

/// Whether the IPv6 trie for `prefixes` stays within [`TABLE_MEBIBYTES`]. A limit on the number of
/// routes does not ensure that, since a long prefix far from all others takes up to 13 KiB.
pub(crate) fn fits_in_memory(prefixes: impl Iterator<Item = IpNet>) -> bool {
    let prefix = |prefix| match prefix {
        IpNet::V6(prefix) => {
            Some(Prefix { network: prefix.network().octets(), len: prefix.prefix_len(), value: 0 })
        }
        IpNet::V4(_) => None,
    };
    let mut prefixes: Vec<_> = prefixes.filter_map(prefix).collect();
    prefixes.sort_unstable();
    trie::size(&prefixes) <= TABLE_MEBIBYTES << 20
}

/// One path of a multipath route.
#[derive(Clone, Copy)]
pub(super) struct GroupMember {
    pub hop: HopId,
    /// Unlike `hop`, this is the same in every table, so flows keep their paths when routes change.
    pub gateway_hash: u64,
}

/// What the identifiers stand for.
#[derive(Clone)]
pub(super) struct Hops {
    /// The first is "no route", then comes the on-link hop of each port, and then all others.
    pub single: Vec<NextHop>,
    /// The paths of each group.
    pub groups: Vec<Vec<GroupMember>>,
}

impl Hops {
    /// Sorted for binary search.
    fn gateways(&self) -> Vec<Neighbor> {
        let gateway = |hop: &NextHop| if let NextHop::Gateway(at) = *hop { Some(at) } else { None };
        let mut gateways: Vec<_> = self.single.iter().filter_map(gateway).collect();
        gateways.sort_unstable();
        gateways
    }
}

#[derive(Clone)]
pub(crate) struct RoutingTable {
    pub interfaces: Vec<Interface>,
    pub neighbors: Arc<Neighbors>,
    pub(super) v4: Arc<Trie<4>>,
    pub(super) v6: Arc<Trie<16>>,
    hops: Hops,
    /// Every gateway of any route.
    gateways: Vec<Neighbor>,
    /// Where the default routes lead, each after whether it is for IPv4.
    defaults: Vec<(bool, HopId)>,
    /// By the last two bytes of an IPv4 address, whether one of the router's own ends in them.
    own_suffixes: Arc<[bool; 1 << 16]>,
    hasher: Hasher,
}

impl RoutingTable {
    pub(super) fn new(
        interfaces: Vec<Interface>,
        neighbors: Arc<Neighbors>,
        (v4, v6): (Trie<4>, Trie<16>),
        hops: Hops,
        defaults: Vec<(bool, HopId)>,
    ) -> Self {
        let mut own_suffixes = [false; 1 << 16];
        for &address in interfaces.iter().flat_map(|interface| &interface.addresses) {
            if let (IpAddr::V4(own), false) = (address.addr(), is_reserved(address)) {
                own_suffixes[suffix(own.octets())] = true;
            }
        }
        Self {
            interfaces,
            hasher: neighbors.hasher(),
            neighbors,
            v4: v4.into(),
            v6: v6.into(),
            gateways: hops.gateways(),
            hops,
            defaults,
            own_suffixes: own_suffixes.into(),
        }
    }

    /// A table with the same tries, and with `hops` that begin with this one's.
    pub(super) fn with_hops(&self, hops: Hops) -> Self {
        Self { gateways: hops.gateways(), hops, ..self.clone() }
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
        !self.hops.groups.is_empty()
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
        let Some(paths) = self.hops.groups.get((id ^ GROUP) as usize) else { return id };
        let hash = hash();
        paths
            .iter()
            .max_by_key(|path| self.hasher.mix(hash, path.gateway_hash))
            .map_or(0, |path| path.hop)
    }

    /// The next hop that `id` stands for. A group must first go through [`Self::choose`].
    #[inline]
    pub fn hop(&self, id: HopId) -> NextHop {
        self.hops.single[id as usize]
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
