//! CLTCP, MCFC, DCCC and DualPI2 reach their papers' results in `lotka sim`.
//!
//! The long scenarios run on one seed. With `LOTKA_FULL=1`, all run on five.

mod support;

use std::{fs, process::Command};

use serde_json::Value;

fn is_full() -> bool {
    std::env::var_os("LOTKA_FULL").is_some()
}

fn output(text: &str, arguments: &[&str]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let mut command = Command::new(support::binary());
    let output = command.args(["sim", "--json"]).arg(file.path()).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn scenario(name: &str) -> String {
    fs::read_to_string(format!("conf/scenarios/{name}.toml")).unwrap()
}

/// The figures of the runs of `text` that match `runs`, for each seed up to `seeds`.
fn simulate(text: &str, runs: &str, seeds: u32) -> impl Iterator<Item = Vec<Value>> {
    (1..=if is_full() { 5 } else { seeds }).map(move |seed| {
        println!("seed {seed}");
        let json = output(text, &["--run", runs, "--seed", &seed.to_string()]);
        serde_json::from_slice::<Value>(&json).unwrap()["runs"].as_array().unwrap().clone()
    })
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().unwrap().iter().find(|item| item["name"] == name).expect(name)
}

fn number(figures: &Value, key: &str) -> f64 {
    figures[key].as_f64().expect(key)
}

/// The rates of the flows whose names start with `prefix`.
fn rates(figures: &Value, prefix: &str) -> Vec<f64> {
    let flows = figures["flows"].as_array().unwrap().iter();
    let chosen = flows.filter(|flow| flow["name"].as_str().unwrap().starts_with(prefix));
    chosen.map(|flow| number(flow, "mbit")).collect()
}

#[track_caller]
fn assert_near(values: &[f64], expected: &[f64], tolerance: f64) {
    println!("{values:.3?} for {expected:.3?}");
    assert_eq!(values.len(), expected.len());
    let is_near = |(value, expected): (&f64, &f64)| (value / expected - 1.0).abs() <= tolerance;
    assert!(values.iter().zip(expected).all(is_near), "not within {tolerance}");
}

#[track_caller]
fn assert_at_least(figures: &Value, key: &str, least: f64) {
    println!("{} {key} {}", figures["name"], figures[key]);
    assert!(number(figures, key) >= least, "below {least}");
}

#[test]
fn cltcp_is_max_min_fair_on_three_bottlenecks() {
    for runs in simulate(&scenario("cltcp-parking-lot"), "*", 1) {
        assert_near(&rates(&runs[0], "flow"), &[30.0, 90.0, 30.0, 90.0], 0.03);
    }
}

#[test]
fn cltcp_fills_the_link_equally_for_any_round_trip_with_a_queue_of_100() {
    for runs in simulate(&scenario("cltcp-dumbbell"), "rtts", 1) {
        assert_near(&rates(&runs[0], "rtt"), &[30.0; 4], 0.02);
        assert_at_least(&runs[0], "utilization", 0.99);
        assert_near(&[number(&runs[0], "queue_packets")], &[100.0], 0.15);
    }
}

#[test]
fn cltcp_keeps_the_link_full_under_disturbing_traffic() {
    for runs in simulate(&scenario("cltcp-dumbbell"), "disturbed", 1) {
        assert_at_least(&runs[0], "utilization", 0.98);
        for (window, mbit) in [("before", 25.0), ("burst", 15.0)] {
            assert_near(&rates(named(&runs[0]["windows"], window), "forward"), &[mbit; 4], 0.06);
        }
    }
}

#[test]
fn mcfc_is_fair_over_round_trips_and_reno_is_not() {
    for runs in simulate(&scenario("mcfc-rtt"), "*", 1) {
        let [coarse, reno, exact] = &runs[..] else { panic!("not three runs") };
        assert_at_least(coarse, "jain", 0.98);
        assert_at_least(exact, "jain", 0.98);
        assert!(number(reno, "jain") < 0.9);
        // Eq. 55, at 100 packets a second.
        assert_near(&[number(coarse, "loss")], &[50.0 / (50.0 + 100.0 * 100.0)], 0.2);
    }
}

#[test]
fn exact_mcfc_meets_equation_11_on_two_bottlenecks() {
    for run in simulate(&scenario("mcfc-two-bottlenecks"), "*", 5).flatten() {
        // The schemes count frames, and the report counts IP packets.
        let frames: Vec<_> = rates(&run, "").iter().map(|mbit| mbit * 1514.0 / 1500.0).collect();
        let [both, first, second] = frames[..] else { panic!("not three flows") };
        let cost = |flow: f64, capacity: f64| 1.0 / (1.0 - flow / (0.98 * capacity));
        let costs = [cost(both + first, 20.0), cost(both + second, 10.0)];
        let rewards = [both, first, second].map(|rate| 100.0 / rate);
        assert_near(&rewards, &[costs[0] + costs[1], costs[0], costs[1]], 0.02);
    }
}

#[test]
fn dccc_shares_equally_at_the_delay_of_equation_18() {
    for runs in simulate(&scenario("dccc-fairness"), "delay", 5) {
        let window = |name| named(&runs[0]["windows"], name);
        for (figures, flows, mbit) in
            [(window("before"), 2, 1.5), (&runs[0], 3, 1.0), (window("after"), 2, 1.5)]
        {
            assert_near(&rates(figures, "dccc")[..flows], &vec![mbit; flows], 0.05);
            let floor_over_rate = 0.2 / mbit;
            let expected = (25.0 * floor_over_rate + 100.0) / (1.0 - floor_over_rate);
            let queued = number(named(&figures["flows"], "dccc-1"), "mean_queue_delay_ms");
            assert_near(&[25.0 + queued], &[expected], 0.02);
        }
    }
}

#[test]
fn dccc_keeps_h_over_beta_against_tcp_in_a_deep_buffer() {
    for runs in simulate(&scenario("dccc-vs-tcp"), "deep-cubic", 5) {
        assert_near(&rates(&runs[0], "dccc"), &[0.2], 0.15);
    }
}

#[test]
fn dualpi2_balances_dctcp_with_classic_tcp_and_keeps_its_queue_short() {
    for run in simulate(&scenario("l4s-coexistence"), "*", 1).flatten() {
        assert_near(&rates(&run, ""), &[20.0; 2], 0.2);
        assert_at_least(&run, "utilization", 0.97);
        let [dctcp, classic] = ["dctcp", "classic"].map(|name| named(&run["flows"], name));
        assert!(number(&dctcp["queue_delay_ms"], "p99") < 2.0 && dctcp["loss"] == 0.0, "{dctcp}");
        assert_near(&[number(classic, "mean_queue_delay_ms")], &[15.0], 0.2);
    }
}

/// Two flows of `first` and two of `second` on 20 Mbit/s, with a round trip of 20 ms.
fn contest(family: &str, pipeline: &str, first: &str, second: &str) -> Value {
    let flow = "count = 2, from = 'a', to = 'b', jitter = '1s'";
    let text = format!(
        "duration = '60s'\nmeasure_from = '30s'\nfamily = '{family}'
         link.only = {{ path = ['a', 'b'], delay = '10ms', rate = '20mbit', {pipeline} }}
         flow.first = {{ {flow}, controller.{first} }}
         flow.second = {{ {flow}, controller.{second} }}"
    );
    simulate(&text, "*", 1).next().unwrap().remove(0)
}

#[test]
fn each_scheme_shares_a_port_with_classic_traffic_in_both_ip_versions() {
    for family in ["ipv4", "ipv6"] {
        for (pipeline, scheme) in
            [("cltcp", "cltcp = {}"), ("mcfc", "mcfc.alpha = '100mbit'"), ("l4s", "dctcp = {}")]
        {
            let run = contest(family, &format!("pipeline = '{pipeline}'"), scheme, "cubic = {}");
            assert_near(&rates(&run, ""), &[5.0; 4], if pipeline == "l4s" { 0.3 } else { 0.1 });
        }
    }
}

#[test]
fn dualpi2_bounds_the_delay_under_a_flood_that_ignores_marks() {
    let run = contest(
        "ipv4",
        "pipeline = 'l4s'",
        "dctcp = {}",
        "constant = { rate = '20mbit', ecn = true }",
    );
    assert!(number(&run["queue_delay_ms"], "p99") < 30.0, "{run}");
}

#[test]
fn senders_that_no_router_answers_do_not_flood_the_path() {
    for scheme in ["cltcp = {}", "mcfc = {}"] {
        let run = contest("ipv4", "limit = 50", scheme, scheme);
        assert!(number(&run, "loss") < 0.02, "{run}");
        assert_at_least(&run, "utilization", 0.7);
    }
}

#[test]
fn the_same_seed_gives_the_same_bytes() {
    for name in ["mcfc-two-bottlenecks", "dccc-fairness"] {
        let [first, again, other] =
            ["7", "7", "8"].map(|seed| output(&scenario(name), &["--series", "--seed", seed]));
        let runs = |json: &[u8]| serde_json::from_slice::<Value>(json).unwrap()["runs"].take();
        assert!(first == again && runs(&first) != runs(&other), "{name}");
    }
}
