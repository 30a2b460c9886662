//! `edge` steering TCP: whole connections replayed, with data on one port and ACKs on the other.

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use etherparse::TcpHeader;

use super::{Row, Subject, forwarding::L3FWD};
use crate::{
    bench::{Bench, Sample},
    capture::{Capture, Ports},
    frames::{WINDOW, connections},
    l3fwd::L3fwd,
    output::Recording,
    router::{RECEIVED, SENT, Setup, forwarded},
};

/// The fraction of the segments that is steered, and of the ACKs that is edited. Handshakes are neither.
const STEERED: RangeInclusive<f64> = 0.85..=1.0;

const EDGE: Subject = Subject::lotka("edge", lotka);
const L3FWD_TCP: Subject = Subject::peer("l3fwd both ways", |bench| {
    L3fwd::best_by_prefix(bench)?.measure(bench, &ports(bench)?)
});

pub const ROWS: &[Row] =
    &[Row::pair("edge", EDGE, L3FWD_TCP), Row::pair("edge-null", EDGE, L3FWD).at_least(0.4)];

fn ports(bench: &Bench) -> Result<Ports> {
    let capture = |port| Capture::new(bench, &format!("tcp{port}"), connections(port));
    Ok(capture(0)?.answered_by(&capture(1)?))
}

/// The Mpps of both directions together.
fn lotka(bench: &Bench) -> Result<Sample> {
    let out_keys = "rate = '40gbit'\npipeline = 'edge'".into();
    let setup = Setup { out_keys, ..Setup::new(bench, &ports(bench)?) };
    bench.check_once(|| check_output(bench, setup.clone()))?;

    let window = setup.start(bench)?.window()?;
    let (answers, returned) = ("/ports/out/rx_packets", "/ports/in/tx_packets");
    window.ensure_equal(returned, answers)?;
    let steering = |name| format!("/ports/out/queue/steering/{name}");
    let steered = 100.0 * window.fraction(&steering("steered_packets"), SENT, STEERED)?;
    let lowered = 100.0 * window.fraction(&steering("windows_lowered"), answers, STEERED)?;
    window.ensure_equal(answers, RECEIVED)?;
    let note =
        format!("{steered:.0}% of the segments steered, {lowered:.0}% of the windows lowered");
    Ok(Sample::noted(forwarded(&window)? + window.mpps(returned)?, note))
}

fn check_output(bench: &Bench, mut setup: Setup) -> Result<()> {
    let [answers, data] = [0, 1].map(|port| Recording::attach(bench, &mut setup, port));
    data.finish(setup.start(bench)?)?;
    data.frames_to_gateway(1)?;
    let (answers, mut lowered) = (answers.frames_to_gateway(1)?, 0);
    for frame in &answers {
        lowered += u32::from(TcpHeader::from_slice(&frame.payload)?.0.window_size < WINDOW);
    }
    let part = f64::from(lowered) / answers.len() as f64;
    ensure!(STEERED.contains(&part), "only {part} of the ACKs have a lower window");
    Ok(())
}
