//! The demo on in-process ports and a virtual clock, which needs no privileges.

use std::path::Path;

use anyhow::{Context, Result, bail};
use lotka_lab::{Bottleneck, Boxes, Percentiles, Setup};

use super::{Outcome, RTT_MILLIS, SECONDS};
use crate::{config::Source, tools::sim::Scenario};

/// The keys of the links from `near` to `far`, and from there to the client.
fn link_keys(setup: Setup) -> (String, String) {
    // `--trace` replaces these steps.
    let traced = "steps = [['0s', '1mbit']]";
    let with_loop = "[loop.demo]\npath = ['near', 'far']";
    match setup.bottleneck {
        Bottleneck::Known { pipeline, has_loop } => (
            if has_loop { with_loop.into() } else { String::new() },
            format!("pipeline = '{pipeline}'\n{traced}"),
        ),
        Bottleneck::Hidden(boxes) => {
            let routers = match boxes {
                Boxes::None => String::new(),
                Boxes::One => "reverse.rate = 'auto'\nreverse.ingress.rate = 'auto'".into(),
                Boxes::Two => format!("rate = 'auto'\nreverse.rate = 'auto'\n{with_loop}"),
            };
            let uplink = Setup::UPLINK;
            (format!("modem.{traced}\nreverse.modem.rate = '{uplink}'\n{routers}"), String::new())
        }
    }
}

pub(super) fn measure(setup: Setup, trace: &Path) -> Result<Outcome> {
    let ((path, last_hop), delay) = (link_keys(setup), RTT_MILLIS / 2);
    let text = format!(
        "duration = '{SECONDS}s'
        flow.download = {{ from = 'server', to = 'client', tcp = 'cubic' }}
        flow.ping = {{ from = 'server', to = 'client', size = '200B', controller.constant.rate = '32kbit' }}
        [link.lan]\npath = ['server', 'near']\ndelay = '1us'
        [link.last]\npath = ['far', 'client']\ndelay = '1us'\n{last_hop}
        [link.path]\npath = ['near', 'far']\ndelay = '{delay}ms'\n{path}"
    );
    let scenario = Scenario::new(&Source::new("demo", text), Some(&Source::read(trace)?), &[])?;
    let report = scenario.simulate(1, &|_| ());

    let [download, ping] = &report.runs[0].figures.flows[..] else {
        bail!("the demo has two flows")
    };
    let rtt = download.smoothed_rtt_ms.context("the download measured no round trip")?;
    let idle = RTT_MILLIS as f64;
    Ok(Outcome {
        goodput_mbit: download.mbit,
        download_delay: Percentiles { p50: rtt.p50 - idle, p95: rtt.p95 - idle },
        ping_delay: Percentiles { p50: ping.queue_delay_ms.p50, p95: ping.queue_delay_ms.p95 },
    })
}
