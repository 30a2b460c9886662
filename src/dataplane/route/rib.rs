//! The routing information base: every route that a [`RoutingTable`] was made from. The planner keeps
//! it, so that it can change a learned route in the table that the workers are reading.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
};

use ipnet::IpNet;

use super::{
    Interface, Neighbor, Neighbors, NextHop, Route, RoutingTable, Target,
    hop::{RESERVED, is_reserved},
    table::{GROUP, GroupMember, HopId, Hops},
    trie::{Prefix, Span, Trie},
};
use crate::wire::flow::Hasher;

/// Next hops stay in a table when their last route has gone. After this many new ones it is rebuilt.
const NEW_HOP_LIMIT: usize = 4096;
const NONE: HopId = HopId::MAX;

/// The routes for one prefix, each of which may be [`NONE`].
#[derive(Clone, Copy)]
struct Sources {
    learned: HopId,
    /// From the config, or for an address of the router's own or a reserved one. It takes precedence.
    fixed: HopId,
}

/// The prefixes of one IP version.
struct Prefixes<const N: usize>(BTreeMap<([u8; N], u8), Sources>);

pub(crate) struct Rib {
    v4: Prefixes<4>,
    v6: Prefixes<16>,
    ids: Ids,
    /// How many next hops and groups the table was built with.
    first_ids: usize,
}

/// The table cannot take a change in place, and must be built anew.
pub(crate) struct NeedsRebuild;

impl Rib {
    /// Builds a table. Of two routes for one prefix, that from the `config` wins, or the later one.
    pub fn build<'a>(
        interfaces: Vec<Interface>,
        learned: impl IntoIterator<Item = (IpNet, &'a Target)>,
        config: &'a [Route],
        neighbors: Arc<Neighbors>,
    ) -> (Self, RoutingTable) {
        let mut ids = Ids::new(&interfaces, neighbors.hasher());
        let (mut v4, mut v6, mut defaults) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |prefix: IpNet, sources: Sources| match prefix.network() {
            IpAddr::V4(network) => v4.push(((network.octets(), prefix.prefix_len()), sources)),
            IpAddr::V6(network) => v6.push(((network.octets(), prefix.prefix_len()), sources)),
        };
        let fixed = |fixed| Sources { learned: NONE, fixed };
        let routes = (learned.into_iter().map(|route| (route, true)))
            .chain(config.iter().map(|route| ((route.prefix, &route.target), false)));
        for ((prefix, target), is_learned) in routes {
            let id = ids.of_target(target);
            add(prefix, if is_learned { Sources { learned: id, fixed: NONE } } else { fixed(id) });
            if prefix.prefix_len() == 0 {
                defaults.push((prefix.addr().is_ipv4(), id));
            }
        }
        for (prefix, hop) in own_routes(&interfaces).chain(RESERVED) {
            add(prefix, fixed(ids.of_hop(hop)));
        }
        let (v4, v6) = (Prefixes::new(v4, &ids), Prefixes::new(v6, &ids));
        let tries = (v4.trie(&ids), v6.trie(&ids));
        let table = RoutingTable::new(interfaces, neighbors, tries, ids.hops.clone(), defaults);
        (Self { v4, v6, first_ids: ids.len(), ids }, table)
    }

    /// Numbers `targets`. If some are new, returns `table` with them added. The workers must have
    /// that before [`Self::change`] leads a prefix there.
    pub fn prepare<'a>(
        &mut self,
        table: &RoutingTable,
        targets: impl Iterator<Item = &'a Target>,
    ) -> Result<Option<RoutingTable>, NeedsRebuild> {
        let before = self.ids.len();
        targets.for_each(|target| _ = self.ids.of_target(target));
        if self.ids.len() > self.first_ids + NEW_HOP_LIMIT {
            return Err(NeedsRebuild);
        }
        Ok((self.ids.len() > before).then(|| table.with_hops(self.ids.hops.clone())))
    }

    /// Sets or removes the learned route for `prefix` in `table`. Each address has either its old next
    /// hop or its new one at every moment, also if this fails.
    pub fn change(
        &mut self,
        table: &RoutingTable,
        prefix: IpNet,
        target: Option<&Target>,
    ) -> Result<(), NeedsRebuild> {
        let id = target.map_or(NONE, |target| self.ids.of_target(target));
        match (prefix.network(), prefix.prefix_len()) {
            // That touches most of the table, and its list of default routes.
            (_, 0) => Err(NeedsRebuild),
            (IpAddr::V4(at), len) => self.v4.change(&table.v4, (at.octets(), len), id, &self.ids),
            (IpAddr::V6(at), len) => self.v6.change(&table.v6, (at.octets(), len), id, &self.ids),
        }
    }
}

/// The subnets, broadcast addresses and own addresses of `interfaces`.
fn own_routes(interfaces: &[Interface]) -> impl Iterator<Item = (IpNet, NextHop)> {
    let of_address = |port, address: IpNet| {
        // A /31 has no broadcast address (RFC 3021).
        let has_broadcast = address.addr().is_ipv4() && address.prefix_len() < 31;
        let broadcast = has_broadcast.then(|| (address.broadcast().into(), NextHop::LinkScope));
        let own = (address.addr().into(), NextHop::Local);
        [(address, NextHop::OnLink { port })].into_iter().chain(broadcast).chain([own])
    };
    (0..).zip(interfaces).flat_map(move |(port, interface)| {
        let usable = interface.addresses.iter().filter(|&&address| !is_reserved(address));
        usable.flat_map(move |&address| of_address(port, address))
    })
}

