//! "Improving the Convergence and Stability of Congestion Control Algorithm".

use super::{named, publish, publish_plot, range, simulate};
use crate::{Run, assert_near};

#[test]
fn three_bottlenecks_are_shared_max_min_fairly() {
    let runs = simulate("cltcp-parking-lot", &[], &[]);
    let shares = [("flow-1", 30.0), ("flow-2", 90.0), ("flow-3", 30.0), ("flow-4", 90.0)];
    let row = |(flow, mbit)| {
        format!("`{flow}` | {mbit} | {}", range(runs.iter().map(|run| run.mbit(flow)), 1))
    };
    publish("cltcp-parking-lot", "Flow | Paper, Mbit/s | Lotka", shares.map(row));

    for run in &runs {
        for (flow, mbit) in shares {
            assert_near(flow, run.mbit(flow), mbit, 0.03 * mbit);
        }
    }
}

/// The rates of the four flows that are measured.
fn rates(run: &Run) -> impl Iterator<Item = f64> {
    run.flows[..4].iter().map(|flow| flow.mbit)
}

#[test]
fn a_full_link_is_shared_equally_whatever_the_round_trips_and_disturbances() {
    let runs = simulate("cltcp-dumbbell", &[], &[]);
    let disturbed = named(&runs, "disturbed");
    let window = |name| disturbed.iter().map(|run| run.window(name)).collect::<Vec<_>>();
    let row = |(name, runs, paper): (&str, Vec<&Run>, &str)| {
        let cell =
            |value: fn(&Run) -> f64, decimals| range(runs.iter().map(|run| value(run)), decimals);
        let cells = [
            range(runs.iter().flat_map(|run| rates(run)), 1),
            cell(|run| 100.0 * run.utilization, 2),
            cell(|run| run.queue_packets, 0),
            cell(|run| 100.0 * run.loss, 3),
        ];
        format!("{name} | {paper} | {}", cells.join(" | "))
    };
    let rows = [
        ("`rtts`", named(&runs, "rtts"), "equal rates, full link, no loss"),
        ("`undisturbed`", named(&runs, "undisturbed"), "100%, 108 packets, no loss"),
        ("`disturbed`", disturbed.clone(), "98.63%, 393 packets, next to no loss"),
        ("before its burst", window("before"), "25 Mbit/s"),
        ("in its burst", window("burst"), "15 Mbit/s"),
    ];
    let heading = "Run | Paper | Each flow, Mbit/s | Utilisation, % | Queue, packets | Loss, %";
    publish("cltcp-dumbbell", heading, rows.map(row));
    publish_plot("cltcp-dumbbell", "rtts");

    for run in [named(&runs, "rtts"), named(&runs, "undisturbed")].concat() {
        rates(run).for_each(|mbit| assert_near(&run.name, mbit, 30.0, 0.6));
        assert_near(&run.name, run.queue_packets, 100.0, 15.0);
        assert!(run.utilization >= 0.99 && run.loss == 0.0, "{run:?}");
    }
    for run in disturbed {
        assert!(run.utilization >= 0.98, "{}", run.utilization);
        for (window, share) in [("before", 25.0), ("burst", 15.0)] {
            rates(run.window(window)).for_each(|mbit| assert_near(window, mbit, share, 1.0));
        }
    }
}
