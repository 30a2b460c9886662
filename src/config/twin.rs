//! A port's `twin` key. A twin is a tap that stands for the port in Linux, so that a routing daemon
//! can use it. The router reaches the tap through a hidden port, which this adds.

use toml::Spanned;

use super::{
    pipelines::PipelineLoader,
    ports::{self, Egress, Port},
    source::{ConfigError, Source},
};
use crate::{
    base::units::Rate,
    dataplane::queue::{CapacitySource, Framing},
};

/// Each frame for the kernel costs the worker a system call, so their number is limited by a
/// shaper. With this overhead in bytes for each frame, the rate allows 25,000 frames of 60 bytes
/// a second, or about 10,000 full ones.
const TWIN_RATE: Rate = Rate::from_bps(200_000_000);
const TWIN_FRAMING: Framing = Framing::ethernet(940);

/// Appends to `ports` one for each of the `tables` that asks for a twin.
pub(super) fn add_ports(
    source: &Source,
    tables: &[Spanned<ports::Table>],
    ports: &mut Vec<Port>,
    pipelines: &mut PipelineLoader,
) -> Result<(), ConfigError> {
    for (index, table) in (0..).zip(tables) {
        if let Some(tap) = &table.get_ref().twin {
            ports.push(port(source, tap, index, ports, pipelines)?);
        }
    }
    Ok(())
}

/// The port that leads to the twin of `ports[index]`.
fn port(
    source: &Source,
    tap: &Spanned<String>,
    index: u16,
    ports: &[Port],
    pipelines: &mut PipelineLoader,
) -> Result<Port, ConfigError> {
    let (port, refuse) = (&ports[usize::from(index)], |cause| source.error_at(tap.span(), cause));
    let (name, device) =
        (format!("{}.twin", port.name), format!("tap:{tap}").parse().map_err(refuse)?);
    if let Some(other) = ports.iter().find(|other| other.name == name || other.device == device) {
        return Err(refuse(format!(
            "this twin would have the name or the tap of port `{}`",
            other.name
        )));
    }
    let (pipeline, capacity) = (pipelines.get(None, "fq-codel")?, CapacitySource::Fixed(TWIN_RATE));
    Ok(Port {
        name,
        device,
        addresses: Vec::new(),
        mac: None,
        mtu: port.mtu,
        queues: Some(1),
        worker: port.worker,
        per_worker: false,
        is_auto: false,
        ingress: None,
        hidden_link: None,
        egress: Some(Egress { pipeline, capacity, framing: TWIN_FRAMING, emulation: None }),
        waits: false,
        bridge: None,
        trunk: None,
        twin_of: Some(index),
    })
}
