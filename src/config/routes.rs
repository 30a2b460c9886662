//! The `[[route]]` and `[[neighbor]]` tables.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    ops::Range,
};

use ipnet::IpNet;
use serde::{Deserialize, de};
use toml::Spanned;

use super::{
    loop_names::LoopNames,
    ports::{self, Port, Prefix},
    source::{ConfigError, Source},
};
use crate::{
    base::units::Parsed,
    dataplane::route::{
        Discard, GATEWAY_LIMIT, Neighbor, NextHop, PATH_LIMIT, ROUTE_LIMIT, Route, STATIC_LIMIT,
        TABLE_MEBIBYTES, Target, fits_in_memory, is_reserved,
    },
    wire::ethernet::Mac,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RouteTable {
    prefix: Option<Spanned<Parsed<Prefix>>>,
    prefix_file: Option<Spanned<String>>,
    via: Option<Spanned<Gateways>>,
    port: Option<Spanned<String>>,
    #[serde(rename = "loop")]
    loop_name: Option<Spanned<String>>,
    #[serde(rename = "type")]
    discard: Option<Discard>,
}

/// One address, or a list of them.
struct Gateways(Vec<IpAddr>);

impl<'de> Deserialize<'de> for Gateways {
    fn deserialize<D: de::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(from)? {
            toml::Value::Array(list) => list,
            one => vec![one],
        }
        .into_iter()
        .map(|value| {
            value.try_into().map_err(|error: toml::de::Error| de::Error::custom(error.message()))
        })
        .collect::<Result<_, _>>()
        .map(Self)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NeighborTable {
    address: Spanned<IpAddr>,
    port: Option<Spanned<String>>,
    mac: Mac,
}

pub(super) fn check_routes(
    source: &Source,
    tables: &[Spanned<RouteTable>],
    ports: &[Port],
    loops: &LoopNames,
) -> Result<Vec<Route>, ConfigError> {
    let subnets =
        ports.iter().flat_map(|port| port.addresses.iter().map(|own| (own.trunc(), &*port.name)));
    let mut routes =
        Routes { source, subnets: subnets.collect(), offsets: HashMap::new(), list: Vec::new() };
    let mut gateways = HashSet::new();
    for (table, span) in tables.iter().map(|table| (table.get_ref(), table.span())) {
        let span = table.prefix.as_ref().map_or(span, Spanned::span);
        let refuse = |cause: String| source.error_at(span.clone(), cause);
        let target = table.target(source, &span, ports, loops)?;
        gateways.extend(target.gateways().iter().copied());
        if gateways.len() > GATEWAY_LIMIT {
            return Err(refuse(format!("at most {GATEWAY_LIMIT} gateways are allowed")));
        }
        match (&table.prefix, &table.prefix_file) {
            (Some(prefix), None) => {
                routes.add(prefix.get_ref().0.0, &target, span.start).map_err(refuse)?
            }
            (None, Some(name)) => {
                let file = source.read_named(name)?;
                for (number, line) in (1..).zip(file.text.lines()) {
                    let text = line.split('#').next().unwrap_or_default().trim();
                    if !text.is_empty() {
                        (text.parse().and_then(|Prefix(prefix)| {
                            routes.add(prefix, &target, name.span().start)
                        }))
                        .map_err(|cause| file.error_on_line(number, cause))?;
                    }
                }
            }
            _ => return Err(refuse("a route needs either `prefix` or `prefix_file`".into())),
        }
    }
    if !fits_in_memory(routes.list.iter().map(|route| route.prefix)) {
        return Err(source.error(format!(
            "the IPv6 routes would take more than {TABLE_MEBIBYTES} MiB; aggregate the longest"
        )));
    }
    Ok(routes.list)
}

/// The routes so far.
struct Routes<'a> {
    source: &'a Source,
    /// The ports' subnets, each with the name of its port.
    subnets: HashMap<IpNet, &'a str>,
    /// The byte offset in the config at which each prefix was given.
    offsets: HashMap<IpNet, usize>,
    list: Vec<Route>,
}

impl Routes<'_> {
    fn add(&mut self, prefix: IpNet, target: &Target, offset: usize) -> Result<(), String> {
        let is_other_version =
            |gateway: &&Neighbor| gateway.address.is_ipv4() != prefix.addr().is_ipv4();
        if self.list.len() == ROUTE_LIMIT {
            Err(format!("at most {ROUTE_LIMIT} routes are allowed"))
        } else if prefix != prefix.trunc() {
            Err(format!("{prefix} has host bits set; did you mean {}?", prefix.trunc()))
        } else if is_reserved(prefix) {
            Err(format!("{prefix} is reserved, and is never forwarded"))
        } else if let Some(port) = self.subnets.get(&prefix) {
            Err(format!("{prefix} is the subnet of port `{port}`, and needs no route"))
        } else if let Some(first) = self.offsets.insert(prefix, offset) {
            let (line, path) = (self.source.line_of(first..first), self.source.path.display());
            Err(format!("a route for {prefix} is already on line {line} of {path}"))
        } else if let Some(Neighbor { address, .. }) =
            target.gateways().iter().find(is_other_version)
        {
            Err(format!("{prefix} and its gateway {address} are of different IP versions"))
        } else {
            self.list.push(Route { prefix, target: target.clone() });
            Ok(())
        }
    }
}

