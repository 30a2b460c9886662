//! "A Class of End-to-End Congestion Control Algorithms for the Internet".

use super::{named, publish, publish_plot, range, simulate};
use crate::{Run, assert_near};

#[test]
fn rates_do_not_depend_on_the_round_trip_as_renos_do() {
    let runs = simulate("mcfc-rtt", &[], &[]);
    let row = |(name, paper)| {
        let runs = named(&runs, name);
        let rates = [100, 200, 300, 400, 500]
            .map(|rtt| range(runs.iter().map(|run| run.mbit(&format!("rtt-{rtt}"))), 2));
        let jain = range(runs.iter().map(|run| run.jain), 3);
        let loss = range(runs.iter().map(|run| 100.0 * run.loss), 2);
        format!("`{name}` | {paper} | {jain} | {} | {loss}", rates.join(" | "))
    };
    let rows = [
        ("mcfc-coarse", "equal rates"),
        ("reno", "less for longer round trips"),
        ("mcfc-exact", "not simulated"),
    ];
    let heading =
        "Run | Paper | Jain's index | 100 ms | 200 ms | 300 ms | 400 ms | 500 ms | Loss, %";
    publish("mcfc-rtt", heading, rows.map(row));
    publish_plot("mcfc-rtt", "mcfc-coarse");

    for name in ["mcfc-coarse", "mcfc-exact"] {
        for (run, reno) in named(&runs, name).into_iter().zip(named(&runs, "reno")) {
            assert!(run.jain >= 0.98 && run.jain > reno.jain, "{} and {}", run.jain, reno.jain);
        }
    }
    for run in named(&runs, "mcfc-coarse") {
        // Eq. 55, at 100 packets a second.
        assert_near("loss", run.loss, 50.0 / (50.0 + 100.0 * 100.0), 0.001);
    }
}

const FLOWS: [&str; 3] = ["both", "first", "second"];

/// For each flow, its reward (Eq. 18) and the sum of its links' costs (Eq. 23), from the rates.
fn rewards_and_costs(run: &Run) -> [[f64; 2]; 3] {
    // The schemes count frames, and the report counts IP packets.
    let [both, first, second] = FLOWS.map(|flow| run.mbit(flow) * 1514.0 / 1500.0);
    let cost = |flow: f64, capacity: f64| 1.0 / (1.0 - flow / (0.98 * capacity));
    let (near, far) = (cost(both + first, 20.0), cost(both + second, 10.0));
    [[100.0 / both, near + far], [100.0 / first, near], [100.0 / second, far]]
}

#[test]
fn the_exact_form_meets_equation_11_on_two_bottlenecks() {
    let runs = simulate("mcfc-two-bottlenecks", &[], &[]);
    let row = |name, index: usize| {
        let (runs, flow) = (named(&runs, name), FLOWS[index]);
        let mbit = range(runs.iter().map(|run| run.mbit(flow)), 2);
        let [reward, cost] =
            [0, 1].map(|side| range(runs.iter().map(|run| rewards_and_costs(run)[index][side]), 2));
        format!("`{name}` | `{flow}` | {mbit} | {reward} | {cost}")
    };
    let rows = ["first-order", "second-order"].map(|name| [0, 1, 2].map(|index| row(name, index)));
    publish("mcfc-two-bottlenecks", "Run | Flow | Mbit/s | Reward | Cost", rows.concat());

    for run in &runs {
        for [reward, cost] in rewards_and_costs(run) {
            assert_near(&run.name, reward, cost, 0.01 * cost);
        }
    }
}
