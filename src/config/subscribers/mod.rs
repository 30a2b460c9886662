//! The `[subscribers]` table, and the two files of LibreQoS that it names. `docs/subscribers.md`
//! describes them.
//!
//! `network` reads the tree of nodes. `sheet` cuts ShapedDevices.csv into rows under their
//! heading, `row` reads one of those, and `circuits` joins the rows of each circuit.

mod circuits;
mod encoding;
mod network;
mod row;
mod sheet;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use self::network::Network;
use super::{
    ports::{self, Port},
    source::{ConfigError, Source, did_you_mean},
};
use crate::{
    base::units::{Bounded, Parsed, Rate},
    dataplane::subscribers::{Directions, Limits, Lookup, Plan},
};

/// The lowest rate of a node or a circuit. A frame then takes over a second.
pub(crate) const LOWEST_RATE: Rate = Rate::from_bps(10_000);
/// A circuit without a minimum gets this one, so that others' minimums cannot silence it.
const DEFAULT_MINIMUM: Rate = Rate::from_bps(64_000);
/// The most nodes in `auto`.
const AUTO_LIMIT: usize = 1024;
/// The most characters in a name or an identifier.
const NAME_LIMIT: usize = 200;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    devices: Spanned<String>,
    network: Option<Spanned<String>>,
    #[serde(default)]
    uplinks: Vec<Spanned<String>>,
    #[serde(default)]
    auto: Vec<Spanned<String>>,
    unknown: Option<Parsed<Unknown>>,
    #[serde(default)]
    ignore_dscp: bool,
    #[serde(default = "Bounded::of::<65_536>")]
    limit: Bounded<256, { 1 << 22 }>,
    #[serde(default = "Bounded::of::<262_144>")]
    connections: Bounded<8, { 1 << 22 }>,
}

/// A provider's network and its subscribers.
#[derive(Debug)]
pub(crate) struct Subscribers {
    /// In depth-first order, so each comes after its parent.
    pub nodes: Vec<Node>,
    pub circuits: Vec<Circuit>,
    /// The indices of the nodes that find their own rates. None is below another.
    pub auto: Vec<usize>,
    /// The ports that face the Internet, if the config says which those are.
    pub uplinks: Vec<u16>,
    pub unknown: Unknown,
    pub ignores_dscp: bool,
    pub limits: Limits,
    /// What is usable in the files, but probably a mistake.
    pub warnings: Vec<String>,
}

/// A site, an access point or another link that circuits share.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    /// No other node has it.
    pub name: String,
    /// An index among the nodes.
    pub parent: Option<usize>,
    /// [`Rate::MAX`] for a virtual node.
    pub rates: Directions<Rate>,
}

/// One subscriber's service.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Circuit {
    pub id: String,
    pub name: String,
    /// An index among the nodes.
    pub parent: Option<usize>,
    pub plans: Directions<Plan>,
    pub prefixes: Vec<IpNet>,
}

/// What happens to traffic that is neither from nor for a subscriber.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unknown {
    Pass,
    Drop,
    /// All of it shares one circuit with this maximum.
    Shape(Rate),
}

impl std::str::FromStr for Unknown {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "pass" => Ok(Self::Pass),
            "drop" => Ok(Self::Drop),
            _ => match text.parse() {
                Ok(rate) if rate >= LOWEST_RATE => Ok(Self::Shape(rate)),
                Ok(_) => Err(format!("the lowest rate is {LOWEST_RATE}; \"drop\" passes nothing")),
                Err(cause) => Err(format!("write \"pass\", \"drop\" or a rate: {cause}")),
            },
        }
    }
}

impl Table {
    pub fn check(&self, source: &Source, ports: &[Port]) -> Result<Subscribers, ConfigError> {
        let read = |name| source.read_named_with(name, encoding::decode);
        let network = self.network.as_ref().map(|name| network::parse(&read(name)?)).transpose()?;
        let (circuits, warnings) = circuits::parse(&read(&self.devices)?, network.as_ref())?;
        let uplink = |name: &Spanned<String>| {
            let index = ports::index(ports, name.get_ref());
            index.map(|index| index as u16).map_err(|cause| source.error_at(name.span(), cause))
        };
        let auto = self.check_auto(source, network.as_ref().unwrap_or(&<_>::default()))?;
        Ok(Subscribers {
            nodes: network.map_or(Vec::new(), |network| network.nodes),
            circuits,
            auto,
            uplinks: self.uplinks.iter().map(uplink).collect::<Result<_, _>>()?,
            unknown: self.unknown.as_ref().map_or(Unknown::Pass, |unknown| unknown.0),
            ignores_dscp: self.ignore_dscp,
            limits: Limits {
                packets: self.limit.0 as usize,
                connections: self.connections.0 as usize,
            },
            warnings,
        })
    }

