use std::time::Instant;

use anyhow::Result;
use lotka_lab::{Conditions, Download, Setup, percentile};

use crate::{
    network::{Network, RIGHT, port},
    support::{
        binary,
        bounds::{self, Limit},
    },
};

/// Over that of a drop-tail queue in the same run.
const GOODPUT: Limit = Limit { quiet: 0.88, busy: 0.7 };
const MEDIAN_WAIT_MILLIS: Limit = Limit { quiet: 3.0, busy: 7.0 };
const P95_WAIT_MILLIS: Limit = Limit { quiet: 12.0, busy: 25.0 };

#[test]
fn cubic_and_bbr_fill_a_swinging_link_with_a_short_queue() -> Result<()> {
    supervised!(needs_root, alone, deadline_seconds(300));
    let trace = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/traces/swing.csv").as_ref();
    for congestion in ["cubic", "bbr"] {
        let measure = |setup| {
            let conditions = Conditions { lotka: binary(), trace, rtt_millis: 40, core: None };
            Download { setup, conditions, seconds: 10, congestion }.measure(|_| Ok(()))
        };
        bounds::check(|figures| {
            // One after the other, since six routers on one core would delay each other.
            let [fifo, _, edge, with_loop] = Setup::KNOWN_CAPACITY;
            let fifo = measure(fifo)?;
            for setup in [edge, with_loop] {
                let found = measure(setup)?;
                let name = |figure| format!("{congestion}, {}: {figure}", setup.name);
                let goodput = found.goodput_mbit / fifo.goodput_mbit;
                figures.at_least(&name("goodput over fifo's"), goodput, GOODPUT);
                figures.at_most(
                    &name("the median wait in ms"),
                    found.queue.p50,
                    MEDIAN_WAIT_MILLIS,
                );
                figures.at_most(&name("the p95 wait in ms"), found.queue.p95, P95_WAIT_MILLIS);
                let wait = found.queue.p95 / fifo.queue.p95;
                figures.at_most(&name("the p95 wait over fifo's"), wait, Limit::always(0.1));
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The median time of short transfers, in ms, beside a bulk one if `is_busy`.
fn completion_time(pipeline: &str, is_busy: bool) -> Result<f64> {
    let mut network = Network::new()?;
    let wan_keys = format!("rate = '50mbit'\npipeline = '{pipeline}'");
    network.start(
        &(port("lan", "af_packet:lan", 0, 1, "delay = '20ms'")
            + &port("wan", "af_packet:wan", 2, 1, &wan_keys)),
    )?;
    let _bulk =
        is_busy.then(|| network.transfer(RIGHT[0], "--time 20 --congestion cubic")).transpose()?;
    let mut times = Vec::new();
    for _ in 0..9 {
        let mut copy = network.copy(RIGHT[0], 300_000)?;
        let start = Instant::now();
        copy.start()?.finish()?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok(percentile(&times, 0.5))
}

#[test]
fn short_flows_finish_no_later_than_under_fq_codel() -> Result<()> {
    supervised!(needs_root, alone);
    for is_busy in [false, true] {
        let (theirs, ours) =
            (completion_time("fq-codel", is_busy)?, completion_time("edge", is_busy)?);
        println!("300 kB, busy {is_busy}: {ours:.0} ms against {theirs:.0} ms");
        assert!(ours < theirs * 1.15);
    }
    Ok(())
}

#[test]
fn a_steered_file_arrives_intact_in_both_ip_versions() -> Result<()> {
    supervised!(needs_root, alone);
    let network = Network::with_router(
        "af_packet",
        "rate = '200mbit'\npipeline = 'edge'\ndelay = '10ms'\n[runtime]\nworkers = [0, 1]",
    )?;
    for address in RIGHT {
        network.copy(address, 20_000_000)?.start()?.finish()?;
    }
    let steering = &network.routers[0].stats()?["ports"]["wan"]["queue"]["steering"];
    assert!(steering["steered_packets"].as_u64() > Some(25_000), "{steering}");
    network.stop()
}
