//! The keys of a `[[port]]` that face a link which is someone else's: `rate = "auto"`, `ingress`,
//! `probe` and `jitter`.

use std::{net::IpAddr, sync::Arc};

use toml::Spanned;

use super::{
    loops::Loop,
    pipelines::PipelineLoader,
    ports::{self, Egress, IngressTable, Port, RateKey, check_rate},
    source::{ConfigError, Source},
};
use crate::{
    base::units::Rate,
    dataplane::{queue::CapacitySource, route::is_reserved},
};

const REFLECTOR_LIMIT: usize = 16;
/// The pipeline of an `auto` port or an `ingress` that names none.
const DEFAULT_PIPELINE: &str = "edge";

/// Completes the `ports` from their `tables`, now that it is known which of them have `loops`.
pub(super) fn check(
    source: &Source,
    tables: &[Spanned<ports::Table>],
    ports: &mut [Port],
    loops: &[Loop],
    pipelines: &mut PipelineLoader,
) -> Result<(), ConfigError> {
    for ((index, port), table) in (0..).zip(ports).zip(tables.iter().map(Spanned::get_ref)) {
        let has_loop = loops.iter().any(|own| own.port == index);
        let (mut link, mut default_pipeline) = (ports::HiddenLink::default(), None);
        if port.is_auto && !has_loop {
            (link.follows_outbound, default_pipeline) = (true, Some(DEFAULT_PIPELINE));
        }
        if let Some(IngressTable { rate, pipeline }) = &table.ingress {
            let fixed = match rate.get_ref().0 {
                RateKey::Fixed(fixed) => check_rate(source, &Spanned::new(rate.span(), fixed))?,
                RateKey::Auto if has_loop => {
                    let cause = "a loop's peer finds the rate of what arrives; give its port `rate = \"auto\"`, and leave `ingress` out here";
                    return Err(source.error_at(rate.span(), cause));
                }
                RateKey::Auto => {
                    link.follows_inbound = true;
                    Rate::MAX
                }
            };
            let pipeline = pipelines.get(pipeline.as_ref(), DEFAULT_PIPELINE)?;
            port.ingress = Some(ports::Ingress { pipeline, rate: fixed });
            // The ACKs for what arrives must leave by the worker that steers it.
            default_pipeline = default_pipeline.or(Some("fifo"));
        }
        if let Some(default) = default_pipeline {
            let pipeline = pipelines.get(table.pipeline.as_ref(), default)?;
            let framing = table.check_framing(source)?;
            let egress = port.egress.get_or_insert_with(|| Egress {
                pipeline: Arc::clone(&pipeline),
                capacity: CapacitySource::Fixed(Rate::MAX),
                framing,
                emulation: None,
            });
            egress.pipeline =
                if link.follows_outbound { pipeline } else { Arc::clone(&egress.pipeline) };
        }

        if link.follows_outbound || link.follows_inbound {
            link.jitter = table.jitter.as_ref().map(|jitter| *jitter.get_ref());
            link.reflectors = check_reflectors(source, &table.probe, port)?;
            port.hidden_link = Some(link);
        } else if let Some(span) =
            table.probe.first().map(Spanned::span).or(table.jitter.as_ref().map(Spanned::span))
        {
            let cause = "`probe` and `jitter` serve a port without a loop whose `rate` or `ingress` is \"auto\"";
            return Err(source.error_at(span, cause));
        }
    }
    Ok(())
}

fn check_reflectors(
    source: &Source,
    listed: &[Spanned<IpAddr>],
    port: &Port,
) -> Result<Vec<IpAddr>, ConfigError> {
    source.check_count("hosts in `probe`", REFLECTOR_LIMIT, listed.iter().map(Spanned::span))?;
    let check = |(index, entry): (usize, &Spanned<IpAddr>)| {
        let address = *entry.get_ref();
        if let Some(first) = listed[..index].iter().find(|other| *other.get_ref() == address) {
            return Err(source.repeated(format_args!("{address}"), first.span(), entry.span()));
        }
        let cause = if is_reserved(address.into()) {
            format!("{address} is reserved, and cannot be pinged across a link")
        } else if !port.addresses.iter().any(|own| own.addr().is_ipv4() == address.is_ipv4()) {
            format!("port `{}` has no address of this IP version to ping {address} from", port.name)
        } else {
            return Ok(address);
        };
        Err(source.error_at(entry.span(), cause))
    };
    listed.iter().enumerate().map(check).collect()
}