    fn check_auto(&self, source: &Source, network: &Network) -> Result<Vec<usize>, ConfigError> {
        source.check_count("nodes in `auto`", AUTO_LIMIT, self.auto.iter().map(Spanned::span))?;
        let (nodes, mut found) = (&network.nodes, Vec::new());
        let is_within = |inner, outer| ancestors(nodes, Some(inner)).any(|node| node == outer);
        for name in &self.auto {
            let refuse = |cause| source.error_at(name.span(), cause);
            let node = network.find("", &plain_text(name.get_ref())).map_err(refuse)?.ok_or_else(
                || {
                    let hint = did_you_mean(name.get_ref(), nodes.iter().map(|node| &*node.name));
                    refuse(format!("there is no node `{name}`{hint}"))
                },
            )?;
            if nodes[node].rates.download == Rate::MAX {
                return Err(refuse(format!(
                    "`{name}` is virtual, and `auto` needs its highest rates"
                )));
            } else if let Some(&other) =
                found.iter().find(|&&it| is_within(it, node) || is_within(node, it))
            {
                let other = &nodes[other].name;
                return Err(refuse(format!(
                    "`{other}` on the same path is `auto` already, and their queues cannot be told apart"
                )));
            }
            found.push(node);
        }
        Ok(found)
    }
}

impl Subscribers {
    /// A line for each part that a reload with `new` changes.
    pub fn changes(&self, new: &Self) -> Vec<String> {
        let mut lines = Vec::new();
        lines.extend(count_changes("nodes", self.node_settings(), new.node_settings()));
        lines.extend(count_changes("circuits", self.circuit_settings(), new.circuit_settings()));
        for (key, differs) in [
            ("uplinks", self.uplinks != new.uplinks),
            ("unknown", self.unknown != new.unknown),
            ("ignore_dscp", self.ignores_dscp != new.ignores_dscp),
        ] {
            lines.extend(differs.then(|| format!("subscribers: {key}")));
        }
        lines
    }

    /// Which address may be a subscriber's in a packet that arrives on `port`, which has this
    /// `index`. A bridge passes a packet between two subscribers twice, once in each direction.
    pub fn lookup(&self, index: u16, port: &Port) -> Lookup {
        match port.bridge {
            _ if self.uplinks.contains(&index) => Lookup::Destination,
            Some(bridge) if self.uplinks.contains(&bridge.other) => Lookup::Source,
            _ => Lookup::Both,
        }
    }

    /// For each circuit, the position in [`Self::auto`] of the node above it, if it has one.
    pub fn auto_of_circuits(&self) -> impl Iterator<Item = Option<u16>> {
        let positions: HashMap<_, _> = self.auto.iter().copied().zip(0..).collect();
        self.circuits.iter().map(move |circuit| {
            ancestors(&self.nodes, circuit.parent).find_map(|node| positions.get(&node).copied())
        })
    }

    /// The settings that only a restart can change.
    pub fn fixed_settings(&self) -> impl PartialEq {
        (
            self.limits,
            self.auto.iter().map(|&node| self.nodes[node].name.clone()).collect::<Vec<_>>(),
        )
    }

    pub fn node_name(&self, node: Option<usize>) -> Option<&str> {
        node.map(|node| self.nodes[node].name.as_str())
    }

    fn node_settings(&self) -> impl Iterator<Item = (&str, impl PartialEq)> {
        self.nodes.iter().map(|node| (&*node.name, (self.node_name(node.parent), node.rates)))
    }

    fn circuit_settings(&self) -> impl Iterator<Item = (&str, impl PartialEq)> {
        self.circuits.iter().map(|Circuit { id, name, parent, plans, prefixes }| {
            (id.as_str(), (name, self.node_name(*parent), plans, prefixes))
        })
    }
}

/// The index `first`, and those of the nodes above that one.
fn ancestors(nodes: &[Node], first: Option<usize>) -> impl Iterator<Item = usize> {
    std::iter::successors(first, |&node| nodes[node].parent)
}

/// Says how many of the named settings were added, changed and removed, if any were.
fn count_changes<'a, T: PartialEq>(
    what: &str,
    old: impl Iterator<Item = (&'a str, T)>,
    new: impl Iterator<Item = (&'a str, T)>,
) -> Option<String> {
    let (mut old, mut added, mut changed) = (old.collect::<HashMap<_, _>>(), 0, 0);
    for (name, settings) in new {
        match old.remove(name) {
            None => added += 1,
            Some(before) => changed += usize::from(before != settings),
        }
    }
    let removed = old.len();
    (added + changed + removed > 0)
        .then(|| format!("{what}: {added} added, {changed} changed, {removed} removed"))
}

/// `text` on one line, with single spaces and without the characters that command a terminal or
/// are invisible. Subscribers choose their own names, so every name passes through here.
fn plain_text(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let words = words
        .map(|word| word.replace(super::source::is_invisible, ""))
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ")
}

/// Only the letters and digits of `text`, in lower case. Headings and keys are compared so.
fn key_of(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The rate of `mbps` Mbit/s, if that is neither negative nor too high.
fn rate_of_mbps(mbps: f64) -> Result<Rate, String> {
    let rate = Rate::from_bps((mbps * 1e6).round() as u64).limit().filter(|_| mbps >= 0.0);
    rate.ok_or_else(|| format!("{mbps} Mbit/s is not from 0 to below 1 Tbit/s"))
}

/// Refuses a limit that would let next to nothing pass.
fn check_limit(rate: Rate) -> Result<Rate, String> {
    if rate < LOWEST_RATE {
        return Err(format!("{rate} is below the lowest limit, which is {LOWEST_RATE}"));
    }
    Ok(rate)
}
