//! Linux's CAKE and Lotka's `edge` in turn, as the bottleneck of one path whose capacity varies.
//!
//! ```text
//! server --- 40 ms --- Lotka (edge) --- vhost --- guest (CAKE) --- tap --- client
//! ```

use std::{
    env,
    num::NonZeroUsize,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use lotka_lab::{Percentiles, Pings, percentile, wait_for};
use tempfile::TempDir;

use crate::{
    guest::{Guest, tap_nic, vhost_nic, wait_for_ping},
    image::{CAKE, VIRTIO_NET},
    network::{Network, RIGHT, port},
    support::bounds::{self, Figures, Limit},
};

pub const DELAY_MILLIS: f64 = 40.0;
/// A rate for each second.
const TRACE: &str = include_str!("../../conf/traces/swing.csv");
/// The fraction of the link's frames that is TCP's payload.
const PAYLOAD: f64 = 1448.0 / 1514.0;
const EDGE_UTILIZATION: Limit = Limit { quiet: 0.85, busy: 0.6 };
/// How much longer than CAKE's the median delay under `edge` may be.
const EXTRA_DELAY_MILLIS: Limit = Limit { quiet: 4.0, busy: 12.0 };

/// Delays are above the idle round trip.
struct Outcome {
    utilization: f64,
    tcp_delay: Percentiles,
    ping_delay: Percentiles,
}

/// Runs a download and a ping, while `set_rate` is called with each of the `rates` at its second.
fn download(
    network: &Network,
    congestion: &str,
    rates: &[u64],
    mut set_rate: impl FnMut(u64) -> Result<()>,
) -> Result<Outcome> {
    set_rate(rates[0])?;
    wait_for_ping(&network.left, RIGHT[0])?;
    network.left.shell("ip tcp_metrics flush")?;

    let options = format!("--time {} --congestion {congestion}", rates.len());
    let mut transfer = network.transfer(RIGHT[0], &options)?;
    // iperf3 takes some round trips to agree on the test, and then opens a second connection.
    wait_for("the download to start", || {
        Ok((network.left.shell("ss -Ht state established")?.lines().count() > 1).then_some(()))
    })?;
    let (start, pings) =
        (Instant::now(), Pings::start(&network.left, RIGHT[0], Pings::PER_SECOND * rates.len())?);
    for (second, &rate) in (0..).zip(rates).skip(1) {
        thread::sleep(Duration::from_secs(second).saturating_sub(start.elapsed()));
        set_rate(rate)?;
    }

    let capacity = rates.iter().sum::<u64>() as f64 / rates.len() as f64 / 1e6;
    // Pings have a queue of their own, so the fastest has not waited.
    let pings = pings.round_trips()?;
    let idle = percentile(&pings, 0.0);
    Ok(Outcome {
        utilization: transfer.goodput()? / (capacity * PAYLOAD),
        tcp_delay: Percentiles::above(idle, &transfer.round_trips()?),
        ping_delay: Percentiles::above(idle, &pings),
    })
}

/// The path of the picture above. The server is the network's left host.
pub struct Path {
    pub guest: Guest,
    pub network: Network,
    socket: PathBuf,
    _folder: TempDir,
}

impl Path {
    /// Lotka has these keys on its ports towards the server and towards the client.
    pub fn start(up_keys: &str, down_keys: &str) -> Result<Self> {
        let (mut network, folder) = (Network::without_links()?, tempfile::tempdir()?);
        network.middle.link("lan", &network.left, "eth0")?;
        let ecn = u8::from(setting("TESTBED_TCP", "").ends_with("+ecn"));
        for host in [&network.left, &network.right] {
            host.shell(&format!("echo {ecn} > /proc/sys/net/ipv4/tcp_ecn"))?;
        }
        let socket = folder.path().join("vm.sock");
        network.start(&config(&socket, up_keys, down_keys))?;
        let nics = vhost_nic("vm", &socket) + &tap_nic("eth0", "virtio-net-pci", 1);
        let mut guest = Guest::boot(&network.right, &nics, "")?;
        network.configure_hosts()?;
        guest.load(&format!("{VIRTIO_NET} {CAKE}"))?;
        guest.shell(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
            ip link set eth0 up; ip address add 198.18.1.2/24 dev eth0
            ip link set eth1 up; ip address add 198.18.2.1/24 dev eth1
            ip route add default via 198.18.1.1",
        )?;
        Ok(Self { guest, network, socket, _folder: folder })
    }

    /// Starts Lotka again, with nothing but the delay.
    pub fn stop_shaping(&mut self) -> Result<()> {
        self.network.routers.remove(0).stop()?;
        self.network.start(&config(&self.socket, "", ""))
    }
}

fn config(socket: &std::path::Path, up_keys: &str, down_keys: &str) -> String {
    port("lan", "af_packet:lan", 0, 1, &format!("delay = '{DELAY_MILLIS}ms'\n{up_keys}"))
        + &port("vm", &format!("vhost:{}", socket.display()), 1, 1, down_keys)
        + "[[route]]\nprefix = '198.18.2.0/24'\nvia = '198.18.1.2'"
}

pub fn laps() -> Result<usize> {
    Ok(setting("TESTBED_LAPS", "1").parse::<NonZeroUsize>().context("TESTBED_LAPS")?.get())
}

pub fn setting(variable: &str, default: &str) -> String {
    env::var(variable).unwrap_or_else(|_| default.into())
}

/// The trace's rates, as many times over as `TESTBED_LAPS` says.
fn rates() -> Result<Vec<u64>> {
    let lap = TRACE.lines().filter_map(|line| line.split_once(',')?.1.parse().ok());
    Ok(lap.collect::<Vec<_>>().repeat(laps()?))
}

#[test]
fn cake_and_edge_both_follow_a_varying_link() -> Result<()> {
    let rates = rates()?;
    let downloads = 2 * rates.len() as u64;
    supervised!(needs_root, alone, deadline_seconds(crate::DEADLINE_SECONDS + downloads));
    bounds::check(|figures| compare(&rates, figures))
}

fn compare(rates: &[u64], figures: &mut Figures) -> Result<()> {
    let (tcp, pipeline) = (setting("TESTBED_TCP", "cubic"), setting("TESTBED_PIPELINE", "edge"));
    let congestion = tcp.trim_end_matches("+ecn");

    let mut path = Path::start("", &format!("rate = '1gbit'\npipeline = '{pipeline}'"))?;
    let network = &path.network;
    let lotka = download(network, congestion, rates, |rate| {
        network.routers[0].control(&["set", "vm", "rate", &format!("{rate}bit")]).map(drop)
    })?;

    path.stop_shaping()?;
    let Path { network, mut guest, _folder, .. } = path;
    // One tc takes all the changes, since an emulated program is slow to start.
    guest.shell(
        "tc qdisc add dev eth1 root cake; mkfifo changes; tc -batch - <> changes > log 2>&1 &",
    )?;
    let cake = download(&network, congestion, rates, |rate| {
        let change = format!("qdisc change dev eth1 root cake bandwidth {rate}bit");
        guest.shell(&format!("echo {change} > changes")).map(drop)
    })?;
    assert_eq!(guest.shell("cat log")?, "", "tc refused a change");

    println!("\n| TCP | Bottleneck | Utilization | TCP p50 | TCP p95 | Ping p50 | Ping p95 |");
    for (name, outcome) in [(&*pipeline, &lotka), ("CAKE", &cake)] {
        let delays =
            [outcome.tcp_delay, outcome.ping_delay].map(|delay| [delay.p50, delay.p95]).concat();
        let delays: String = delays.iter().map(|delay| format!(" {delay:.1} |")).collect();
        println!("| {tcp} | {name} | {:.0}% |{delays}", 100.0 * outcome.utilization);
    }
    for (name, outcome) in [(&*pipeline, &lotka), ("CAKE", &cake)] {
        // Both must have shaped.
        let name = format!("the utilization under {name}");
        figures.at_least(&name, outcome.utilization, Limit { quiet: 0.2, busy: 0.1 });
        figures.at_most(&name, outcome.utilization, Limit::always(1.0));
    }
    figures.at_most(
        "TCP's median delay under CAKE in ms",
        cake.tcp_delay.p50,
        Limit::always(100.0),
    );
    let name = format!("TCP's median delay under {pipeline} in ms");
    figures.at_most(&name, lotka.tcp_delay.p50, Limit::always(100.0));
    if pipeline == "edge" {
        figures.at_least("the utilization under edge", lotka.utilization, EDGE_UTILIZATION);
        for (name, ours, theirs) in [
            ("TCP's", lotka.tcp_delay, cake.tcp_delay),
            ("ping's", lotka.ping_delay, cake.ping_delay),
        ] {
            let name = format!("{name} median delay under edge, less that under CAKE, in ms");
            figures.at_most(&name, ours.p50 - theirs.p50, EXTRA_DELAY_MILLIS);
        }
    }
    network.stop()
}
