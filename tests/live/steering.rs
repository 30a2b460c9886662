use std::time::Instant;

use anyhow::Result;
use lotka_lab::{Download, Setup, percentile};

use crate::{
    network::{Network, RIGHT, port},
    support::binary,
};

#[test]
fn cubic_and_bbr_fill_a_swinging_link_with_a_short_queue() -> Result<()> {
    // With the cores kept awake, this measurement sometimes never ends. Its margins allow for
    // late wake-ups instead.
    let Some((awake, _turn)) = crate::turn::take() else { return Ok(()) };
    drop(awake);
    let trace = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/traces/swing.csv").as_ref();
    for congestion in ["cubic", "bbr"] {
        let measure = |setup| {
            Download {
                lotka: binary(),
                setup,
                trace,
                rtt_millis: 40,
                seconds: 10,
                congestion,
                core: None,
            }
            .measure(|_| Ok(()))
        };
        let fifo = measure(Setup::FIFO)?;
        for setup in [Setup::EDGE, Setup::CHAIN] {
            let found = measure(setup)?;
            let (part, p95) = (found.goodput_mbit / fifo.goodput_mbit, found.queue_delay[1]);
            println!("{congestion}, {}: {part:.2} of fifo's goodput, p95 {p95:.1} ms", setup.name);
            assert!(part > 0.7 && p95 < 25.0 && p95 < fifo.queue_delay[1] / 4.0);
        }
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
    live_test!();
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
    live_test!();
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
