//! The `[[port]]` tables.

use std::{collections::HashMap, net::IpAddr, ops::Range, sync::Arc};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::{
    device::Device,
    framing::{self, LinkType, MinSize},
    pipelines::PipelineLoader,
    runtime::{Core, Runtime},
    source::{ConfigError, Source},
    trace,
};
use crate::{
    base::units::{Bounded, Duration, Fraction, Parsed, Rate},
    dataplane::{
        pipeline::Spec,
        queue::{CapacitySource, Emulation, Framing},
        route::is_reserved,
    },
    wire::{ethernet::Mac, ipv6},
};

/// The most ports that DPDK is built for. A VLAN needs no device, so there can be more ports.
const DEVICE_LIMIT: usize = 32;
const PORT_LIMIT: usize = 1024;
const ADDRESS_LIMIT: usize = 64;
/// AF_XDP keeps each frame within a page, of which DPDK and the kernel take 576 bytes. The rest
/// holds this much beside an Ethernet header, two tags and an FCS.
const XDP_MTU_LIMIT: u16 = 3494;

#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub name: String,
    pub device: Device,
    pub addresses: Vec<IpNet>,
    pub mac: Option<Mac>,
    pub mtu: u16,
    /// The receive queues to ask of the device.
    pub queues: Option<usize>,
    /// The index of the worker that owns the port's pipeline and loops.
    pub worker: Option<usize>,
    /// Whether each worker has a pipeline of its own for it, and they share its rate.
    pub per_worker: bool,
    /// Whether its `rate` is `auto`. Its loops then find the capacity, if it has any.
    pub is_auto: bool,
    pub ingress: Option<Ingress>,
    /// Set if the port itself must find the capacity, in either direction.
    pub hidden_link: Option<HiddenLink>,
    /// `None` for plain forwarding.
    pub egress: Option<Egress>,
    /// Whether the router starts although the device is absent.
    pub waits: bool,
    pub bridge: Option<Bridge>,
    /// For a VLAN, the port that carries it.
    pub trunk: Option<u16>,
    /// If this is the hidden port that leads to a twin, the port that the twin stands for. Such
    /// ports come after all that the file lists.
    pub twin_of: Option<u16>,
}

/// A port's part in a bridge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bridge {
    /// The port by which its frames leave.
    pub other: u16,
    /// Whether each of the two takes its link down while the other has lost its own.
    pub propagates_link: bool,
}

/// What frames pass through before they leave a port: a pipeline, a shaper, and perhaps an
/// emulated link.
#[derive(Clone, Debug)]
pub(crate) struct Egress {
    pub pipeline: Arc<Spec>,
    pub capacity: CapacitySource,
    /// What the port's shapers count for each frame.
    pub framing: Framing,
    pub emulation: Option<Emulation>,
}

/// What frames pass through when they arrive on a port, before they are routed.
#[derive(Clone, Debug)]
pub(crate) struct Ingress {
    pub pipeline: Arc<Spec>,
    pub rate: Rate,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct HiddenLink {
    /// Which directions have the rate `auto`.
    pub follows_outbound: bool,
    pub follows_inbound: bool,
    /// The hosts that may be pinged.
    pub reflectors: Vec<IpAddr>,
    /// Replaces the measured jitter.
    pub jitter: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct IngressTable {
    pub rate: Spanned<Parsed<RateKey>>,
    pub pipeline: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    name: Spanned<String>,
    device: Spanned<Device>,
    #[serde(default)]
    addresses: Vec<Spanned<Parsed<Prefix>>>,
    mac: Option<Mac>,
    #[serde(default = "Bounded::of::<1500>")]
    mtu: Bounded<576, 9000>,
    queues: Option<Bounded<1, 64>>,
    worker: Option<Spanned<Core>>,
    per_worker: Option<Spanned<bool>>,
    #[serde(default)]
    wait: bool,
    pub twin: Option<Spanned<String>>,
    pub pipeline: Option<Spanned<String>>,
    pub ingress: Option<IngressTable>,
    #[serde(default)]
    pub probe: Vec<Spanned<IpAddr>>,
    pub jitter: Option<Spanned<Duration>>,
    rate: Option<Spanned<Parsed<RateKey>>>,
    trace: Option<Spanned<String>>,
    trace_unit: Option<Spanned<Parsed<trace::Unit>>>,
    framing: Option<LinkType>,
    overhead: Option<Spanned<i64>>,
    min_size: Option<MinSize>,
    delay: Option<Duration>,
    loss: Option<Fraction>,
    #[serde(default = "Bounded::of::<16384>")]
    delay_limit: Bounded<1, { 1 << 20 }>,
}

#[derive(Clone, Copy)]
pub(super) enum RateKey {
    Auto,
    Fixed(Rate),
}

impl std::str::FromStr for RateKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("auto") {
            Ok(Self::Auto)
        } else {
            text.parse().map(Self::Fixed)
        }
    }
}

