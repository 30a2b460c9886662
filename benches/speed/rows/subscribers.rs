//! A provider's subscribers, all of them busy, beside rte_sched with as many pipes.

use std::{
    fmt::Write as _,
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use lotka_lab::wait_for;
use serde_json::{Value, json};

use super::{Row, Subject, scheduling};
use crate::{
    bench::{BUFFERS_PER_MIB, Bench, Sample},
    capture::{Capture, NULL, Ports},
    frames::{Flow, Version},
    peer::{self, Peer},
    router::{Lotka, Setup, forwarded},
    window::number,
};

const MANY: u32 = 20_000;
const FEW: u32 = MANY / 10;
/// The packets that stand in the queues, for each subscriber.
const BACKLOG_EACH: u32 = 2;
/// The capture is as long for any number of subscribers.
const FRAMES: u32 = LENGTHS.len() as u32 * MANY;
/// Each subscriber gets the same mix of lengths. One that got more bytes would collect the whole
/// backlog, and the others would not be busy.
const LENGTHS: [usize; 4] = [64, 64, 590, 1514];
/// The children of each node, from the top down. The last level has 40 circuits in each node.
const FAN_OUT: [u32; 4] = [4, 5, 5, 5];
const CIRCUITS_IN_NODE: u32 = 40;
const BACKLOG: &str = "/subscribers/download/backlog_packets";

const OF_MANY: Subject = Subject::lotka("20,000 subscribers", |bench| lotka(bench, MANY));
const LOAD: Subject = Subject::lotka("subscribers' load time", |bench| Ok(load(bench)?.1.into()));
const MEMORY: Subject = Subject::once("subscribers' peak memory", |bench| {
    let (lotka, _) = load(bench)?;
    Ok(((lotka.memory("VmHWM")? + lotka.memory("HugetlbPages")?) / 1048576.0).into())
});

pub const ROWS: &[Row] = &[
    Row::pair("subscribers-sched", OF_MANY, Subject::peer("rte_sched, 20,000 pipes", sched))
        .at_least(1.0),
    Row::pair(
        "subscribers-scale",
        OF_MANY,
        Subject::lotka("2,000 subscribers", |bench| lotka(bench, FEW)),
    )
    .at_least(0.5),
    Row::alone("subscribers-load", LOAD.in_unit("s")).at_most(1.0),
    Row::alone("subscribers-memory", MEMORY.in_unit("MiB")).at_most(500.0),
];

/// Frames of mixed sizes, in rounds that have one for each subscriber in a random order.
fn ports(bench: &Bench, subscribers: u32) -> Result<Ports> {
    let frame = |at: u32| {
        let (round, index) = (at / subscribers, at % subscribers);
        (index, LENGTHS[(round + index) as usize % LENGTHS.len()])
    };
    let mut order: Vec<_> = (0..FRAMES).map(frame).collect();
    let mut rng = fastrand::Rng::with_seed(1);
    order.chunks_mut(subscribers as usize).for_each(|round| rng.shuffle(round));
    let frames =
        order.into_iter().map(|(index, len)| Flow::new(Version::V4, index).udp_of_len(len));
    Ok(Capture::new(bench, &format!("subscribers-{subscribers}"), frames)?.replayed(1))
}

/// The node called `name` at this `depth` below the top, with its children. No node below the top
/// has a rate that one core can reach.
fn node(name: &str, depth: usize, lowest: &mut Vec<String>) -> Value {
    let Some(&count) = FAN_OUT.get(depth) else {
        lowest.push(name.into());
        return json!({ "downloadBandwidthMbps": 100_000, "uploadBandwidthMbps": 100_000 });
    };
    let names = (0..count).map(|child| format!("{name}.{child}"));
    let children = names.map(|name| (name.clone(), node(&name, depth + 1, lowest)));
    let mbps = if depth == 0 { 1 } else { 200_000 };
    json!({
        "downloadBandwidthMbps": mbps,
        "uploadBandwidthMbps": mbps,
        "children": Value::from_iter(children),
    })
}

/// A bridge with the files for so many `subscribers`, each with an IPv4 address and an IPv6 prefix.
fn setup(bench: &Bench, ports: &Ports, subscribers: u32, keys: &str) -> Result<Setup> {
    let table = bench.once(&format!("the files of {subscribers} subscribers"), || {
        let mut lowest = Vec::new();
        let network = json!({ "top": node("top", 0, &mut lowest) });
        let mut devices = String::from(
            "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
             Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n",
        );
        for index in 0..subscribers {
            let parent = &lowest[(index / CIRCUITS_IN_NODE) as usize];
            let [v4, v6]: [IpAddr; 2] =
                [Version::V4, Version::V6].map(|it| Flow::new(it, index).addresses[1]);
            writeln!(
                devices,
                "{index},\"Street {index}, Town\",{index},Router,{parent},,{v4},{v6}/64,1,1,1000,100,"
            )?;
        }
        let devices = bench.write(&format!("devices-{subscribers}.csv"), devices)?;
        let network = bench.write("network.json", network.to_string())?;
        Ok(format!("[subscribers]\ndevices = {devices:?}\nnetwork = {network:?}\n"))
    })?;
    bench.need_memory(400 + ports.reserved_buffers / BUFFERS_PER_MIB)?;
    Ok(Setup { is_bridge: true, out_keys: table + keys, ..Setup::new(bench, ports) })
}

/// Lets the slow top node fill the queues, and then opens it beyond what the core can send. The
/// backlog stays, because a poll releases no more than it receives.
fn lotka(bench: &Bench, subscribers: u32) -> Result<Sample> {
    let standing = BACKLOG_EACH * subscribers;
    // A circuit may hold a part of the free room, so some must be left.
    let keys = format!("uplinks = ['in']\nlimit = {}", standing + 256);
    let lotka = setup(bench, &ports(bench, subscribers)?, subscribers, &keys)?.start(bench)?;
    let is_full = |stats: &Value| anyhow::Ok(number(stats, BACKLOG)? >= 0.85 * f64::from(standing));
    wait_for("full queues", || Ok(is_full(&lotka.totals()?)?.then_some(())))?;
    lotka.router.control(&["set", "top", "download", "400gbit"])?;

    let window = lotka.window_of(bench.options.seconds, || lotka.totals())?;
    let (mpps, backlog) = (forwarded(&window)?, number(&window.last, BACKLOG)?);
    window.ensure_equal("/subscribers/download/packets", crate::router::SENT)?;
    ensure!(is_full(&window.first)? && is_full(&window.last)?, "only {backlog} packets stood");
    bench.check_once(|| check_all_are_served(&lotka, subscribers))?;
    Ok(Sample::noted(mpps, format!("{backlog} packets queued")))
}

/// Each subscriber has as many frames in the capture, so each must have sent about as many.
fn check_all_are_served(lotka: &Lotka, subscribers: u32) -> Result<()> {
    let stats = lotka.router.stats()?;
    let circuits = stats["subscribers"]["circuits"].as_object().context("there is no circuit")?;
    let sent = circuits.values().map(|circuit| number(circuit, "/download/packets"));
    let sent = sent.collect::<Result<Vec<_>>>()?;
    let mean = sent.iter().sum::<f64>() / f64::from(subscribers);
    ensure!(sent.len() == subscribers as usize, "there are {} circuits", sent.len());
    ensure!(sent.iter().all(|&sent| sent > mean / 2.0), "a circuit sent under half the mean");
    Ok(())
}

fn sched(bench: &Bench) -> Result<Sample> {
    let (program, ports) = (scheduling::sched_program(bench)?, ports(bench, MANY)?);
    let mpps = |queue_size: u32, windows: &[Duration]| {
        let mut command = peer::command(bench, &program, &ports, 640)?;
        command.env("POOL_PACKED", "1").arg(format!("-l{}", bench.core)).arg("--");
        let arguments = [MANY.next_power_of_two(), 0, BACKLOG_EACH * MANY, queue_size];
        command.args(arguments.map(|number| number.to_string()));
        Peer::start(&mut command)?.forwarded(windows)
    };
    let best = bench.rank("rte_sched's queue size for subscribers", &[8, 16, 32], mpps)?[0];
    Ok(Sample::noted(mpps(best, &bench.windows())?, format!("queues of {best} packets")))
}

/// Starts a router with the default limits, on ports that keep no buffers. Also returns the seconds
/// from the process's start until it forwarded.
fn load(bench: &Bench) -> Result<(Lotka<'_>, f64)> {
    let ports =
        Ports { devices: ["net_null0,no-rx=1", NULL].map(String::from), reserved_buffers: 0 };
    let (setup, start) = (setup(bench, &ports, MANY, "")?, Instant::now());
    Ok((setup.start(bench)?, start.elapsed().as_secs_f64()))
}
