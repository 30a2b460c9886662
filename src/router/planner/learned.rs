//! The routes and neighbours that come from the kernel. The config's take precedence.

use std::{collections::BTreeMap, mem, sync::Arc};

use ipnet::IpNet;

use super::Planner;
use crate::{
    base::io::Buffer,
    dataplane::route::{NeedsRebuild, Neighbor, NextHop, Route, Target, fits_in_memory},
    router::update::Update,
    wire::ethernet::Mac,
};

/// When the kernel's IPv6 routes take too much memory, those longer than each of these are left
/// out in turn, until the rest fit. Longer prefixes take more levels of the trie.
const LONGEST_PREFIXES: [u8; 4] = [128, 64, 48, 32];

/// All that the kernel has.
#[derive(Default)]
pub(crate) struct Learned {
    pub routes: Vec<Route>,
    pub neighbors: Vec<(Neighbor, Mac)>,
}

/// What the planner has taken of that.
#[derive(Default)]
pub(in crate::router) struct Taken {
    pub routes: BTreeMap<IpNet, Target>,
    pub neighbors: Vec<(Neighbor, Mac)>,
    /// The place in [`LONGEST_PREFIXES`].
    fallback: usize,
}

impl Taken {
    fn admits(fallback: usize, prefix: IpNet, target: &Target) -> bool {
        prefix.prefix_len() <= LONGEST_PREFIXES[fallback] || *target == Target::One(NextHop::Local)
    }

    fn fit_into_memory(&mut self) {
        while self.fallback + 1 < LONGEST_PREFIXES.len()
            && !fits_in_memory(self.routes.keys().copied())
        {
            self.fallback += 1;
            log::warn!(
                "the kernel's IPv6 routes take too much memory; those longer than /{} are left out",
                LONGEST_PREFIXES[self.fallback]
            );
            self.routes.retain(|&prefix, target| Self::admits(self.fallback, prefix, target));
        }
    }
}

impl<B: Buffer> Planner<B> {
    /// Takes all that the kernel now has, in place of what it had.
    pub fn set_learned(&mut self, Learned { routes, neighbors }: Learned) -> Vec<Update<B>> {
        let routes = routes.into_iter().map(|route| (route.prefix, route.target)).collect();
        let old = mem::replace(&mut self.learned, Taken { routes, neighbors, fallback: 0 });
        self.learned.fit_into_memory();
        if old.routes != self.learned.routes {
            self.rebuild_routing(self.interfaces().to_vec());
        }
        let statics = (old.neighbors != self.learned.neighbors).then(|| self.statics());
        self.updates(statics.into_iter().collect())
    }

    /// Sets or removes the routes for some prefixes, in the table that the workers are reading if it
    /// can. `apply` must return only when the workers have taken the updates that it is given.
    pub fn change_learned<E>(
        &mut self,
        mut changes: Vec<(IpNet, Option<Target>)>,
        mut apply: impl FnMut(Vec<Update<B>>) -> Result<(), E>,
    ) -> Result<(), E> {
        for (prefix, target) in &mut changes {
            target.take_if(|target| !Taken::admits(self.learned.fallback, *prefix, target));
            match target {
                Some(target) => self.learned.routes.insert(*prefix, target.clone()),
                None => self.learned.routes.remove(prefix),
            };
        }
        let targets = changes.iter().filter_map(|(_, target)| target.as_ref());
        let mut outcome = self.rib.prepare(&self.shared.routing, targets);
        if let Some(table) = outcome.as_mut().ok().and_then(Option::take) {
            self.shared.routing = Arc::new(table);
            apply(self.updates(Vec::new()))?;
        }
        let outcome = outcome.and_then(|_| {
            changes.iter().try_for_each(|(prefix, target)| {
                self.rib.change(&self.shared.routing, *prefix, target.as_ref())
            })
        });
        let Err(NeedsRebuild) = outcome else { return Ok(()) };
        self.learned.fit_into_memory();
        self.rebuild_routing(self.interfaces().to_vec());
        apply(self.updates(Vec::new()))
    }
}
