//! The `[[bridge]]` tables.

use serde::Deserialize;
use toml::Spanned;

use super::{
    ports::{self, Bridge, Port},
    source::{ConfigError, Source},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    ports: Spanned<Vec<Spanned<String>>>,
    #[serde(default)]
    propagate_link: bool,
}

/// Joins the `ports` that the `tables` name. Call it once the twins are among the ports.
pub(super) fn check(
    source: &Source,
    tables: &[Table],
    ports: &mut [Port],
) -> Result<(), ConfigError> {
    for &Table { ports: ref names, propagate_link } in tables {
        let refuse = || source.error_at(names.span(), "a bridge has two different ports");
        let [first, second] = &names.get_ref()[..] else { return Err(refuse()) };
        let (first, second) = (member(source, first, ports)?, member(source, second, ports)?);
        if first == second {
            return Err(refuse());
        }
        for (own, other) in [(first, second), (second, first)] {
            let port = &mut ports[usize::from(own)];
            if propagate_link && !port.device.has_switchable_link() {
                let cause = format!(
                    "`propagate_link` needs a pci, af_packet, af_xdp or tap device on port `{}`",
                    port.name
                );
                return Err(source.error_at(names.span(), cause));
            }
            port.bridge = Some(Bridge { other, propagates_link: propagate_link });
            // A router that was killed may have left the interface down.
            port.waits |= propagate_link && port.device.interface().is_some();
        }
    }
    Ok(())
}

/// The index of the port called `name`, if it can be bridged.
fn member(source: &Source, name: &Spanned<String>, ports: &[Port]) -> Result<u16, ConfigError> {
    let refuse = |cause| source.error_at(name.span(), cause);
    let index = ports::index(ports, name.get_ref()).map_err(refuse)? as u16;
    let port = &ports[usize::from(index)];
    let cause = if port.bridge.is_some() {
        "is in another bridge already"
    } else if !port.addresses.is_empty() {
        "has `addresses`, and a bridged port answers for none; remove them"
    } else if port.twin_of.is_some() || ports.iter().any(|other| other.twin_of == Some(index)) {
        "has a `twin` or is one, and a bridge gives Linux no frames; bridge it to a `tap` port"
    } else if ports.iter().any(|other| other.trunk == Some(index)) {
        "carries a VLAN port, and a bridge passes every VLAN on; bridge the VLAN's port, or remove it"
    } else {
        return Ok(index);
    };
    Err(refuse(format!("port `{name}` {cause}")))
}
