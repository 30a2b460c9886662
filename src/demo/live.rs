//! The demo with Linux hosts in namespaces, iperf3 and ping. Needs root.

use std::{
    env, fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use lotka_lab::{Namespace, Pings, Router, Transfer, percentile};

use super::{Outcome, RTT_MILLIS, SECONDS, Setup, TRACE, Watch};

const CLIENT: &str = "198.18.2.2";

/// The config of the router whose hosts are on subnet `own`. `host_keys` go on the port to them.
fn config(setup: &Setup, own: u8, host_keys: &str) -> String {
    let (other, [me, peer], delay) =
        (2 - own, if own == 0 { [1, 2] } else { [2, 1] }, RTT_MILLIS / 2);
    let way = match setup.has_loop {
        true => format!("loop = 'peer'\n[[loop]]\nname = 'peer'\npeer = '198.18.1.{peer}'"),
        false => format!("via = '198.18.1.{peer}'"),
    };
    format!(
        "[[port]]\nname = 'hosts'\ndevice = 'af_packet:hosts'\naddresses = ['198.18.{own}.1/24']\n{host_keys}
        [[port]]\nname = 'path'\ndevice = 'af_packet:path'\naddresses = ['198.18.1.{me}/24']\ndelay = '{delay}ms'
        [[route]]\nprefix = '198.18.{other}.0/24'\n{way}"
    )
}

pub(super) fn measure(setup: &Setup, mut watch: Watch) -> Result<Outcome> {
    let (server, client) = (Namespace::new()?, Namespace::new()?);
    let (near, far) = (Namespace::silent()?, Namespace::silent()?);
    near.link("hosts", &server, "eth0")?;
    near.link("path", &far, "path")?;
    far.link("hosts", &client, "eth0")?;
    server.configure_host("eth0", &[("198.18.0.2/24", "198.18.0.1")])?;
    client.configure_host("eth0", &[("198.18.2.2/24", "198.18.2.1")])?;

    let trace = tempfile::NamedTempFile::new()?;
    fs::write(&trace, TRACE)?;
    let swinging = format!("pipeline = '{}'\ntrace = {}", setup.pipeline, quoted(trace.path()));
    let lotka = env::current_exe()?;
    let _near = Router::start(&lotka, Some(&near), &config(setup, 0, ""))?;
    let _far = Router::start(&lotka, Some(&far), &config(setup, 2, &swinging))?;
    watch.tick(0.0)?;

    let idle = percentile(&Pings::start(&server, CLIENT, 12)?.round_trips()?, 0.0);
    let mut download =
        Transfer::start(&server, &client, CLIENT, &format!("--time {SECONDS} --congestion cubic"))?;
    let (pings, start) = (Pings::start(&server, CLIENT, 20 * SECONDS as usize)?, Instant::now());
    while !download.is_done()? {
        watch.tick(start.elapsed().as_secs_f64() / SECONDS as f64)?;
        thread::sleep(Duration::from_millis(100));
    }

    let delay = |round_trips: Vec<f64>| {
        [0.5, 0.95].map(|part| (percentile(&round_trips, part) - idle).max(0.0))
    };
    Ok(Outcome {
        goodput_mbit: download.goodput()?,
        ping_delay: delay(pings.round_trips()?),
        download_delay: delay(download.round_trips()?),
    })
}

fn quoted(path: &Path) -> toml::Value {
    path.to_string_lossy().as_ref().into()
}
