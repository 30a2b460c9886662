//! `edge` steering TCP: whole connections replayed, with data on one port and ACKs on the other.

use anyhow::{Result, ensure};
use etherparse::{TcpHeader, TcpOptionElement};

use super::{Row, Subject, forwarding::L3FWD};
use crate::{
    bench::{Bench, Sample},
    frames::{Capture, FLOWS, Flow, Ports, Version::V4},
    l3fwd::L3fwd,
    output::Recording,
    router::{RECEIVED, SENT, Setup, forwarded},
};

/// The segments of a connection in each direction, from its SYN to its FIN.
const STEPS: u32 = 32;
/// The data that fill a frame.
const DATA: [u8; 10] = [0; 10];
/// Steering needs a window whose unit is no larger than a segment.
const WINDOW_SHIFT: u8 = 3;
const WINDOW: u16 = u16::MAX;
/// The part of the segments that is steered, and of the ACKs that is edited. Handshakes are neither.
const STEERED: [f64; 2] = [0.85, 1.0];

const EDGE: Subject = Subject::lotka("edge", lotka);
const L3FWD_TCP: Subject = Subject::peer("l3fwd both ways", |bench| {
    L3fwd::best_by_prefix(bench)?.measure(bench, &ports(bench)?)
});

pub const ROWS: &[Row] = &[
    Row::pair("edge", EDGE, L3FWD_TCP).at_least(0.5),
    Row::pair("edge-null", EDGE, L3FWD).at_least(0.5),
];

/// The first sequence number of the sender's segment in `step`.
fn sequence(step: u32) -> u32 {
    if step == 0 { 0 } else { 1 + (step - 1) * DATA.len() as u32 }
}

/// The segment of `flow` in `step` that arrives on `port`: the sender's on 0, its answer on 1.
pub fn segment(flow: Flow, step: u32, port: usize) -> Result<Vec<u8>> {
    let (is_syn, is_fin, receiver_next) = (step == 0, step == STEPS - 1, step.min(1));
    let (flow, own, acknowledged, data) = match port {
        0 => (flow, sequence(step), receiver_next, if is_syn { &[][..] } else { &DATA }),
        _ => (flow.reversed(), receiver_next, sequence(step + 1) + u32::from(is_fin), &[][..]),
    };
    let mut tcp = TcpHeader::new(flow.ports[0], flow.ports[1], own, WINDOW);
    (tcp.syn, tcp.fin, tcp.ack) = (is_syn, is_fin, !is_syn || port == 1);
    tcp.acknowledgment_number = acknowledged;
    if is_syn {
        use TcpOptionElement::{MaximumSegmentSize, Noop, WindowScale};
        tcp.set_options(&[MaximumSegmentSize(1460), Noop, WindowScale(WINDOW_SHIFT)])?;
    }
    let mut frame = Vec::new();
    flow.headers(port).tcp_header(tcp).write(&mut frame, data)?;
    Ok(frame)
}

/// Connections take turns. The ports are read in step, so each answer comes half a turn late.
fn ports(bench: &Bench) -> Result<Ports> {
    let count = FLOWS * STEPS;
    let capture = |port, lag| {
        let places = (0..count).map(move |place| (place + count - lag) % count);
        let frames = places.map(|place| segment(Flow::new(V4, place % FLOWS), place / FLOWS, port));
        Capture::new(bench, &format!("tcp{port}"), frames)
    };
    Ok(capture(0, 0)?.answered_by(&capture(1, FLOWS / 2)?))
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
    ensure!(part >= STEERED[0], "only {part} of the ACKs have a lower window");
    Ok(())
}