/// An address with a prefix length.
#[derive(Clone, Copy)]
pub(super) struct Prefix(pub IpNet);

impl std::str::FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim().parse().map(Self).map_err(|_| {
            format!("`{text}` is not an address with a prefix length, such as 198.18.0.1/24")
        })
    }
}

/// The index of the port called `name`, or a message that lists the ports.
pub(crate) fn index(ports: &[Port], name: &str) -> Result<usize, String> {
    ports.iter().position(|port| port.name == name).ok_or_else(|| {
        let names: Vec<_> = ports.iter().map(|port| &*port.name).collect();
        format!("there is no port `{name}`; the ports are {}", names.join(", "))
    })
}

pub(super) fn check(
    source: &Source,
    tables: &[Spanned<Table>],
    runtime: &Runtime,
    pipelines: &mut PipelineLoader,
) -> Result<Vec<Port>, ConfigError> {
    if tables.is_empty() {
        return Err(source.error("a config needs at least one [[port]]"));
    }
    source.check_count("ports", PORT_LIMIT, tables.iter().map(Spanned::span))?;
    let (mut names, mut devices, mut subnets) = (HashMap::new(), HashMap::new(), Vec::new());
    let mut ports = Vec::new();
    for table in tables.iter().map(Spanned::get_ref) {
        let Table { name, device, .. } = table;
        source.check_name(name)?;
        if let Some(first) = names.insert(name.get_ref(), name.span()) {
            return Err(source.repeated(format_args!("port `{name}`"), first, name.span()));
        }
        if let Some(first) = devices.insert(device.get_ref().identity(), device.span()) {
            return Err(source.repeated(format_args!("device `{device}`"), first, device.span()));
        }
        let egress = table.check_egress(source, pipelines)?;
        ports.push(Port {
            name: name.to_string(),
            device: device.get_ref().clone(),
            addresses: table.check_addresses(source, &mut subnets)?,
            mac: table.mac,
            mtu: table.mtu.0 as u16,
            queues: table.queues.map(|queues| queues.0 as usize),
            worker: table.check_worker(source, runtime)?,
            is_auto: table
                .rate
                .as_ref()
                .is_some_and(|rate| matches!(rate.get_ref().0, RateKey::Auto)),
            ingress: None,
            hidden_link: None,
            per_worker: table.check_per_worker(source, egress.as_ref())?,
            egress,
            waits: table.check_wait(source)?,
            bridge: None,
            trunk: table.check_trunk(source, &ports)?,
            twin_of: None,
        });
    }
    Ok(ports)
}

/// Call it once the twins are among the `ports`, since each has a device too.
pub(super) fn check_device_count(source: &Source, ports: &[Port]) -> Result<(), ConfigError> {
    if ports.iter().filter(|port| port.trunk.is_none()).count() > DEVICE_LIMIT {
        return Err(source
            .error(format!("at most {DEVICE_LIMIT} ports and twins with a device are allowed")));
    }
    Ok(())
}

