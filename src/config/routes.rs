//! The `[[route]]` and `[[neighbor]]` tables.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use serde::Deserialize;
use toml::Spanned;

use super::{
    ConfigError, Port, Source,
    loops::Names,
    ports::{self, Prefix},
};
use crate::{
    route::{Neighbor, Route, Target, is_reserved},
    units::Parsed,
    wire::ethernet::Mac,
};

const ROUTE_LIMIT: usize = 2_000_000;
const GATEWAY_LIMIT: usize = 2048;
const NEIGHBOR_LIMIT: usize = 2048;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RouteTable {
    prefix: Spanned<Parsed<Prefix>>,
    via: Option<Spanned<IpAddr>>,
    port: Option<Spanned<String>>,
    #[serde(rename = "loop")]
    looped: Option<Spanned<String>>,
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
    tables: &[RouteTable],
    ports: &[Port],
    loops: &Names,
) -> Result<Vec<Route>, ConfigError> {
    source.check_count("routes", ROUTE_LIMIT, tables.iter().map(|table| table.prefix.span()))?;
    let (mut prefixes, mut gateways) = (HashMap::new(), HashSet::new());
    let check = |table: &RouteTable| {
        let (prefix, span) = (table.prefix.get_ref().0.0, table.prefix.span());
        let refuse = |cause| Err(source.error_at(table.prefix.span(), cause));
        if prefix != prefix.trunc() {
            return refuse(format!("{prefix} has host bits set; did you mean {}?", prefix.trunc()));
        }
        if is_reserved(prefix) {
            return refuse(format!("{prefix} is reserved, and is never forwarded"));
        }
        if let Some(port) =
            ports.iter().find(|port| port.addresses.iter().any(|own| own.trunc() == prefix))
        {
            return refuse(format!(
                "{prefix} is the subnet of port `{}`, and needs no route",
                port.name
            ));
        }
        if let Some(first) = prefixes.insert(prefix, span.clone()) {
            return Err(source.repeated(format_args!("a route for {prefix}"), first, span));
        }
        let target = match (&table.via, &table.port, &table.looped) {
            (Some(via), _, None) if via.get_ref().is_ipv4() != prefix.addr().is_ipv4() => {
                return refuse(format!(
                    "{prefix} and its gateway {via} are of different IP versions"
                ));
            }
            (Some(via), port, None) => {
                let gateway = locate(source, via, port.as_ref(), ports)?;
                if gateways.insert(gateway) && gateways.len() > GATEWAY_LIMIT {
                    return refuse(format!("at most {GATEWAY_LIMIT} gateways are allowed"));
                }
                Target::Gateway(gateway)
            }
            (None, None, Some(name)) => Target::Loop(loops.index(source, name)?),
            _ => {
                return refuse("a route needs either `via` (a gateway's address) or `loop`".into());
            }
        };
        Ok(Route { prefix, target })
    };
    tables.iter().map(check).collect()
}

pub(super) fn check_neighbors(
    source: &Source,
    tables: &[NeighborTable],
    ports: &[Port],
) -> Result<Vec<(Neighbor, Mac)>, ConfigError> {
    source.check_count(
        "neighbors",
        NEIGHBOR_LIMIT,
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

/// Finds the port on whose link `address` is. A link-local address needs `port` for that.
fn locate(
    source: &Source,
    address: &Spanned<IpAddr>,
    port: Option<&Spanned<String>>,
    ports: &[Port],
) -> Result<Neighbor, ConfigError> {
    let refuse = |cause: &str| Err(source.error_at(address.span(), format!("{address} {cause}")));
    let named = |name: &Spanned<String>| {
        ports::index(ports, name.get_ref()).map_err(|cause| source.error_at(name.span(), cause))
    };
    let (address, named) = (*address.get_ref(), port.map(named).transpose()?);
    if ports.iter().flat_map(|port| &port.addresses).any(|own| own.addr() == address) {
        return refuse("is this router's own address");
    }
    let by_subnet =
        ports.iter().position(|port| port.addresses.iter().any(|own| own.contains(&address)));
    let port = match (address, named, by_subnet) {
        (IpAddr::V6(address), named, _) if address.is_unicast_link_local() => match named {
            Some(port) => port,
            None => return refuse("is link-local; add `port` to say on which link"),
        },
        (_, named, Some(port)) if named.is_none_or(|named| named == port) => port,
        (_, Some(_), _) => return refuse("is not in a subnet of that port"),
        _ => return refuse("is not in any port's subnet"),
    };
    Ok(Neighbor { port: port as u16, address })
}
