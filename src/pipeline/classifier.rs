//! Which packets a class takes.

use std::{net::IpAddr, ops::RangeInclusive, str::FromStr};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::{Origin, Receivers};
use crate::{
    units::{Bounded, Parsed, deserialize_from_str},
    wire::{
        field,
        flow::Flow,
        ip::{self, Ecn},
    },
};

/// A class's `match` table. A packet must meet every key that is given, by any of its values.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Match {
    ecn: Vec<Ecn>,
    dscp: Vec<Bounded<0, 63>>,
    protocol: Vec<Protocol>,
    /// The source or the destination port.
    port: Vec<PortRange>,
    source: Vec<Parsed<IpNet>>,
    destination: Vec<Parsed<IpNet>>,
    /// The kind of the field header.
    pub field: Vec<FieldKind>,
    /// The loop that delivered the packet.
    #[serde(rename = "loop")]
    pub loops: Vec<Spanned<String>>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[repr(u8)]
pub(crate) enum FieldKind {
    Rate = field::RATE,
    Cost = field::COST,
}

#[derive(Clone, Copy, Debug)]
struct Protocol(u8);

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(match text.to_lowercase().as_str() {
            "icmp" => ip::ICMP,
            "tcp" => ip::TCP,
            "udp" => ip::UDP,
            "icmpv6" => ip::ICMPV6,
            number => number.parse().map_err(|_| {
                format!("`{text}` is not tcp, udp, icmp, icmpv6 or a protocol number up to 255")
            })?,
        }))
    }
}

deserialize_from_str!(Protocol);

#[derive(Clone, Debug)]
struct PortRange(RangeInclusive<u16>);

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first..=last)),
            (Ok(_), Ok(_)) => Err(format!("the range `{text}` starts above its end")),
            _ => Err(format!("`{text}` is not a port or a range such as \"5000-5100\"")),
        }
    }
}

deserialize_from_str!(PortRange);

/// A [`Match`], prepared for the datapath.
pub(super) struct Rule {
    /// Whether each value of the traffic class meets both `ecn` and `dscp`.
    traffic_classes: [bool; 256],
    /// The other keys, if any is given.
    others: Option<(Match, Vec<Origin>)>,
}

/// A key that is not given takes every packet.
#[inline]
fn allows<T>(values: &[T], test: impl Fn(&T) -> bool) -> bool {
    values.is_empty() || values.iter().any(test)
}

impl Rule {
    pub fn new(keys: &Match, receivers: &Receivers) -> Self {
        let traffic_classes = std::array::from_fn(|bits| {
            allows(&keys.ecn, |&ecn| ecn == Ecn::of(bits as u8))
                && allows(&keys.dscp, |dscp| dscp.0 as usize == bits >> 2)
        });
        let origins = keys.loops.iter().filter_map(|name| receivers.origin(name.get_ref()));
        let Match { ecn: _, dscp: _, protocol, port, source, destination, field, loops } = keys;
        let others = protocol.len()
            + port.len()
            + source.len()
            + destination.len()
            + field.len()
            + loops.len();
        Self { traffic_classes, others: (others > 0).then(|| (keys.clone(), origins.collect())) }
    }

    #[inline]
    pub fn matches(&self, flow: &Flow, origin: Origin) -> bool {
        let within = |prefixes: &[Parsed<IpNet>], address: IpAddr| {
            allows(prefixes, |prefix| prefix.0.contains(&address))
        };
        let has_port =
            |range: &PortRange| flow.ports.iter().flatten().any(|port| range.0.contains(port));
        self.traffic_classes[usize::from(flow.traffic_class)]
            && self.others.as_ref().is_none_or(|(keys, origins)| {
                allows(&keys.protocol, |protocol| protocol.0 == flow.protocol)
                    && allows(&keys.port, has_port)
                    && within(&keys.source, flow.source)
                    && within(&keys.destination, flow.destination)
                    && allows(&keys.field, |&kind| Some(kind as u8) == flow.field)
                    && allows(origins, |&allowed| allowed == origin)
            })
    }
}
