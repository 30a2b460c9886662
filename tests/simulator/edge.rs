//! TCP through `edge` at a known rate, in the mixes for which people choose CAKE. Each
//! simulated flow has addresses of its own, so fairness between hosts is tested elsewhere.

use crate::{Run, assert_near, run_of};

/// A server and two hosts, with a round trip of 30 ms. `keys` are the scenario's own and its flows.
fn run(pipeline: &str, [down, up]: [f64; 2], keys: &str) -> Run {
    run_of(&format!(
        "{keys}
        [link.internet]\npath = ['server', 'hub']\ndelay = '15ms'
        [link.access]\npath = ['hub', 'site']\ndelay = '20us'
        rate = '{down}mbit'\npipeline = '{pipeline}'
        reverse.rate = '{up}mbit'\nreverse.pipeline = '{pipeline}'
        [link.a]\npath = ['site', 'a']\ndelay = '20us'
        [link.b]\npath = ['site', 'b']\ndelay = '20us'"
    ))
}

fn flows(name: &str, [from, to]: [&str; 2], count: u32, keys: &str) -> String {
    format!(
        "[flow.{name}]\nfrom = '{from}'\nto = '{to}'\ntcp = 'cubic'\ncount = {count}
        start = '100ms'\njitter = '20ms'\n{keys}\n"
    )
}

const SETTLED: &str = "duration = '8s'\nmeasure_from = '2s'\n";

#[test]
fn many_transfers_that_start_together_queue_no_more_than_under_fq_codel() {
    for (mbit, count) in [(10.0, 100), (50.0, 300), (2.0, 20)] {
        let keys = "duration = '5s'\n".to_owned() + &flows("a", ["server", "a"], count, "");
        let [edge, codel] = ["edge", "fq-codel"].map(|name| run(name, [mbit; 2], &keys));
        let [ours, theirs] = [&edge, &codel].map(|run| &run.queue_delay_ms);
        println!("{count} flows: {ours:?} against {theirs:?}");
        assert!(ours.p50 <= 1.1 * theirs.p50 && ours.p95 <= 1.1 * theirs.p95);
        assert!(edge.mbit("a") >= 0.98 * codel.mbit("a"));
    }
}

#[test]
fn a_download_keeps_its_rate_beside_uploads_on_a_thin_uplink() {
    for (rates, uploads) in [([50.0, 1.0], 4), ([50.0, 1.0], 16), ([200.0, 5.0], 4)] {
        let keys =
            flows("down", ["server", "a"], 1, "") + &flows("up", ["a", "server"], uploads, "");
        let run = run("edge", rates, &format!("duration = '10s'\nmeasure_from = '6s'\n{keys}"));
        let (down, up) = (run.mbit("down"), run.mbit("up") * f64::from(uploads));
        println!("{down} and {up} of {rates:?} Mbit/s");
        assert!(down > 0.9 * rates[0] && up > 0.9 * rates[1]);
    }
}

#[test]
fn a_steered_class_gets_its_share_and_takes_what_is_left() {
    for (dscp, share) in [(46, 0.25), (8, 1.0 / 16.0)] {
        let marked = flows("marked", ["server", "a"], 1, &format!("dscp = {dscp}"));
        let beside = |keys| {
            let plain = flows("plain", ["server", "b"], 2, keys);
            run("edge", [50.0; 2], &format!("{SETTLED}{marked}{plain}"))
        };
        let both = beside("");
        assert_near("its share", both.mbit("marked") / 49.5, share, 0.015);
        assert!(both.loss == 0.0 && both.utilization > 0.98, "{both:?}");
        assert_near("Mbit/s when alone", beside("stop = '1s'").mbit("marked"), 49.5, 1.0);
    }
}

#[test]
fn a_link_of_256_kbit_is_full_and_no_slower_than_under_fq_codel() {
    for count in [1, 4] {
        let keys = "duration = '60s'\nmeasure_from = '10s'\n".to_owned()
            + &flows("a", ["server", "a"], count, "");
        let [edge, codel] = ["edge", "fq-codel"].map(|name| run(name, [0.256; 2], &keys));
        let delays = [&edge, &codel].map(|run| run.queue_delay_ms.p95);
        assert!(edge.utilization > 0.98 && edge.loss == 0.0 && delays[0] <= delays[1], "{edge:?}");
    }
}
