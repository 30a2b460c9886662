//! The `[[loop]]` tables.

use std::{collections::HashMap, fmt::Display, net::IpAddr, ops::Range, sync::Arc};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::{
    loop_names::LoopNames,
    pipelines::PipelineLoader,
    ports::{Port, check_rate},
    secrets::without_hex,
    source::{ConfigError, Source},
};
use crate::{
    base::units::{Bounded, Duration, Rate},
    congestion::lgcc,
    dataplane::{
        loops::{self, Encapsulation, Key, Sharing, Versions, Weighting},
        pipeline::Spec,
        route::{NextHop, Route, Target, address_for, is_reserved},
    },
    wire::{
        ipv6,
        lgcc::{DEFAULT_UDP_PORT, Version},
    },
};

const LOOP_LIMIT: usize = 16_384;
/// What a loop has without the key `max_rate`.
const DEFAULT_MAX_RATE: Rate = Rate::from_bps(10_000_000_000);

/// This router's end of a loop: a sender towards the peer, and a receiver for what the peer sends.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub name: String,
    pub encapsulation: Encapsulation,
    /// `None` if the peer connects first, and its address is learned from its messages.
    pub peer: Option<IpAddr>,
    /// The port through which the peer is reached.
    pub port: u16,
    /// The largest packet that the loop can carry, without its own headers.
    pub mtu: u16,
    pub pipeline: Arc<Spec>,
    pub settings: loops::Settings,
    pub checks: SourceChecks,
}

/// Which packets are dropped for their source address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SourceChecks {
    /// Those from behind the loop that arrive outside it.
    pub refuses_bare: bool,
    /// Those out of the loop that are from somewhere else.
    pub refuses_spoofed: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    name: Spanned<String>,
    peer: Option<Spanned<IpAddr>>,
    local: Option<Spanned<IpAddr>>,
    /// Any value is taken, since an error about its type would quote it.
    key: Option<toml::Value>,
    key_file: Option<Spanned<String>>,
    protocol: Option<Bounded<1, 2>>,
    #[serde(default)]
    allow_bare: bool,
    #[serde(default)]
    allow_any_source: bool,
    repair: Option<bool>,
    mtu: Option<Bounded<576, 9000>>,
    #[serde(default = "Bounded::of::<1>")]
    id: Bounded<0, 65535>,
    #[serde(default = "Bounded::of::<{ DEFAULT_UDP_PORT as u32 }>")]
    udp_port: Bounded<1, 65535>,
    pipeline: Option<Spanned<String>>,
    #[serde(default)]
    weight: Weighting,
    #[serde(default)]
    sharing: Sharing,
    drain: Option<bool>,
    max_rate: Option<Spanned<Rate>>,
    jitter: Option<Duration>,
    #[serde(default)]
    lgcc: lgcc::Settings,
}

/// Checks the loops' names. Pipelines and routes refer to them, so this comes before the rest.
pub(super) fn check_names<'a>(
    source: &Source,
    tables: &'a [Table],
) -> Result<LoopNames<'a>, ConfigError> {
    source.check_count("loops", LOOP_LIMIT, tables.iter().map(|table| table.name.span()))?;
    LoopNames::new(source, &tables.iter().map(|table| &table.name).collect::<Vec<_>>())
}

pub(super) fn check(
    source: &Source,
    tables: &[Table],
    ports: &[Port],
    routes: &[Route],
    pipelines: &mut PipelineLoader,
) -> Result<Vec<Loop>, ConfigError> {
    let (mut identities, mut loops) = (HashMap::new(), Vec::<Loop>::new());
    for (index, table) in (0..).zip(tables) {
        let loop_config = table.check(source, ports, routes, pipelines)?;
        let Encapsulation { udp_port, id, .. } = loop_config.encapsulation;
        if let Some(first) =
            identities.insert((loop_config.peer, udp_port, id), table.address_span())
        {
            return Err(source.repeated(
                format_args!("a loop with this peer and id {id}"),
                first,
                table.address_span(),
            ));
        }
        let carries_v6 = |route: &Route| {
            route.target == Target::One(NextHop::Loop(index)) && route.prefix.addr().is_ipv6()
        };
        if usize::from(loop_config.mtu) < ipv6::MIN_MTU && routes.iter().any(carries_v6) {
            let cause = format!(
                "it leaves {} bytes for packets, and IPv6 needs {}",
                loop_config.mtu,
                ipv6::MIN_MTU
            );
            return Err(table.refuse(source, cause));
        }
        if (table.weight == Weighting::Cost) != (tables[0].weight == Weighting::Cost) {
            return Err(table
                .refuse(source, "either all loops of a router have weight = \"cost\", or none"));
        }
        loops.push(loop_config);
    }
    Ok(loops)
}

impl Table {
    /// Where errors about the loop's addresses point.
    fn address_span(&self) -> Range<usize> {
        self.peer.as_ref().or(self.local.as_ref()).map_or(self.name.span(), Spanned::span)
    }

    fn refuse(&self, source: &Source, cause: impl Display) -> ConfigError {
        source.error_at(self.address_span(), format!("loop `{}`: {cause}", self.name))
    }