/// All ports share one pool of buffers, and AF_XDP takes no buffers that hold jumbo frames. So if
/// any port has such an MTU, the `af_xdp` ports run on `af_packet`.
pub(super) fn avoid_xdp_with_jumbo_frames(ports: &mut [Port]) {
    let Some(jumbo) = ports.iter().find(|port| port.mtu > XDP_MTU_LIMIT) else { return };
    let jumbo = jumbo.name.clone();
    for Port { name, device, .. } in ports {
        if let Device::AfXdp(interface) = device {
            log::warn!(
                port = name.as_str();
                "it runs on af_packet, since af_xdp allows no port an `mtu` above {XDP_MTU_LIMIT}, and `{jumbo}` has one"
            );
            *device = Device::AfPacket(std::mem::take(interface));
        }
    }
}

/// An address that has been checked, which no other port's may overlap.
struct Subnet<'a> {
    address: IpNet,
    port: &'a str,
    span: Range<usize>,
}

impl Table {
    /// `subnets` holds the addresses of the ports so far, and gains this port's.
    fn check_addresses<'a>(
        &'a self,
        source: &Source,
        subnets: &mut Vec<Subnet<'a>>,
    ) -> Result<Vec<IpNet>, ConfigError> {
        source.check_count(
            "addresses on a port",
            ADDRESS_LIMIT,
            self.addresses.iter().map(Spanned::span),
        )?;
        let name = self.name.get_ref();
        let check = |entry: &Spanned<Parsed<Prefix>>| {
            let (address, refuse) =
                (entry.get_ref().0.0, |cause| Err(source.error_at(entry.span(), cause)));
            if matches!(address, IpNet::V6(address) if address.addr().is_unicast_link_local()) {
                return Ok(address);
            }
            // A /31 or a /32 has no network or broadcast address (RFC 3021).
            let is_network_or_broadcast = address.addr().is_ipv4()
                && address.prefix_len() < 31
                && [address.network(), address.broadcast()].contains(&address.addr());
            if is_reserved(address.addr().into()) || is_network_or_broadcast {
                return refuse(format!("{address} is a reserved, network or broadcast address"));
            }
            if address.addr().is_ipv6() && (self.mtu.0 as usize) < ipv6::MIN_MTU {
                return refuse(format!("IPv6 needs an mtu of at least {}", ipv6::MIN_MTU));
            }
            let overlaps = |other: &IpNet| other.contains(&address) || address.contains(other);
            if let Some(Subnet { address: other, port, span }) =
                subnets.iter().find(|other| other.port != name && overlaps(&other.address))
            {
                let line = source.line_of(span.clone());
                return refuse(format!(
                    "{address} of port `{name}` overlaps {other} of port `{port}` on line {line}"
                ));
            }
            subnets.push(Subnet { address, port: name, span: entry.span() });
            Ok(address)
        };
        self.addresses.iter().map(check).collect()
    }

    /// The port that carries this one, if it is a VLAN. It must be among the `earlier` ports.
    fn check_trunk(&self, source: &Source, earlier: &[Port]) -> Result<Option<u16>, ConfigError> {
        let Device::Vlan(name, _) = self.device.get_ref() else { return Ok(None) };
        let cause = match (0..).zip(earlier).find(|(_, port)| port.name == *name) {
            None => format!("no port `{name}` comes before this VLAN"),
            Some((_, trunk)) if trunk.trunk.is_some() => {
                format!("`{name}` is a VLAN itself; for two tags write vlan:PORT:OUTER:INNER")
            }
            Some((_, trunk)) if u32::from(trunk.mtu) < self.mtu.0 => {
                format!("a VLAN's `mtu` can be at most its port's, {}", trunk.mtu)
            }
            Some(_) if self.mac.is_some() || self.queues.is_some() => {
                format!("a VLAN has the `mac` and the `queues` of `{name}`")
            }
            Some((index, _)) => return Ok(Some(index)),
        };
        Err(source.error_at(self.device.span(), cause))
    }

    fn check_wait(&self, source: &Source) -> Result<bool, ConfigError> {
        let device = self.device.get_ref();
        if self.wait && device.interface().is_none() && !matches!(device, Device::Virtio(_)) {
            let cause = "`wait` is for af_packet, af_xdp and virtio, which can be absent at first";
            return Err(source.error_at(self.device.span(), cause));
        }
        Ok(self.wait)
    }

    fn check_worker(
        &self,
        source: &Source,
        runtime: &Runtime,
    ) -> Result<Option<usize>, ConfigError> {
        let index = |worker: &Spanned<Core>| {
            let core = worker.get_ref().0 as usize;
            (runtime.workers.iter().position(|&own| own == core)).ok_or_else(|| {
                source.error_at(worker.span(), format!("core {core} is not in runtime.workers"))
            })
        };
        self.worker.as_ref().map(index).transpose()
    }

    fn check_per_worker(
        &self,
        source: &Source,
        egress: Option<&Egress>,
    ) -> Result<bool, ConfigError> {
        let Some(key) = self.per_worker.as_ref().filter(|key| *key.get_ref()) else {
            return Ok(false);
        };
        let is_auto =
            self.rate.as_ref().is_some_and(|rate| matches!(rate.get_ref().0, RateKey::Auto));
        let cause = match egress {
            _ if is_auto || self.ingress.is_some() => {
                "`per_worker` goes with neither `auto` nor `ingress`, which need one worker to see all traffic"
            }
            _ if matches!(self.device.get_ref(), Device::Vlan(..)) => {
                "a VLAN cannot be `per_worker`; give it a `worker`"
            }
            None => {
                "`per_worker` needs a `rate`, a `trace` or a `pipeline`; a plain port has no queue to spread"
            }
            Some(egress) if egress.emulation.is_some() => {
                "`per_worker` goes with neither `delay` nor `loss`"
            }
            Some(egress) if egress.pipeline.steering.is_some() => {
                "`per_worker` needs a pipeline without [steering], such as fq-codel, since a connection's \
                 data and ACKs may reach different workers"
            }
            Some(_) => return Ok(true),
        };
        Err(source.error_at(key.span(), cause))
    }

    pub(super) fn check_framing(&self, source: &Source) -> Result<Framing, ConfigError> {
        framing::check(source, self.framing, self.overhead.as_ref(), self.min_size)
    }

    fn check_egress(
        &self,
        source: &Source,
        pipelines: &mut PipelineLoader,
    ) -> Result<Option<Egress>, ConfigError> {
        if let (Some(unit), None) = (&self.trace_unit, &self.trace) {
            return Err(source.error_at(unit.span(), "`trace_unit` needs a `trace`"));
        }
        let capacity = match (&self.rate, &self.trace) {
            (Some(_), Some(trace)) => {
                return Err(
                    source.error_at(trace.span(), "give a port `rate` or `trace`, not both")
                );
            }
            (Some(key), None) => match key.get_ref().0 {
                RateKey::Fixed(rate) => Some(CapacitySource::Fixed(check_rate(
                    source,
                    &Spanned::new(key.span(), rate),
                )?)),
                RateKey::Auto => None,
            },
            (None, Some(name)) => {
                let unit = self.trace_unit.as_ref().map(|unit| unit.get_ref().0);
                Some(CapacitySource::Trace(
                    trace::parse_in(&source.read_named(name)?, unit)?.into(),
                ))
            }
            (None, None) => None,
        };
        let framing = self.check_framing(source)?;
        let emulation = (self.delay.is_some() || self.loss.is_some()).then(|| Emulation {
            delay: self.delay.unwrap_or_default(),
            loss: self.loss.unwrap_or_default(),
            limit: self.delay_limit.0 as usize,
        });
        if self.pipeline.is_none() && capacity.is_none() && emulation.is_none() {
            return Ok(None);
        }
        Ok(Some(Egress {
            pipeline: pipelines.get(self.pipeline.as_ref(), "fifo")?,
            capacity: capacity.unwrap_or(CapacitySource::Fixed(Rate::MAX)),
            framing,
            emulation,
        }))
    }
}

pub(super) fn check_rate(source: &Source, rate: &Spanned<Rate>) -> Result<Rate, ConfigError> {
    Some(*rate.get_ref()).filter(|&rate| rate != Rate::ZERO).ok_or_else(|| {
        source.error_at(
            rate.span(),
            "a rate of zero would send nothing; leave the key out for no limit",
        )
    })
}
