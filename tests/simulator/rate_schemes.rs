//! CLTCP, MCFC, DCCC and DualPI2 outside their papers' scenarios.

use std::path::Path;

use crate::{Run, assert_near, run_of, sim};

/// Two flows of `first` and two of `second` on 20 Mbit/s, with a round trip of 20 ms.
fn contest(family: &str, port: &str, first: &str, second: &str) -> Run {
    let flow = "count = 2, from = 'a', to = 'b', jitter = '1s'";
    run_of(&format!(
        "duration = '60s'\nmeasure_from = '30s'\nfamily = '{family}'
        link.only = {{ path = ['a', 'b'], delay = '10ms', {port} }}
        flow.first = {{ {flow}, controller.{first} }}
        flow.second = {{ {flow}, controller.{second} }}"
    ))
}

#[test]
fn each_shares_a_port_with_classic_traffic_in_both_ip_versions() {
    // DualPI2 balances windows, and these are of few packets.
    for (pipeline, scheme, tolerance) in [
        ("cltcp", "cltcp = {}", 0.1),
        ("mcfc", "mcfc.alpha = '100mbit'", 0.5),
        ("l4s", "dctcp = {}", 1.5),
    ] {
        for family in ["ipv4", "ipv6"] {
            let port = format!("rate = '20mbit', pipeline = '{pipeline}'");
            for flow in contest(family, &port, scheme, "cubic = {}").flows {
                assert_near(
                    format!("{} of {pipeline} in {family}", flow.name),
                    flow.mbit,
                    5.0,
                    tolerance,
                );
            }
        }
    }
}

#[test]
fn dualpi2_holds_its_target_under_a_flood_that_ignores_marks() {
    let flood = "constant = { rate = '20mbit', ecn = true }";
    let run = contest("ipv4", "rate = '20mbit', pipeline = 'l4s'", "dctcp = {}", flood);
    assert_near("delay", run.queue_delay_ms.p50, 15.0, 2.0);
}

#[test]
fn senders_that_no_router_answers_do_not_flood_the_path() {
    for scheme in ["cltcp = {}", "mcfc = {}"] {
        let run = contest("ipv4", "rate = '20mbit', limit = 50", scheme, scheme);
        assert!(run.loss < 0.02 && run.utilization > 0.95 && run.jain > 0.95, "{run:?}");
    }
}

#[test]
fn each_fills_the_link_again_after_an_outage() {
    for (pipeline, scheme) in
        [("cltcp", "cltcp"), ("mcfc", "mcfc"), ("fifo", "dccc"), ("l4s", "dctcp")]
    {
        let steps = "[['0s', '20mbit'], ['5s', '0bit'], ['8s', '10mbit']]";
        let (port, scheme) =
            (format!("steps = {steps}, pipeline = '{pipeline}'"), format!("{scheme} = {{}}"));
        let run = contest("ipv6", &port, &scheme, &scheme);
        assert!(run.utilization > 0.9 && run.queue_delay_ms.p95 < 200.0, "{scheme}: {run:?}");
    }
}

#[test]
fn the_same_seed_gives_the_same_bytes() {
    for name in ["mcfc-two-bottlenecks", "dccc-fairness", "l4s-coexistence"] {
        let path = Path::new("conf/scenarios").join(name).with_extension("toml");
        let [first, again, other] = ["7", "7", "8"]
            .map(|seed| sim(&path, &["--json", "--series", "--seed", seed]).unwrap());
        assert!(first == again && first != other.replace("\"seed\": 8", "\"seed\": 7"), "{name}");
    }
}
