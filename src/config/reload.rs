//! How two configs differ, and whether a running router can go from one to the other.

use std::collections::HashMap;

use super::{Config, Loop, Port, subscribers::Subscribers};
use crate::dataplane::queue::Framing;

/// Takes each key with whether it differs, and returns those that do.
fn changed<const N: usize>(keys: [(&'static str, bool); N]) -> impl Iterator<Item = &'static str> {
    keys.into_iter().filter(|&(_, differs)| differs).map(|(key, _)| key)
}

impl Config {
    /// Refuses a `new` config that differs in a key that only a restart can change, and names those keys.
    pub(crate) fn check_reload(&self, new: &Self) -> Result<(), String> {
        let (before, after) = (&self.runtime, &new.runtime);
        let mut keys: Vec<_> =
            changed([("[runtime]", before != after)]).map(String::from).collect();
        if self.ports.iter().map(|port| &port.name).eq(new.ports.iter().map(|port| &port.name)) {
            for (index, (old, new)) in (0..).zip(self.ports.iter().zip(&new.ports)) {
                let twin = self.ports.iter().find(|port| port.twin_of == Some(index));
                keys.extend(
                    old.changes_needing_restart(new, twin)
                        .map(|key| format!("{key} of port `{}`", old.name)),
                );
            }
        } else {
            keys.push("the list of ports and twins".into());
        }
        let [old_fixed, new_fixed] =
            [self, new].map(|it| it.subscribers.as_deref().map(Subscribers::fixed_settings));
        if old_fixed != new_fixed {
            keys.push(
                "whether there are [subscribers], or their `auto`, `limit` or `connections`".into(),
            );
        }
        if keys.is_empty() {
            Ok(())
        } else {
            Err(format!("a restart is needed to change {}", keys.join(", ")))
        }
    }

    /// A line for each part that a reload with `new` changes. Routes refer to loops by index,
    /// so a loop that is in both configs must have the same index in both.
    pub(crate) fn changes(&self, new: &Self) -> Vec<String> {
        let mut lines = Vec::new();
        let mut describe = |kind: &str, name: &str, keys: Vec<&str>| {
            lines.extend((!keys.is_empty()).then(|| format!("{kind} {name}: {}", keys.join(", "))));
        };
        for (old, new) in self.ports.iter().zip(&new.ports) {
            describe("port", &old.name, old.changes(new).collect());
        }
        let mut running: HashMap<_, _> =
            self.loops.iter().map(|loop_config| (&loop_config.name, loop_config)).collect();
        for new in &new.loops {
            describe(
                "loop",
                &new.name,
                running.remove(&new.name).map_or(vec!["added"], |old| old.changes(new).collect()),
            );
        }
        for old in self.loops.iter().filter(|old| running.contains_key(&old.name)) {
            describe("loop", &old.name, vec!["removed"]);
        }
        if self.routes != new.routes {
            let mut old: HashMap<_, _> =
                self.routes.iter().map(|route| (route.prefix, &route.target)).collect();
            let (mut added, mut altered) = (0, 0);
            for route in &new.routes {
                match old.remove(&route.prefix) {
                    None => added += 1,
                    Some(target) => altered += usize::from(*target != route.target),
                }
            }
            lines.push(format!("routes: {added} added, {altered} changed, {} removed", old.len()));
        }
        if self.neighbors != new.neighbors {
            lines.push(format!("neighbors: now {}", new.neighbors.len()));
        }
        if let Some((old, new)) = self.subscribers.as_ref().zip(new.subscribers.as_ref()) {
            lines.extend(old.changes(new));
        }
        lines
    }
}

impl Port {
    /// `twin` is the port that leads to this one's twin, if it has one.
    fn changes_needing_restart(
        &self,
        new: &Self,
        twin: Option<&Self>,
    ) -> impl Iterator<Item = &'static str> {
        let emulation = |port: &Self| port.egress.as_ref().and_then(|egress| egress.emulation);
        let ingress =
            |port: &Self| port.ingress.as_ref().map(|own| (own.rate, own.pipeline.text.clone()));
        changed([
            ("`device`", self.device != new.device),
            ("`mac`", self.mac != new.mac),
            ("`mtu`", self.mtu != new.mtu),
            ("`queues`", self.queues != new.queues),
            ("`wait`", self.waits != new.waits),
            ("the `[[bridge]]`", self.bridge != new.bridge),
            ("`worker`", self.worker != new.worker),
            ("`per_worker`", self.per_worker != new.per_worker),
            ("the `addresses` on the twin", twin.is_some() && self.addresses != new.addresses),
            ("whether there is a pipeline", self.egress.is_some() != new.egress.is_some()),
            ("`ingress`", ingress(self) != ingress(new)),
            ("`auto`, `probe` or `jitter`", self.hidden_link != new.hidden_link),
            ("`delay`, `loss` or `delay_limit`", emulation(self) != emulation(new)),
        ])
    }

    fn changes(&self, new: &Self) -> impl Iterator<Item = &'static str> {
        let egresses = self.egress.as_ref().zip(new.egress.as_ref());
        let framings = egresses.map(|(old, new)| (old.framing, new.framing));
        let shape = |framing: Framing| (framing.encoding, framing.min_size - framing.overhead);
        changed([
            ("addresses", self.addresses != new.addresses),
            ("rate", egresses.is_some_and(|(old, new)| old.capacity != new.capacity)),
            ("overhead", framings.is_some_and(|(old, new)| old.overhead != new.overhead)),
            ("framing", framings.is_some_and(|(old, new)| shape(old) != shape(new))),
            ("pipeline", egresses.is_some_and(|(old, new)| old.pipeline.text != new.pipeline.text)),
        ])
    }
}

impl Loop {
    /// Whether the loop can change to `new` and keep its session with the peer.
    pub fn has_same_ends(&self, new: &Self) -> bool {
        (&self.encapsulation, self.peer, self.port, self.mtu)
            == (&new.encapsulation, new.peer, new.port, new.mtu)
    }

    fn changes(&self, new: &Self) -> impl Iterator<Item = &'static str> {
        changed([
            ("restarted", !self.has_same_ends(new)),
            ("settings", (self.settings, self.checks) != (new.settings, new.checks)),
            ("pipeline", self.pipeline.text != new.pipeline.text),
        ])
    }
}
