//! The routing table: from a destination address to what is done with the packet.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;

use super::{Interface, Neighbor, Neighbors, trie::Trie};
use crate::wire::{ethernet::Mac, flow::Hasher};

/// Where a configured route leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Gateway(Neighbor),
    /// Into the loop with this index.
    Loop(u16),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub prefix: IpNet,
    pub target: Target,
}

/// The result of a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum NextHop {
    /// To the neighbour in this slot of the neighbour table.
    Gateway {
        port: u16,
        slot: u32,
    },
    /// To the destination itself.
    OnLink {
        port: u16,
    },
    Loop(u16),
    /// One of the router's own addresses.
    Local,
    /// A multicast, broadcast or link-local address, which stays on the link it came from.
    LinkScope,
    /// An address that must never appear on a wire.
    Martian,
    NoRoute,
}

/// Stands for a [`NextHop`] in the results of a bulk lookup.
pub(crate) type HopId = u32;

const fn v4(address: [u8; 4], len: u8) -> IpNet {
    let [a, b, c, d] = address;
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, c, d)), len)
}

const fn v6(bits: u128, len: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::from_bits(bits)), len)
}

/// Destinations that are never forwarded (RFC 1812, section 5.3.7; RFC 4291, section 2.4).
/// As entries of the table, they cost the forwarding path nothing.
const RESERVED: [(IpNet, NextHop); 7] = [
    (v4([0, 0, 0, 0], 8), NextHop::Martian),
    (v4([127, 0, 0, 0], 8), NextHop::Martian),
    (v4([224, 0, 0, 0], 4), NextHop::LinkScope),
    (v4([255, 255, 255, 255], 32), NextHop::LinkScope),
    (v6(0, 127), NextHop::Martian),
    (v6(0xfe80 << 112, 10), NextHop::LinkScope),
    (v6(0xff00 << 112, 8), NextHop::LinkScope),
];

/// Whether `prefix` lies within a range that is never forwarded.
pub(crate) fn is_reserved(prefix: IpNet) -> bool {
    RESERVED.iter().any(|(range, _)| range.contains(&prefix))
}

pub(crate) struct RoutingTable {
    pub interfaces: Vec<Interface>,
    pub neighbors: Neighbors,
    v4: Trie<4>,
    v6: Trie<16>,
    /// No route, then the link of each port, then the others.
    hops: Vec<NextHop>,
}

impl RoutingTable {
    pub fn new(
        interfaces: Vec<Interface>,
        routes: &[Route],
        statics: &[(Neighbor, Mac)],
        rng: &mut fastrand::Rng,
    ) -> Self {
        // The config limits permanent neighbours to an eighth of the table, so that a hash key
        // under which they do not fit is very rare.
        let (neighbors, mut prefixes) = loop {
            let neighbors = Neighbors::new(Hasher::new([rng.u64(..), rng.u64(..)]));
            if let Some(prefixes) = pin_neighbors(&neighbors, routes, statics) {
                break (neighbors, prefixes);
            }
        };
        for (port, interface) in (0..).zip(&interfaces) {
            for &address in interface.addresses.iter().filter(|&&address| !is_reserved(address)) {
                prefixes.push((address.trunc(), NextHop::OnLink { port }));
                // A /31 has no broadcast address (RFC 3021).
                if address.addr().is_ipv4() && address.prefix_len() < 31 {
                    prefixes.push((address.broadcast().into(), NextHop::LinkScope));
                }
                prefixes.push((address.addr().into(), NextHop::Local));
            }
        }
        prefixes.extend(RESERVED);

        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        let on_link = (0..interfaces.len() as u16).map(|port| NextHop::OnLink { port });
        let mut hops: Vec<_> = [NextHop::NoRoute].into_iter().chain(on_link).collect();
        let mut ids: HashMap<_, _> = hops.iter().copied().zip(0..).collect();
        for (prefix, hop) in prefixes {
            let id = *ids.entry(hop).or_insert_with(|| {
                hops.push(hop);
                hops.len() as HopId - 1
            });
            match prefix.network() {
                IpAddr::V4(network) => v4.push((network.octets(), prefix.prefix_len(), id)),
                IpAddr::V6(network) => v6.push((network.octets(), prefix.prefix_len(), id)),
            }
        }
        Self { interfaces, neighbors, v4: Trie::new(v4), v6: Trie::new(v6), hops }
    }

    #[inline]
    pub fn lookup(&self, destination: IpAddr) -> NextHop {
        self.hop(match destination {
            IpAddr::V4(address) => self.v4.lookup(address.octets()),
            IpAddr::V6(address) => self.v6.lookup(address.octets()),
        })
    }

    #[inline]
    pub fn lookup_bulk_v4(&self, destinations: &[[u8; 4]], ids: &mut [HopId]) {
        self.v4.lookup_bulk(destinations, ids);
    }

    #[inline]
    pub fn lookup_bulk_v6(&self, destinations: &[[u8; 16]], ids: &mut [HopId]) {
        self.v6.lookup_bulk(destinations, ids);
    }

    #[inline]
    pub fn hop(&self, id: HopId) -> NextHop {
        self.hops[id as usize]
    }

    /// Whether the neighbour that `id` leads to may depend on the destination.
    #[inline]
    pub fn is_on_link(&self, id: HopId) -> bool {
        id as usize <= self.interfaces.len()
    }

    /// The port and the MAC by which a packet for `destination` reaches `hop`, if they are known.
    #[inline]
    pub fn link_address(
        &self,
        hop: NextHop,
        destination: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<(u16, Mac)> {
        match hop {
            NextHop::Gateway { port, slot } => {
                Some((port, self.neighbors.use_slot(slot as usize)?))
            }
            NextHop::OnLink { port } => Some((
                port,
                self.neighbors.use_neighbor(Neighbor { port, address: destination()? })?,
            )),
            _ => None,
        }
    }

    #[inline]
    pub fn interface(&self, port: u16) -> &Interface {
        &self.interfaces[usize::from(port)]
    }
}

/// Gives static neighbours and gateways their slots, and returns the routes in terms of them.
fn pin_neighbors(
    neighbors: &Neighbors,
    routes: &[Route],
    statics: &[(Neighbor, Mac)],
) -> Option<Vec<(IpNet, NextHop)>> {
    let pin = |neighbor| neighbors.find(neighbor).or_else(|| neighbors.insert(neighbor));
    for &(neighbor, mac) in statics {
        neighbors.set_mac(pin(neighbor)?, Some(mac));
    }
    let hop = |target| match target {
        Target::Gateway(gateway) => {
            Some(NextHop::Gateway { port: gateway.port, slot: pin(gateway)? as u32 })
        }
        Target::Loop(index) => Some(NextHop::Loop(index)),
    };
    routes.iter().map(|route| Some((route.prefix, hop(route.target)?))).collect()
}
