//! DualPI2 (RFC 9332).

use super::{named, publish, range, simulate};
use crate::{Run, assert_near};

#[test]
fn dctcp_gets_the_rate_of_classic_tcp_without_its_queue() {
    let runs = simulate("l4s-coexistence", &[], &[]);
    let columns: [fn(&Run) -> f64; 5] = [
        |run| run.mbit("dctcp"),
        |run| run.mbit("classic"),
        |run| run.flows[0].mean_queue_delay_ms,
        |run| run.flows[0].queue_delay_ms.p99,
        |run| run.flows[1].mean_queue_delay_ms,
    ];
    let row = |name| {
        let cells = columns.map(|column| range(named(&runs, name).into_iter().map(column), 1));
        format!("`{name}` | {}", cells.join(" | "))
    };
    let heading = "Run | DCTCP, Mbit/s | Classic | L queue, mean ms | p99 | Classic queue, mean ms";
    publish("l4s-coexistence", heading, ["reno", "cubic", "cubic-ecn"].map(row));

    for run in &runs {
        let [dctcp, classic, mean, p99, classic_mean] = columns.map(|column| column(run));
        assert_near(&run.name, dctcp / classic, 1.0, 0.2);
        assert_near(&run.name, classic_mean, 15.0, 3.0);
        assert!(mean < 1.0 && p99 < 2.0 && run.utilization > 0.97, "{run:?}");
    }
}