impl RouteTable {
    fn target(
        &self,
        source: &Source,
        span: &Range<usize>,
        ports: &[Port],
        loops: &LoopNames,
    ) -> Result<Target, ConfigError> {
        let via = match (&self.via, &self.port, &self.loop_name, self.discard) {
            (Some(via), _, None, None) => via,
            (None, None, Some(name), None) => {
                return Ok(Target::One(NextHop::Loop(loops.index(source, name)?)));
            }
            (None, Some(name), None, None) => {
                return Ok(Target::One(NextHop::OnLink {
                    port: routed_port(source, name, ports)?,
                }));
            }
            (None, None, None, Some(discard)) => return Ok(Target::One(NextHop::Discard(discard))),
            _ => {
                let cause =
                    "a route needs either `via` (a gateway's address), `port`, `loop` or `type`";
                return Err(source.error_at(span.clone(), cause));
            }
        };
        let locate = |&address| {
            locate(source, &Spanned::new(via.span(), address), self.port.as_ref(), ports)
        };
        let gateways = via.get_ref().0.iter().map(locate).collect::<Result<Vec<_>, _>>()?;
        let are_distinct = gateways.iter().collect::<HashSet<_>>().len() == gateways.len();
        match gateways[..] {
            [only] => Ok(Target::One(NextHop::Gateway(only))),
            [_, ..] if are_distinct && gateways.len() <= PATH_LIMIT => {
                Ok(Target::Multipath(gateways.into()))
            }
            _ => {
                Err(source
                    .error_at(via.span(), format!("list 1 to {PATH_LIMIT} different gateways")))
            }
        }
    }
}

pub(super) fn check_neighbors(
    source: &Source,
    tables: &[NeighborTable],
    ports: &[Port],
) -> Result<Vec<(Neighbor, Mac)>, ConfigError> {
    source.check_count(
        "neighbors",
        STATIC_LIMIT,
        tables.iter().map(|table| table.address.span()),
    )?;
    let mut seen = HashMap::new();
    let check = |NeighborTable { address, port, mac }: &NeighborTable| {
        let neighbor = locate(source, address, port.as_ref(), ports)?;
        match seen.insert(neighbor, address.span()) {
            Some(first) => {
                Err(source.repeated(format_args!("neighbor {address}"), first, address.span()))
            }
            None => Ok((neighbor, *mac)),
        }
    };
    tables.iter().map(check).collect()
}

/// The index of the port called `name`, which must not be bridged.
fn routed_port(
    source: &Source,
    name: &Spanned<String>,
    ports: &[Port],
) -> Result<u16, ConfigError> {
    let refuse = |cause| source.error_at(name.span(), cause);
    let index = ports::index(ports, name.get_ref()).map_err(refuse)?;
    if ports[index].bridge.is_some() {
        return Err(refuse(format!("port `{name}` is bridged, so it has no routes or neighbors")));
    }
    Ok(index as u16)
}

/// Finds the port on whose link `address` is: the one that `port` names, or else the one that has
/// it in a subnet.
fn locate(
    source: &Source,
    address: &Spanned<IpAddr>,
    port: Option<&Spanned<String>>,
    ports: &[Port],
) -> Result<Neighbor, ConfigError> {
    let refuse = |cause: &str| Err(source.error_at(address.span(), format!("{address} {cause}")));
    let named = port.map(|name| routed_port(source, name, ports)).transpose()?;
    let address = *address.get_ref();
    if ports.iter().flat_map(|port| &port.addresses).any(|own| own.addr() == address) {
        return refuse("is this router's own address");
    }
    let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    let by_subnet =
        ports.iter().position(|port| port.addresses.iter().any(|own| own.contains(&address)));
    let port = match (named, by_subnet) {
        (Some(_), None) if !is_link_local && is_reserved(address.into()) => {
            return refuse("is reserved, and cannot be a neighbor");
        }
        (Some(port), _) => port,
        (None, _) if is_link_local => {
            return refuse("is link-local; add `port` to say on which link");
        }
        (None, Some(port)) => port as u16,
        (None, None) => {
            return refuse("is not in any port's subnet; add `port` to say on which link it is");
        }
    };
    Ok(Neighbor { port, address })
}
