//! "LGCC: A Novel High-Throughput and Low Delay Paradigm Shift in Multi-Hop Congestion Control".

use super::{named, publish, publish_plot, range, simulate};
use crate::{Run, assert_near};

/// A full frame in a loop has 1514 bytes, of which the flow's own IP packet is 1444.
const PAYLOAD: f64 = 1444.0 / 1514.0;

#[test]
fn five_loops_share_a_changing_link_at_the_marking_of_equation_22() {
    let equation_22 = 1.0 - 5_f64.powf(-3_f64.ln() / 10_f64.ln());
    let runs = simulate("lgcc-dumbbell", &[], &[]);
    let shares = |window: &Run| {
        let fair = window.capacity_mbit * PAYLOAD / 5.0;
        window.flows.iter().map(|flow| flow.mbit / fair).collect::<Vec<_>>()
    };
    let row = |(name, mbit): (&str, u32)| {
        let windows = named(&runs, name).into_iter().flat_map(|run| &run.windows);
        let windows = windows.filter(|window| window.name.starts_with(&mbit.to_string()));
        format!(
            "`{name}` | {mbit} | {} | {} | {} | {}",
            range(windows.clone().flat_map(|window| &window.flows).map(|flow| flow.mbit), 1),
            range(windows.clone().flat_map(shares).map(|share| 100.0 * share), 1),
            range(windows.clone().map(|window| window.marked), 3),
            range(windows.map(|window| window.queue_delay_ms.p50), 1),
        )
    };
    let cases = ["lgcc", "lgcc-one-queue"].map(|name| [500, 400, 300].map(|mbit| (name, mbit)));
    let heading = "Run | Link, Mbit/s | A flow, Mbit/s | Of its fair share, % | Marked | Median queueing delay, ms";
    publish("lgcc-dumbbell", heading, cases.concat().into_iter().map(row));
    publish_plot("lgcc-dumbbell", "lgcc");

    for run in &runs {
        shares(run).into_iter().for_each(|share| assert_near(&run.name, share, 1.0, 0.05));
        for window in &run.windows {
            assert_near(
                format!("{} at {}", run.name, window.name),
                window.marked,
                equation_22,
                0.03,
            );
        }
    }
    // In one queue, the chance of the marks alone spreads single windows by more than 5%.
    for window in named(&runs, "lgcc").into_iter().flat_map(|run| &run.windows) {
        shares(window).into_iter().for_each(|share| assert_near(&window.name, share, 1.0, 0.05));
    }
}

/// For each 100 ms after the second flow's start at 1 s: the seconds from that start to its end,
/// and whether the flow was within 10% of half of what the link delivers when it is full.
fn closeness(run: &Run) -> Vec<(f64, bool)> {
    let series = run.series.as_ref().unwrap();
    let fair = run.capacity_mbit * if run.name == "lgcc" { PAYLOAD } else { 1500.0 / 1514.0 } / 2.0;
    let samples: Vec<_> =
        series.time_s.iter().zip(&series.flow_mbit[1]).filter(|(time, _)| **time > 1.0).collect();
    let judge = |five: &[(&f64, &f64)]| {
        let mbit = five.iter().map(|(_, mbit)| **mbit).sum::<f64>() / 5.0;
        (five[4].0 - 1.0, (mbit / fair - 1.0).abs() <= 0.1)
    };
    samples.windows(5).map(judge).collect()
}

#[test]
fn a_second_flow_gets_its_share_sooner_than_under_abc() {
    let runs = simulate("lgcc-join", &[], &["--series"]);
    // A flow that never gets there counts as getting there when the run ends.
    let reached = |run: &Run| {
        closeness(run).iter().find(|(_, is_close)| *is_close).map_or(6.0, |step| step.0)
    };
    let row = |(name, paper)| {
        let seeds = named(&runs, name).into_iter();
        let jain = range(seeds.clone().map(|run| run.jain), 3);
        format!("`{name}` | {paper} | {} | {jain}", range(seeds.map(reached), 2))
    };
    let rows = [("lgcc", "under 0.5"), ("abc", "about 2.4"), ("abc-every-link", "")];
    let heading = "Run | Paper, s | Within 10% after, s | Jain's index in the last second";
    publish("lgcc-join", heading, rows.map(row));
    ["abc", "lgcc"].into_iter().for_each(|run| publish_plot("lgcc-join", run));

    for (lgcc, abc) in named(&runs, "lgcc").into_iter().zip(named(&runs, "abc")) {
        let (ours, theirs) = (reached(lgcc), reached(abc));
        assert!(ours <= 0.5 && 4.0 * ours <= theirs, "{ours} s against {theirs} s");
        assert!(closeness(lgcc).iter().all(|&(time, is_close)| is_close || time < 0.5));
    }
}

#[test]
fn lgcc_queues_least_when_the_capacity_drops() {
    let runs = simulate("lgcc-capacity-drop", &[], &[]);
    let row = |(name, paper)| {
        let over_seeds = |figure: fn(&Run) -> f64, decimals| {
            range(named(&runs, name).into_iter().map(figure), decimals)
        };
        format!(
            "`{name}` | {paper} | {} | {} | {} | {} | {}",
            over_seeds(|run| run.window("drop").queue_packets, 0),
            over_seeds(|run| run.window("drop").queue_delay_ms.p50, 2),
            over_seeds(|run| run.window("drop").queue_delay_ms.p99, 1),
            over_seeds(|run| 100.0 * run.window("steady").utilization, 1),
            over_seeds(|run| 100.0 * run.window("recovery").utilization, 1),
        )
    };
    let rows = [
        ("dctcp", "largest queue, slow to refill"),
        ("lgc", "fluctuates in the drop"),
        ("abc", "tracks the change"),
        ("lgcc", "smallest queue, fastest"),
    ];
    let heading = "Run | Paper | Bottleneck's queue in the drop, packets | End-to-end delay in the drop, median, ms \
                   | p99, ms | Utilisation before, % | In the second after, %";
    publish("lgcc-capacity-drop", heading, rows.map(row));

    for seed in runs.chunks(4) {
        let [dctcp, lgc, abc, lgcc] = seed else { panic!("a run is missing") };
        for other in [dctcp, lgc, abc] {
            let [ours, theirs] = [lgcc, other].map(|run| run.window("drop"));
            assert!(ours.queue_packets < theirs.queue_packets / 10.0, "{}", other.name);
            assert!(ours.queue_delay_ms.p50 < theirs.queue_delay_ms.p50, "{}", other.name);
        }
        for other in [lgc, abc, lgcc] {
            assert!(
                other.window("recovery").utilization > dctcp.window("recovery").utilization + 0.05
            );
        }
        assert!(seed.iter().all(|run| run.window("steady").utilization > 0.93));
    }
}
