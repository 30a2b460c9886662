//! CAKE and `edge` in turn, on a link that two hosts fill in both directions while a third pings.

use anyhow::Result;
use lotka_lab::{Percentiles, Pings, Transfer};

use crate::{
    cake::{DELAY_MILLIS, Path, laps, setting},
    guest::wait_for_ping,
    network::Network,
    support::bounds::{self, Figures, Limit},
};

const SERVER: &str = "198.18.0.2";
const DOWN: &str = "20mbit";
const UP: &str = "5mbit";
/// The last byte of each busy host's address, and its flows down and up. Pings come from `.2`.
const HOSTS: [(u16, [u16; 2]); 2] = [(3, [8, 4]), (4, [1, 1])];
/// The seconds that are left out at the start, and those of one lap.
const OMITTED: usize = 2;
const LAP: usize = 5;

struct Outcome {
    /// Mbit/s by direction, and then by host.
    goodput: [[f64; 2]; 2],
    /// Above the emulated delay. Idle pings are no baseline, since they must wake the guest.
    ping_delay: Percentiles,
}

impl Outcome {
    fn total(&self, direction: usize) -> f64 {
        self.goodput[direction].iter().sum()
    }

    /// Jain's index over the hosts.
    fn fairness(&self, direction: usize) -> f64 {
        let [a, b] = self.goodput[direction];
        (a + b).powi(2) / (2.0 * (a * a + b * b))
    }
}

fn load(network: &Network, seconds: usize) -> Result<Outcome> {
    let (hosts, congestion) = (&network.right, setting("TESTBED_TCP", "cubic"));
    let congestion = congestion.trim_end_matches("+ecn");
    wait_for_ping(hosts, SERVER)?;
    for end in [hosts, &network.left] {
        end.shell("ip tcp_metrics flush")?;
    }

    let mut transfers = Vec::new();
    for (direction, flag) in [(0, "--reverse"), (1, "")] {
        for (host, flows) in HOSTS {
            let options = format!(
                "--time {seconds} --omit {OMITTED} --congestion {congestion} --length 16K \
                 --bind 198.18.2.{host} --port {} --parallel {} {flag}",
                5200 + 10 * direction + host,
                flows[usize::from(direction)]
            );
            transfers.push(Transfer::start(hosts, &network.left, SERVER, &options)?);
        }
    }
    let pings = Pings::start(hosts, SERVER, Pings::PER_SECOND * (OMITTED + seconds))?;
    let pings = pings.round_trips()?.split_off(Pings::PER_SECOND * OMITTED);
    let mbit = transfers.iter_mut().map(Transfer::goodput).collect::<Result<Vec<_>>>()?;
    Ok(Outcome {
        goodput: [[mbit[0], mbit[1]], [mbit[2], mbit[3]]],
        ping_delay: Percentiles::above(DELAY_MILLIS, &pings),
    })
}

#[test]
fn edge_matches_cake_with_several_hosts_in_both_directions() -> Result<()> {
    let seconds = LAP * laps()?;
    supervised!(needs_root, alone, deadline_seconds(crate::DEADLINE_SECONDS + 2 * seconds as u64));
    bounds::check(|figures| compare(seconds, figures))
}

fn compare(seconds: usize, figures: &mut Figures) -> Result<()> {
    let shaped = |rate| format!("rate = '{rate}'\npipeline = 'edge'");
    let mut path = Path::start(&shaped(UP), &shaped(DOWN))?;
    for (host, _) in HOSTS {
        path.network.right.shell(&format!("ip address add 198.18.2.{host}/24 dev eth0"))?;
    }
    let edge = load(&path.network, seconds)?;

    path.stop_shaping()?;
    // CAKE's default would not tell hosts apart that have their server in common.
    path.guest.shell(&format!(
        "tc qdisc add dev eth1 root cake bandwidth {DOWN} dual-dsthost
        tc qdisc add dev eth0 root cake bandwidth {UP} dual-srchost {}",
        setting("TESTBED_CAKE", "")
    ))?;
    let cake = load(&path.network, seconds)?;

    println!("\n| Bottleneck | Down, Mbit/s | Up, Mbit/s | Ping p50 | Ping p95 |");
    for (name, Outcome { goodput, ping_delay }) in [("edge", &edge), ("CAKE", &cake)] {
        let [down, up] = goodput.map(|[a, b]| format!("{a:.2} + {b:.2}"));
        println!("| {name} | {down} | {up} | {:.1} | {:.1} |", ping_delay.p50, ping_delay.p95);
    }
    for (direction, (name, link)) in [("down", 20.0), ("up", 5.0)].into_iter().enumerate() {
        let [ours, theirs] = [&edge, &cake].map(|outcome| outcome.total(direction));
        // Both must have shaped.
        let most = ours.max(theirs) / link;
        figures.at_most(&format!("the higher utilization {name}"), most, Limit::always(1.05));
        let limit = Limit { quiet: 0.97, busy: 0.85 };
        figures.at_least(&format!("edge's goodput {name} over CAKE's"), ours / theirs, limit);
        // The margins here and below are the noise of so short a run.
        let lead = edge.fairness(direction) - cake.fairness(direction);
        let limit = Limit { quiet: -0.003, busy: -0.03 };
        figures.at_least(&format!("edge's fairness {name}, less CAKE's"), lead, limit);
    }
    let extra = edge.ping_delay.p50 - cake.ping_delay.p50;
    let name = "ping's median delay under edge, less that under CAKE, in ms";
    figures.at_most(name, extra, Limit { quiet: 0.3, busy: 4.0 });
    path.network.stop()
}