impl Sources {
    /// The one that counts, if there is any.
    fn best(self, ids: &Ids) -> HopId {
        ids.preferred(self.learned, self.fixed)
    }
}

impl<const N: usize> Prefixes<N> {
    fn new(mut routes: Vec<(([u8; N], u8), Sources)>, ids: &Ids) -> Self {
        routes.sort_by_key(|&(key, _)| key);
        routes.dedup_by(|(key, later), (earlier_key, earlier)| {
            if key == earlier_key {
                earlier.learned = ids.preferred(earlier.learned, later.learned);
                earlier.fixed = ids.preferred(earlier.fixed, later.fixed);
            }
            key == earlier_key
        });
        Self(routes.into_iter().collect())
    }

    fn trie(&self, ids: &Ids) -> Trie<N> {
        let prefix = |(&(network, len), sources): (_, &Sources)| Prefix {
            network,
            len,
            value: sources.best(ids),
        };
        Trie::new(self.0.iter().map(prefix).collect(), |id| ids.is_down(id))
    }

    fn change(
        &mut self,
        trie: &Trie<N>,
        key @ (network, len): ([u8; N], u8),
        learned: HopId,
        ids: &Ids,
    ) -> Result<(), NeedsRebuild> {
        match self.0.get(&key).map_or(NONE, |sources| sources.fixed) {
            NONE if learned == NONE => self.0.remove(&key),
            fixed => self.0.insert(key, Sources { learned, fixed }),
        };
        let covering =
            (0..=len).filter_map(|len| self.0.get(&(Span::of(network, len).network(), len)));
        let id = covering.fold(0, |outer, sources| ids.within(outer, sources.best(ids)));
        self.repaint(trie, key, id, ids)
    }

    /// Leads the addresses of the prefix `key` to `id`, except where a longer prefix decides.
    fn repaint(
        &self,
        trie: &Trie<N>,
        (network, len): ([u8; N], u8),
        id: HopId,
        ids: &Ids,
    ) -> Result<(), NeedsRebuild> {
        let (mut rest, mut from) = (Span::of(network, len), (network, len + 1));
        while let Some((&inner, sources)) = self.0.range(from..).next()
            && let span = Span::of(inner.0, inner.1)
            && span.first <= rest.last
        {
            if span.first > rest.first {
                trie.fill(Span { last: span.first - 1, ..rest }, id).ok_or(NeedsRebuild)?;
            }
            if ids.is_down(sources.best(ids)) {
                self.repaint(trie, inner, ids.within(id, sources.best(ids)), ids)?;
            }
            if span.last == rest.last {
                return Ok(());
            }
            rest.first = span.last + 1;
            from = (rest.network(), 0);
        }
        trie.fill(rest, id).ok_or(NeedsRebuild)
    }
}

/// Numbers the distinct next hops and groups of a table.
struct Ids {
    /// By port.
    links_up: Vec<bool>,
    hasher: Hasher,
    hops: Hops,
    of_hops: HashMap<NextHop, HopId>,
    of_groups: HashMap<Arc<[Neighbor]>, HopId>,
}

impl Ids {
    fn new(interfaces: &[Interface], hasher: Hasher) -> Self {
        let on_link = (0..interfaces.len() as u16).map(|port| NextHop::OnLink { port });
        let single: Vec<_> = [NextHop::NoRoute].into_iter().chain(on_link).collect();
        Self {
            links_up: interfaces.iter().map(|interface| interface.is_up).collect(),
            hasher,
            of_hops: single.iter().copied().zip(0..).collect(),
            of_groups: HashMap::new(),
            hops: Hops { single, groups: Vec::new() },
        }
    }

    fn len(&self) -> usize {
        self.of_hops.len() + self.of_groups.len()
    }

    /// Whether `id` is a gateway whose link is down.
    fn is_down(&self, id: HopId) -> bool {
        let hop = self.hops.single.get(id as usize);
        matches!(hop, Some(NextHop::Gateway(at)) if !self.links_up[usize::from(at.port)])
    }

    /// Which of two routes for one prefix counts: the later, unless only the earlier works.
    fn preferred(&self, earlier: HopId, later: HopId) -> HopId {
        let keeps_earlier = earlier != NONE && self.is_down(later) && !self.is_down(earlier);
        if later == NONE || keeps_earlier { earlier } else { later }
    }

    /// Where a prefix with the route `own` leads, within one that leads to `outer`.
    fn within(&self, outer: HopId, own: HopId) -> HopId {
        if self.is_down(own) && outer != 0 && !self.is_down(outer) { outer } else { own }
    }

    fn of_hop(&mut self, hop: NextHop) -> HopId {
        *self.of_hops.entry(hop).or_insert_with(|| {
            self.hops.single.push(hop);
            self.hops.single.len() as HopId - 1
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
        let mut paths = Vec::new();
        for &at in gateways {
            if self.links_up[usize::from(at.port)] {
                let gateway_hash = self.hasher.address(at.address, at.port.into());
                paths.push(GroupMember { hop: self.of_hop(NextHop::Gateway(at)), gateway_hash });
            }
        }
        match paths[..] {
            [] => self.of_hop(gateways.first().copied().map_or(NextHop::NoRoute, NextHop::Gateway)),
            [only] => only.hop,
            _ => {
                self.hops.groups.push(paths);
                GROUP | (self.hops.groups.len() as HopId - 1)
            }
        }
    }
}
