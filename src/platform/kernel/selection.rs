//! Chooses, among the kernel's routes for a prefix, where the router sends that prefix.

use std::collections::{HashMap, HashSet};

use super::{
    Limits, Twin,
    entry::{Action, Entry, Path, State},
};
use crate::{
    base::stats::LeftOut,
    dataplane::route::{Neighbor, NextHop, Target},
};

/// The state of one pass over the table. Many prefixes have the same paths, so the choice for each
/// set of paths is made once and remembered.
pub(super) struct Selection<'a> {
    twins: &'a [Twin],
    limits: Limits,
    /// Those that have been chosen.
    gateways: &'a mut HashSet<Neighbor>,
    choices: HashMap<(&'a [Path], State), Choice>,
    pub left_out: LeftOut,
}

#[derive(Default)]
struct Choice {
    target: Option<Target>,
    exceeds_paths: bool,
    exceeds_gateways: bool,
}

impl<'a> Selection<'a> {
    pub fn new(twins: &'a [Twin], limits: Limits, gateways: &'a mut HashSet<Neighbor>) -> Self {
        let (choices, left_out) = Default::default();
        Self { twins, limits, gateways, choices, left_out }
    }

    /// The best of `entries` that works. Failing that, the best whose gateways are down, which
    /// the routing table passes over for a wider route if it has one.
    pub fn target(&mut self, entries: &'a [Entry]) -> Option<Target> {
        self.left_out.unsupported += entries.iter().any(|entry| self.is_unsupported(entry)) as u64;
        [State::Up, State::Down].into_iter().find_map(|state| {
            entries.iter().find_map(|entry| match entry.action {
                Action::Forward => self.forward(&entry.paths, state),
                Action::Discard(discard) => Some(Target::One(NextHop::Discard(discard))),
                Action::Other => None,
            })
        })
    }

    /// A route has no paths if it names a nexthop object and `nexthop_compat_mode` is off.
    fn is_unsupported(&self, entry: &Entry) -> bool {
        let is_encapsulated =
            |path: &Path| path.state == State::Unsupported && self.port(path).is_some();
        entry.action == Action::Forward
            && (entry.paths.is_empty() || entry.paths.iter().any(is_encapsulated))
    }

    fn port(&self, path: &Path) -> Option<u16> {
        self.twins.iter().find(|twin| twin.link.index == path.interface).map(|twin| twin.port)
    }

    fn forward(&mut self, paths: &'a [Path], state: State) -> Option<Target> {
        if !self.choices.contains_key(&(paths, state)) {
            let choice = self.choose(paths, state);
            self.choices.insert((paths, state), choice);
        }
        let choice = &self.choices[&(paths, state)];
        self.left_out.paths += u64::from(choice.exceeds_paths);
        self.left_out.gateways += u64::from(choice.exceeds_gateways);
        choice.target.clone()
    }

    fn choose(&mut self, paths: &[Path], state: State) -> Choice {
        let (mut gateways, mut link) = (Vec::new(), None);
        for path in paths.iter().filter(|path| path.state == state) {
            match (self.port(path), path.gateway) {
                (Some(port), Some(address)) => gateways.push(Neighbor { port, address }),
                (Some(port), None) if state == State::Up => link = link.or(Some(port)),
                _ => {}
            }
        }
        gateways.sort_unstable();
        gateways.dedup();
        let exceeds_paths = gateways.len() > self.limits.paths;
        gateways.truncate(self.limits.paths);

        let wanted = gateways.len();
        gateways.retain(|&gateway| {
            self.gateways.contains(&gateway)
                || self.gateways.len() < self.limits.gateways && self.gateways.insert(gateway)
        });
        let target = match gateways[..] {
            [] => link.map(|port| Target::One(NextHop::OnLink { port })),
            [only] => Some(Target::One(NextHop::Gateway(only))),
            _ => Some(Target::Multipath(gateways[..].into())),
        };
        Choice { target, exceeds_paths, exceeds_gateways: gateways.len() < wanted }
    }
}
