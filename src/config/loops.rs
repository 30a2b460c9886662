//! The `[[loop]]` tables.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::{
    ConfigError, Port, Source, pipelines::Library, ports::check_rate, source::did_you_mean,
};
use crate::{
    chain::{self, Tunnel},
    control::lgcc,
    pipeline::Spec,
    route::{Route, Target, address_for, is_reserved},
    units::{Bounded, Duration, Rate, Weight},
    wire::{ipv6, lgcc::DEFAULT_UDP_PORT},
};

const LOOP_LIMIT: usize = 16_384;
const DEFAULT_MAX_RATE: Rate = Rate::from_bps(10_000_000_000);
const DEFAULT_JITTER: Duration = Duration::from_millis(4);

/// A sender towards a peer, and a receiver for what that peer sends.
#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub name: String,
    pub tunnel: Tunnel,
    /// The port through which the peer is reached.
    pub port: u16,
    /// The largest inner packet.
    pub mtu: u16,
    pub pipeline: Arc<Spec>,
    pub sender: chain::Settings,
    /// The receiver's weight among those that feed the same exit.
    pub weight: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    name: Spanned<String>,
    peer: Spanned<IpAddr>,
    #[serde(default = "Bounded::of::<1>")]
    id: Bounded<0, 65535>,
    #[serde(default = "Bounded::of::<{ DEFAULT_UDP_PORT as u32 }>")]
    udp_port: Bounded<1, 65535>,
    pipeline: Option<Spanned<String>>,
    #[serde(default)]
    weight: Weight,
    max_rate: Option<Spanned<Rate>>,
    jitter: Option<Duration>,
    #[serde(default)]
    lgcc: lgcc::Settings,
}

/// The index of each loop, by its name.
pub(super) struct Names<'a>(HashMap<&'a str, u16>);

impl Names<'_> {
    /// Looks up `name`, which stands in `source`.
    pub fn index(&self, source: &Source, name: &Spanned<String>) -> Result<u16, ConfigError> {
        self.0.get(name.get_ref().as_str()).copied().ok_or_else(|| {
            let suggestion = did_you_mean(name.get_ref(), self.0.keys().copied());
            source.error_at(name.span(), format!("no [[loop]] is called `{name}`{suggestion}"))
        })
    }
}

pub(super) fn names<'a>(source: &Source, tables: &'a [Table]) -> Result<Names<'a>, ConfigError> {
    source.check_count("loops", LOOP_LIMIT, tables.iter().map(|table| table.name.span()))?;
    let mut names = HashMap::new();
    for (index, Table { name, .. }) in (0..).zip(tables) {
        source.check_name(name)?;
        if let Some(first) = names.insert(name.get_ref().as_str(), index) {
            let first = tables[usize::from(first)].name.span();
            return Err(source.repeated(format_args!("loop `{name}`"), first, name.span()));
        }
    }
    Ok(Names(names))
}

pub(super) fn check(
    source: &Source,
    tables: &[Table],
    ports: &[Port],
    routes: &[Route],
    pipelines: &mut Library,
) -> Result<Vec<Loop>, ConfigError> {
    let mut identities = HashMap::new();
    let check = |(index, table): (u16, &Table)| {
        let (name, peer) = (&table.name, *table.peer.get_ref());
        let refuse =
            |cause: String| source.error_at(table.peer.span(), format!("loop `{name}`: {cause}"));
        let port = port_towards(peer, ports, routes)
            .map_err(|cause| refuse(format!("the peer {peer} {cause}")))?;
        let Port { addresses, mtu, name: port_name, .. } = &ports[usize::from(port)];
        let local = address_for(addresses, peer).ok_or_else(|| {
            refuse(format!("port `{port_name}` has no address to reach {peer} from"))
        })?;
        let tunnel =
            Tunnel { local, peer, udp_port: table.udp_port.0 as u16, id: table.id.0 as u16 };
        if let Some(first) =
            identities.insert((peer, tunnel.udp_port, tunnel.id), table.peer.span())
        {
            let what = format_args!("a loop with peer {peer} and id {}", tunnel.id);
            return Err(source.repeated(what, first, table.peer.span()));
        }

        let mtu = mtu - tunnel.overhead() as u16;
        let carries_v6 =
            |route: &Route| route.target == Target::Loop(index) && route.prefix.addr().is_ipv6();
        if usize::from(mtu) < ipv6::MIN_MTU && routes.iter().any(carries_v6) {
            return Err(refuse(format!(
                "its MTU of {mtu} is too small for IPv6; raise the mtu of `{port_name}`"
            )));
        }
        (table.lgcc.validate())
            .map_err(|cause| source.error_at(name.span(), format!("loop `{name}`: {cause}")))?;
        let max_rate = table.max_rate.as_ref().map(|rate| check_rate(source, rate)).transpose()?;
        Ok(Loop {
            name: name.to_string(),
            tunnel,
            port,
            mtu,
            pipeline: pipelines.get(table.pipeline.as_ref(), "fq-codel")?,
            sender: chain::Settings {
                controller: table.lgcc,
                max_rate: max_rate.unwrap_or(DEFAULT_MAX_RATE),
                jitter: table.jitter.unwrap_or(DEFAULT_JITTER),
            },
            weight: table.weight.0,
        })
    };
    (0..).zip(tables).map(check).collect()
}

/// The port by which the longest matching prefix leads to `peer`.
fn port_towards(peer: IpAddr, ports: &[Port], routes: &[Route]) -> Result<u16, &'static str> {
    let subnets = || {
        (0..)
            .zip(ports)
            .flat_map(|(index, port)| port.addresses.iter().map(move |own| (*own, index)))
    };
    let is_not_a_host = |own: IpNet| {
        own.addr() == peer || (peer.is_ipv4() && own.prefix_len() < 31 && own.broadcast() == peer)
    };
    if is_reserved(peer.into()) || subnets().any(|(own, _)| is_not_a_host(own)) {
        return Err("is a reserved address or one of this router's own");
    }
    let routed = routes.iter().map(|route| match route.target {
        Target::Gateway(gateway) => (route.prefix, Ok(gateway.port)),
        Target::Loop(_) => {
            (route.prefix, Err("is itself routed into a loop; add a route to it with `via`"))
        }
    });
    let matches = subnets()
        .map(|(own, port)| (own, Ok(port)))
        .chain(routed)
        .filter(|(prefix, _)| prefix.contains(&peer));
    matches
        .max_by_key(|(prefix, _)| prefix.prefix_len())
        .map_or(Err("has no route"), |(_, port)| port)
}
