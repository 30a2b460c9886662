//! "Estimating an Additive Path Cost with Explicit Congestion Notification".

use super::{named, publish, range, simulate};
use crate::{Run, assert_near};

const ALGORITHMS: [&str; 6] =
    ["primal", "dual1", "dual2", "dual-red", "primal-dual1", "primal-dual2"];
const SHORTENED: [[&str; 2]; 2] = [["\"15s\"", "\"2.5s\""], ["\"7s\"", "\"1.5s\""]];

/// For N1 = 1, 10 and 30, and each seed: a five-hop flow's rate over a one-hop flow's.
fn ratios(runs: &[Run], name: &str) -> [Vec<f64>; 3] {
    let ratio = |run: &Run| run.mbit("long-") / run.mbit("short-");
    [1, 10, 30]
        .map(|count| named(runs, &format!("{name}-n{count}")).into_iter().map(ratio).collect())
}

fn cells(ratios: [Vec<f64>; 3], factor: f64) -> String {
    ratios.map(|seeds| range(seeds.into_iter().map(|ratio| ratio * factor), 3)).join(" | ")
}

#[test]
fn five_hop_flows_get_a_fifth_only_with_the_correction() {
    let names = || ALGORITHMS.into_iter().chain(["uncorrected"]);
    let simulated =
        |name| simulate("ecn-parking-lot", &SHORTENED, &["--run", &format!("{name}-n*")]);
    let runs: Vec<_> = names().flat_map(simulated).collect();
    let row = |name| {
        let paper = if name == "uncorrected" { "above 0.2, up to 0.3" } else { "about 0.2" };
        let own = runs.iter().filter(|run| run.name.starts_with(&format!("{name}-n")));
        let utilization = range(own.map(|run| 100.0 * run.utilization), 0);
        format!("`{name}` | {paper} | {} | {utilization}", cells(ratios(&runs, name), 1.0))
    };
    let heading = "Run | Paper | N1 = 1 | N1 = 10 | N1 = 30 | Utilisation, %";
    publish("ecn-parking-lot", heading, names().map(row));

    for name in ALGORITHMS {
        ratios(&runs, name)
            .concat()
            .into_iter()
            .for_each(|ratio| assert_near(name, ratio, 0.2, 0.03));
    }
    let [one, ten, thirty] = ratios(&runs, "uncorrected");
    for ((one, ten), thirty) in one.into_iter().zip(ten).zip(thirty) {
        assert!(one < ten && ten < thirty && thirty > 0.25, "{one}, {ten}, {thirty}");
    }
    assert!(runs.iter().all(|run| run.utilization > 0.94 && run.loss == 0.0));
}

#[test]
fn the_ratio_of_dctcp_windows_drifts_up() {
    let shortened = [["\"4s\"", "\"1.5s\""], ["\"2s\"", "\"0.75s\""]];
    let runs = simulate("dctcp-parking-lot", &shortened, &[]);
    // A window is a rate times its round trip.
    let row =
        |(name, paper)| format!("`{name}` | {paper} | {}", cells(ratios(&runs, name), 14.0 / 6.0));
    let rows = [("plain", "0.04, rising to 0.1"), ("corrected", "almost the same for all N1")];
    publish("dctcp-parking-lot", "Run | Paper | N1 = 1 | N1 = 10 | N1 = 30", rows.map(row));

    // The paper's steady ratio under the correction is not reproduced.
    let [one, _, thirty] = ratios(&runs, "plain");
    assert!(one.into_iter().zip(thirty).all(|(one, thirty)| thirty > 1.5 * one));
}
