//! The demo on in-process ports and a virtual clock, which needs no privileges.

use std::fs;

use anyhow::{Result, bail};

use super::{Outcome, RTT_MILLIS, SECONDS, Setup, TRACE, Watch};
use crate::{config::Source, sim::Scenario, stats::Percentiles};

pub(super) fn measure(setup: &Setup, mut watch: Watch) -> Result<Outcome> {
    let (pipeline, delay) = (setup.pipeline, RTT_MILLIS / 2);
    let looped = if setup.has_loop { "loop.peer.path = ['near', 'far']" } else { "" };
    let text = format!(
        "duration = '{SECONDS}s'
        link.lan.path = ['server', 'near']
        link.path = {{ path = ['near', 'far'], delay = '{delay}ms' }}
        link.radio = {{ path = ['far', 'client'], pipeline = '{pipeline}', trace = 'swing.csv' }}
        flow.download = {{ from = 'server', to = 'client', controller = 'cubic' }}
        flow.ping = {{ from = 'server', to = 'client', size = '200B', controller.constant.rate = '32kbit' }}
        {looped}"
    );
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("swing.csv"), TRACE)?;
    let report = Scenario::new(&Source::new(folder.path().join("demo.toml"), text), None, &[])?
        .simulate(1, &|_| ());
    watch.tick(1.0)?;

    let [download, ping] = &report.runs[0].figures.flows[..] else {
        bail!("the demo has two flows")
    };
    let delay = |delay: Percentiles| [delay.p50, delay.p95];
    Ok(Outcome {
        goodput_mbit: download.mbit,
        ping_delay: delay(ping.queue_delay_ms),
        download_delay: delay(download.queue_delay_ms),
    })
}