    fn check(
        &self,
        source: &Source,
        ports: &[Port],
        routes: &[Route],
        pipelines: &mut PipelineLoader,
    ) -> Result<Loop, ConfigError> {
        let (key, name) = (self.check_key(source)?, &self.name);
        let (port, local) = self
            .local_end(ports, routes, key.as_ref())
            .map_err(|cause| self.refuse(source, cause))?;
        let checks = SourceChecks {
            refuses_bare: key.is_some() && !self.allow_bare,
            refuses_spoofed: key.is_some() && !self.allow_any_source,
        };
        let versions = match self.protocol.map(|version| version.0) {
            None => Versions::ALL,
            Some(1) => Versions::only(Version::One),
            Some(_) => Versions::only(Version::Two),
        };
        let (udp_port, id) = (self.udp_port.0 as u16, self.id.0 as u16);
        let encapsulation = Encapsulation { local, udp_port, id, key, versions };
        let Port { mtu, is_auto, .. } = &ports[usize::from(port)];
        (self.lgcc.validate())
            .map_err(|cause| source.error_at(name.span(), format!("loop `{name}`: {cause}")))?;
        let max_rate = self.max_rate.as_ref().map(|rate| check_rate(source, rate)).transpose()?;
        Ok(Loop {
            name: name.to_string(),
            peer: self.peer.as_ref().map(|peer| *peer.get_ref()),
            port,
            mtu: self.mtu.map_or(*mtu, |path| (path.0 as u16).min(*mtu))
                - encapsulation.overhead() as u16,
            encapsulation,
            pipeline: pipelines.get(self.pipeline.as_ref(), "edge")?,
            settings: loops::Settings {
                controller: self.lgcc,
                max_rate: max_rate.unwrap_or(DEFAULT_MAX_RATE),
                is_auto: *is_auto,
                jitter: self.jitter,
                drains: self.drain.unwrap_or(true),
                repairs: self.repair.unwrap_or(true),
                sharing: self.sharing,
                weighting: self.weight,
            },
            checks,
        })
    }

    /// Errors point at the loop's name, so that none quotes the secret.
    fn check_key(&self, source: &Source) -> Result<Option<Key>, ConfigError> {
        let refuse = |cause: String| {
            source.error_at(self.name.span(), format!("loop `{}`: {cause}", self.name))
        };
        let secret = match (&self.key, &self.key_file) {
            (None, None) => return Ok(None),
            (Some(toml::Value::String(key)), None) => key.clone(),
            (Some(_), None) => return Err(refuse("write the `key` in quotation marks".into())),
            (None, Some(name)) => {
                let error = |error: ConfigError| {
                    refuse(format!("`key_file`: {}", without_hex(error.cause())))
                };
                source.read_named(name).map_err(error)?.text
            }
            (Some(_), Some(_)) => return Err(refuse("give `key` or `key_file`, not both".into())),
        };
        Key::new(secret.trim().as_bytes()).map(Some).ok_or_else(|| {
            refuse(format!(
                "a key needs at least {} characters; `openssl rand -hex 32` makes one",
                Key::MIN_LEN
            ))
        })
    }

    /// The port and the address from which the loop's messages leave.
    fn local_end(
        &self,
        ports: &[Port],
        routes: &[Route],
        key: Option<&Key>,
    ) -> Result<(u16, IpAddr), String> {
        let [peer, local] = [&self.peer, &self.local]
            .map(|address| address.as_ref().map(|address| *address.get_ref()));
        let port_of = |local: IpAddr| {
            let has_it = |port: &Port| port.addresses.iter().any(|own| own.addr() == local);
            let port = ports.iter().position(has_it).filter(|_| !is_reserved(local.into()));
            port.map(|port| port as u16)
                .ok_or(format!("`local` must be a port's address, and {local} is not"))
        };
        let Some(peer) = peer else {
            let local = local.ok_or("give `peer`, or else `local` for a peer that dials in")?;
            let cause = "learning a peer's address needs a `key`, or anyone could take its traffic";
            return if key.is_some() { Ok((port_of(local)?, local)) } else { Err(cause.into()) };
        };
        let port = port_towards(peer, ports, routes)
            .map_err(|cause| format!("the peer {peer} {cause}"))?;
        let Port { addresses, name, .. } = &ports[usize::from(port)];
        let local = local
            .map(|local| port_of(local).map(|_| local))
            .transpose()?
            .or(address_for(addresses, peer));
        let local = local.filter(|local| local.is_ipv4() == peer.is_ipv4());
        Ok((port, local.ok_or(format!("port `{name}` has no address to reach {peer} from"))?))
    }
}

/// The port by which the longest matching prefix leads to `peer`.
fn port_towards(peer: IpAddr, ports: &[Port], routes: &[Route]) -> Result<u16, &'static str> {
    let subnets = || {
        (0..)
            .zip(ports)
            .flat_map(|(index, port)| port.addresses.iter().map(move |own| (*own, index)))
    };
    // A /31 or a /32 has no broadcast address (RFC 3021).
    let is_not_a_host = |own: IpNet| {
        own.addr() == peer || (peer.is_ipv4() && own.prefix_len() < 31 && own.broadcast() == peer)
    };
    if is_reserved(peer.into()) || subnets().any(|(own, _)| is_not_a_host(own)) {
        return Err("is a reserved address or one of this router's own");
    }
    let routed = routes.iter().map(|route| match (route.target.gateways(), &route.target) {
        ([first, others @ ..], _) if others.iter().any(|other| other.port != first.port) => (
            route.prefix,
            Err("has gateways on several ports, and a loop is paced for one; add a route to it"),
        ),
        ([gateway, ..], _) => (route.prefix, Ok(gateway.port)),
        (_, &Target::One(NextHop::OnLink { port })) => (route.prefix, Ok(port)),
        (_, Target::One(NextHop::Loop(_))) => {
            (route.prefix, Err("is itself routed into a loop; add a route to it with `via`"))
        }
        _ => (route.prefix, Err("has a route that drops its packets")),
    });
    let matches = subnets()
        .map(|(own, port)| (own, Ok(port)))
        .chain(routed)
        .filter(|(prefix, _)| prefix.contains(&peer));
    matches
        .max_by_key(|(prefix, _)| prefix.prefix_len())
        .map_or(Err("has no route"), |(_, port)| port)
}
