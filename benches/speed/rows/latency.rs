//! Latency over vhost-user beside testpmd, and what an idle router takes.

use std::path::Path;

use anyhow::{Result, ensure};
use lotka_lab::{VhostRouter, run, wait_for};
use serde_json::Value;

use super::{Row, Subject};
use crate::{
    bench::{Bench, Sample},
    capture::Ports,
    frames::{PORT_MACS, mac_text},
    peer,
    router::{Lotka, SENT},
    window::number,
};

const LOTKA: Subject = Subject::lotka("p99 latency", |bench| latency(bench, through_lotka, HALF));
const TESTPMD: Subject =
    Subject::peer("testpmd p99", |bench| latency(bench, through_testpmd, HALF));

/// The loads, as parts of the throughput of the slower forwarder.
const HALF: f64 = 0.5;
const LIGHT: f64 = 0.05;

pub const ROWS: &[Row] = &[
    Row::pair(
        "latency-light",
        Subject::lotka("p99, light load", |bench| latency(bench, through_lotka, LIGHT))
            .in_unit("us"),
        Subject::peer("testpmd p99, light", |bench| latency(bench, through_testpmd, LIGHT))
            .in_unit("us"),
    )
    .at_most(1.3),
    Row::pair("latency", LOTKA.in_unit("us"), TESTPMD.in_unit("us")).at_most(1.3),
    Row::alone("idle", Subject::lotka("idle", idle).in_unit("%")).at_most(5.0),
];

/// Sends at a rate through a forwarder, and gives pktgen's report.
type Trial = fn(&Bench, &str) -> Result<Value>;

fn start<'a>(bench: &'a Bench, poll: &str) -> Result<Lotka<'a>> {
    let (core, hugepages) = (bench.core, bench.has_hugepages());
    let runtime =
        format!("[runtime]\nworkers = [{core}]\nhugepages = {hugepages}\npoll = '{poll}'");
    let mac = format!("mac = '{}'", mac_text(PORT_MACS[0]));
    Ok(Lotka { bench, router: VhostRouter::start(&bench.options.lotka, &mac, &runtime)?.router })
}

/// Runs pktgen between the sockets in `folder`. It comes from the same build as Lotka, if that has one.
fn send(bench: &Bench, folder: &Path, rate: &str) -> Result<Value> {
    let sibling =
        Some(bench.options.lotka.with_file_name("lotka-pktgen")).filter(|path| path.exists());
    let pktgen = sibling.unwrap_or(env!("CARGO_BIN_EXE_lotka-pktgen").into());
    let arguments = format!(
        "send --source 198.18.0.2 --destination 198.18.1.2 --gateway-mac {} --size 68 --flows 256 \
         --rate {rate} --duration {}ms --wait 50ms --core {}",
        mac_text(PORT_MACS[0]),
        bench.options.seconds.as_millis(),
        bench.other_core()?
    );
    Ok(serde_json::from_str(&run(&mut VhostRouter::pktgen_in(folder, &pktgen, &arguments))?)?)
}

fn through_lotka(bench: &Bench, rate: &str) -> Result<Value> {
    let lotka = start(bench, "busy")?;
    let report = send(bench, lotka.router.folder(), rate)?;
    let (routed, received) = (number(&lotka.stats()?, SENT)?, number(&report, "/received")?);
    ensure!(routed >= received, "{received} packets arrived, but only {routed} were routed");
    Ok(report)
}

fn through_testpmd(bench: &Bench, rate: &str) -> Result<Value> {
    let folder = tempfile::tempdir()?;
    let sockets = ["in.sock", "out.sock"].map(|name| folder.path().join(name));
    let devices = [0, 1].map(|port| format!("net_vhost{port},iface={}", sockets[port].display()));
    let _testpmd = peer::testpmd(bench, &Ports { devices, reserved_buffers: 0 })?;
    wait_for("testpmd's sockets", || Ok(sockets[1].exists().then_some(())))?;
    send(bench, folder.path(), rate)
}

/// The 99th percentile at this `load`.
fn latency(bench: &Bench, trial: Trial, load: f64) -> Result<Sample> {
    let pps = load
        * bench.once("full load", || {
            let throughput = |trial: Trial| {
                let report = trial(bench, "max")?;
                anyhow::Ok(number(&report, "/received")? / number(&report, "/seconds")?)
            };
            let peer = if bench.options.profile { f64::MAX } else { throughput(through_testpmd)? };
            Ok(throughput(through_lotka)?.min(peer))
        })?;
    let report = trial(bench, &format!("{pps:.0}pps"))?;
    let (sent, lost) = (number(&report, "/sent_pps")?, number(&report, "/lost")?);
    let (p50, loss) =
        (number(&report, "/latency_us/p50")?, 100.0 * lost / number(&report, "/sent")?);
    let note = format!(
        "{:.2} Mpps asked and {:.2} sent, p50 {p50:.1} us, {loss:.2}% lost",
        pps / 1e6,
        sent / 1e6
    );
    Ok(Sample::noted(number(&report, "/latency_us/p99")?, note))
}

/// The percentage of a core that all its threads take, with the default way of polling.
fn idle(bench: &Bench) -> Result<Sample> {
    Ok(start(bench, "adaptive")?.cpu_percent()?.into())
}
