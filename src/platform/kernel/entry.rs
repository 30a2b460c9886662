//! One route as the kernel has it, read from a message.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::IpNet;
use netlink_packet_core::Emitable;
use netlink_packet_route::{
    AddressFamily,
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHopFlags,
        RouteProtocol, RouteType, RouteVia,
    },
};

use crate::dataplane::route::{Discard, is_reserved};

#[derive(Clone)]
pub(super) struct Entry {
    pub metric: u32,
    pub action: Action,
    pub paths: Vec<Path>,
    /// The kernel makes one route of the IPv6 routes of one metric that have plain gateways, and
    /// may report each path by itself.
    pub merges: bool,
    /// A hash of what else tells two routes apart.
    details: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Action {
    Forward,
    Discard(Discard),
    /// Such as `throw` and `local`.
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Path {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub state: State,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum State {
    Up,
    /// Its interface is down or has no carrier.
    Down,
    /// It uses one of the kernel's encapsulations, such as an MPLS label.
    Unsupported,
}

impl Entry {
    /// `None` unless the route is in the main table, and for all packets to its prefix.
    pub fn of(message: &RouteMessage) -> Option<(IpNet, Self)> {
        let RouteMessage { header, attributes, .. } = message;
        let is_plain = header.table == RouteHeader::RT_TABLE_MAIN
            && (header.source_prefix_length, header.tos) == (0, 0)
            && !header.flags.contains(RouteFlags::Cloned);
        let mut network: IpAddr = match header.address_family {
            AddressFamily::Inet if is_plain => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 if is_plain => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        // A route with one path has that path's flags among its own.
        let flags = RouteNextHopFlags::from_bits_retain(header.flags.bits() as u8);
        let (mut metric, mut paths, mut has_object) = (0, Vec::new(), false);
        let mut details = DefaultHasher::new();
        u8::from(header.protocol).hash(&mut details);
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(destination) => network = address(destination)?,
                &RouteAttribute::Priority(priority) => metric = priority,
                &RouteAttribute::Oif(interface) => {
                    paths = vec![Path::of(interface, flags, attributes)];
                }
                RouteAttribute::MultiPath(hops) => {
                    let all = hops.iter();
                    paths = all
                        .map(|hop| Path::of(hop.interface_index, hop.flags, &hop.attributes))
                        .collect();
                }
                RouteAttribute::NhId(_)
                | RouteAttribute::PrefSource(_)
                | RouteAttribute::Metrics(_) => {
                    has_object |= matches!(attribute, RouteAttribute::NhId(_));
                    let mut bytes = vec![0; attribute.buffer_len()];
                    attribute.emit(&mut bytes);
                    bytes.hash(&mut details);
                }
                _ => {}
            }
        }
        let action = match header.kind {
            RouteType::Unicast => Action::Forward,
            RouteType::BlackHole => Action::Discard(Discard::Blackhole),
            RouteType::Unreachable => Action::Discard(Discard::Unreachable),
            RouteType::Prohibit => Action::Discard(Discard::Prohibit),
            _ => Action::Other,
        };
        let merges = network.is_ipv6()
            && !has_object
            && header.protocol != RouteProtocol::Ra
            && paths.first().is_some_and(|path| path.gateway.is_some());
        let prefix = IpNet::new(network, header.destination_prefix_length).ok()?.trunc();
        let entry = Self { metric, action, paths, merges, details: details.finish() };
        (!is_reserved(prefix)).then_some((prefix, entry))
    }

    /// Whether the kernel treats the two as the same route.
    pub fn is_same_route(&self, other: &Self) -> bool {
        let is_alike = || {
            (self.action, self.details) == (other.action, other.details)
                && self.paths.iter().map(Path::next_hop).eq(other.paths.iter().map(Path::next_hop))
        };
        self.metric == other.metric && (self.merges && other.merges || is_alike())
    }

    /// Takes away the paths that `other` has too.
    pub fn subtract(&mut self, other: &Self) {
        self.paths
            .retain(|path| other.paths.iter().all(|theirs| theirs.next_hop() != path.next_hop()));
    }
}

impl Path {
    fn of(interface: u32, flags: RouteNextHopFlags, attributes: &[RouteAttribute]) -> Self {
        let is_down = flags.intersects(RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown);
        let state = if is_down { State::Down } else { State::Up };
        let mut path = Self { interface, gateway: None, state };
        for attribute in attributes {
            match attribute {
                RouteAttribute::Gateway(gateway) => path.gateway = address(gateway),
                &RouteAttribute::Via(RouteVia::Inet6(via)) => path.gateway = Some(via.into()),
                RouteAttribute::Via(_) | RouteAttribute::Encap(_) => {
                    path.state = State::Unsupported;
                }
                _ => {}
            }
        }
        path
    }

    fn next_hop(&self) -> (u32, Option<IpAddr>) {
        (self.interface, self.gateway)
    }
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}
