//! "Improved Utility-based Congestion Control for Delay-Constrained Communication".

use super::{named, publish, publish_plot, range, simulate};
use crate::{Run, assert_near};

/// The link's delay each way, in milliseconds.
const PROPAGATION: f64 = 25.0;

/// Eq. 18, in milliseconds, with h / beta = 0.2 Mbit/s and T = 100 ms.
fn predicted_delay(mbit: f64) -> f64 {
    (PROPAGATION * 0.2 / mbit + 100.0) / (1.0 - 0.2 / mbit)
}

#[test]
fn flows_share_equally_at_the_delay_of_equation_18() {
    let runs = simulate("dccc-fairness", &[], &[]);
    // The rate and the one-way delay of every flow that is active, on every seed.
    let flows = |name, window: Option<&str>| -> Vec<[f64; 2]> {
        let active = |run: &Run| {
            let flows = window.map_or(&run.flows[..3], |name| &run.window(name).flows[..2]);
            Vec::from_iter(
                flows.iter().map(|flow| [flow.mbit, PROPAGATION + flow.mean_queue_delay_ms]),
            )
        };
        named(&runs, name).into_iter().flat_map(active).collect()
    };
    let phases = [
        ("60 to 100", Some("before"), 1.5),
        ("180 to 260", None, 1.0),
        ("300 to 360", Some("after"), 1.5),
    ];
    let row = |(span, window, share)| {
        let cell = |name, column: usize, decimals| {
            range(flows(name, window).iter().map(|flow| flow[column]), decimals)
        };
        let (mbit, delay, lossy) = (cell("delay", 0, 2), cell("delay", 1, 1), cell("loss", 0, 2));
        format!("{span} | {share:.1} | {mbit} | {:.1} | {delay} | {lossy}", predicted_delay(share))
    };
    let heading =
        "Seconds | Paper, Mbit/s | Lotka | Eq. 18, ms | Lotka | Mbit/s in the short buffer";
    publish("dccc-fairness", heading, phases.map(row));
    publish_plot("dccc-fairness", "delay");

    for (span, window, share) in phases {
        for [mbit, _] in flows("loss", window) {
            assert_near(span, mbit, share, 0.15 * share);
        }
        for [mbit, delay] in flows("delay", window) {
            assert_near(span, mbit, share, 0.03 * share);
            assert_near(span, delay, predicted_delay(share), 2.0);
        }
    }
}

#[test]
fn about_h_over_beta_remains_against_tcp_in_a_deep_buffer() {
    let runs = simulate("dccc-vs-tcp", &[], &[]);
    let kbit =
        |name: &str| Vec::from_iter(named(&runs, name).iter().map(|run| 1e3 * run.mbit("dccc")));
    let row = |(buffer, packets, paper)| {
        let [cubic, reno] = ["cubic", "reno"].map(|tcp| range(kbit(&format!("{buffer}-{tcp}")), 0));
        format!("`{buffer}` | {packets} | {paper} | {cubic} | {reno}")
    };
    let rows = [
        ("shallow", 30, "more than TCP gets"),
        ("deep", 180, "nears 200"),
        ("deeper", 600, "not simulated"),
    ];
    let heading = "Buffer | Packets | Paper, kbit/s | Against CUBIC | Against Reno";
    publish("dccc-vs-tcp", heading, rows.map(row));

    for name in ["deep-cubic", "deeper-reno"] {
        kbit(name).into_iter().for_each(|kbit| assert_near(name, kbit, 200.0, 30.0));
    }
    assert!(runs.iter().all(|run| run.mbit("dccc") > 0.14));
}
