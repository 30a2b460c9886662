//! An LGCC sender with live feedback from the far router, and many loops at once.

use std::{process::Command, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use lotka_lab::{run, wait_for};
use serde_json::{Value, json};

use super::{Row, Subject, forwarding::L3FWD};
use crate::{
    bench::{Bench, Sample},
    capture::Capture,
    frames::{DESTINATIONS, FLOWS, FRAME_LEN, Flow, Version::V4},
    l3fwd::L3fwd,
    link::{Link, add_loop},
    output::Recording,
    peer,
    router::{Lotka, Setup},
    window::{Window, best_of, number},
};

const MANY: u32 = 10_000;
const LONG_FRAME: usize = 1400;
/// A sender that drops less than this fraction of its input is limited by its own core.
const NEGLIGIBLE: f64 = 0.02;

const WRAPPED: &str = "/near/loops/l1/sender/packets";
const DELIVERED: &str = "/far/ports/out/tx_packets";

const LOOP: Subject = Subject::lotka("loop", |bench| lotka(bench, Auth::None, FRAME_LEN));

pub const ROWS: &[Row] = &[
    Row::pair("loop", LOOP, Subject::peer("l3fwd on the link", l3fwd)),
    Row::pair("loop-null", LOOP, L3FWD).at_least(0.35),
    Row::pair(
        "loop-key",
        Subject::lotka("loop with a key", |bench| lotka(bench, Auth::Key, FRAME_LEN)),
        LOOP,
    ),
    Row::pair(
        "loop-cipher",
        Subject::lotka("long frames with a key", |bench| lotka(bench, Auth::Key, LONG_FRAME)),
        Subject::peer("openssl speed", openssl),
    )
    .at_least(0.6),
    Row::alone("many-loops", Subject::once("many loops", many).in_unit("loops"))
        .at_least(MANY as f64),
];

/// Whether a loop's packets are encrypted.
#[derive(Clone, Copy)]
enum Auth {
    None,
    Key,
}

impl Auth {
    /// The bytes that encapsulation adds over IPv4.
    fn overhead(self) -> usize {
        match self {
            Self::None => 56,
            Self::Key => 72,
        }
    }

    fn config(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Key => "key = 'a secret for the benchmark'",
        }
    }
}

/// Both routers, running.
struct Pair<'a> {
    near: Lotka<'a>,
    far: Lotka<'a>,
}

impl<'a> Pair<'a> {
    fn start(bench: &'a Bench, link: Link, [near, far]: &[Setup; 2]) -> Result<Self> {
        let (near, far) = link.connect(bench, || near.start(bench), far)?;
        wait_for("traffic through a loop", || {
            Ok((number(&far.stats()?, "/ports/out/tx_packets")? > 0.0).then_some(()))
        })?;
        Ok(Self { near, far })
    }

    fn window(&self, length: Duration) -> Result<Window> {
        self.near.window_of(length, || {
            Ok(json!({ "near": self.near.stats()?, "far": self.far.stats()? }))
        })
    }
}

fn one_loop(bench: &Bench, link: Link, auth: Auth, frame_len: usize) -> Result<[Setup; 2]> {
    let frames = (0..FLOWS).map(|index| Flow::new(V4, index).udp_of_len(frame_len));
    let capture = Capture::new(bench, &format!("loop-{frame_len}"), frames)?;
    let mut routers = link.routers(bench, &capture.replayed(1))?;
    let key = auth.config();
    add_loop(&mut routers, 1, DESTINATIONS[0], &format!("max_rate = '100gbit'\n{key}"));
    Ok(routers)
}

/// The link on which a loop is fastest.
fn best_link(bench: &Bench) -> Result<Link> {
    let links = bench.rank("a loop's link", &Link::ALL, |link, windows| {
        let pair = Pair::start(bench, link, &one_loop(bench, link, Auth::None, FRAME_LEN)?)?;
        best_of(windows, |length| pair.window(length)?.mpps(DELIVERED))
    })?;
    Ok(links[0])
}

/// The Mpps that the far router unwraps and routes.
fn lotka(bench: &Bench, auth: Auth, frame_len: usize) -> Result<Sample> {
    let link = best_link(bench)?;
    let routers = one_loop(bench, link, auth, frame_len)?;
    bench.check_once(|| {
        let mut routers = routers.clone();
        let mut recording = Recording::attach(bench, &mut routers[1], 1);
        recording.frame_len = frame_len;
        let Pair { near: _near, far } = Pair::start(bench, link, &routers)?;
        recording.finish(far)?;
        recording.frames_to_gateway(2).map(drop)
    })?;

    let window = Pair::start(bench, link, &routers)?.window(bench.options.seconds)?;
    window.ensure_equal(DELIVERED, "/far/loops/l1/receiver/packets")?;
    ensure!(window.gained("/near/loops/l1/sender/reports")? > 0.0, "no feedback arrived");
    // The loop's other messages are few, and of other lengths.
    let wrapped_len = (frame_len + auth.overhead()) as f64;
    let lengths = 0.97 * wrapped_len..=1.01 * wrapped_len;
    window.fraction("/far/ports/in/rx_bytes", "/far/ports/in/rx_packets", lengths)?;
    Ok(Sample::noted(window.mpps(DELIVERED)?, format!("over {link:?}, {}", limit(&window)?)))
}

/// The millions of long frames that OpenSSL encrypts in a second with the loop's cipher, as one stream
/// or as messages, whichever is faster.
fn openssl(bench: &Bench) -> Result<Sample> {
    let (core, seconds) = (bench.core, bench.options.seconds.as_secs_f64().ceil());
    let bytes_per_second = |mode| -> Result<f64> {
        let line = format!(
            "--cpu-list {core} openssl speed -elapsed -mr {mode} -evp aes-256-gcm -bytes {LONG_FRAME} -seconds {seconds}"
        );
        let output = run(Command::new("taskset").args(line.split_whitespace()))?;
        let figures = output.lines().find(|line| line.starts_with("+F:"));
        let figure = figures.and_then(|line| line.rsplit(':').next());
        Ok(figure.with_context(|| format!("openssl says {output}"))?.parse()?)
    };
    let bytes = bytes_per_second("")?.max(bytes_per_second("-aead")?);
    let version = run(Command::new("openssl").arg("version"))?;
    Ok(Sample::noted(
        bytes / LONG_FRAME as f64 / 1e6,
        version.split(" (").next().unwrap_or_default(),
    ))
}

/// The input never pauses, so whatever else holds the sender back shows as drops.
fn limit(window: &Window) -> Result<String> {
    let received = window.gained("/near/ports/in/rx_packets")?;
    let held_back = 1.0 - window.gained(WRAPPED)? / received;
    let refused = window.dropped("/near/ports/out")? / received;
    if held_back + refused < NEGLIGIBLE {
        return Ok("limited by the sender's core".into());
    }
    // A loop slows down when the link loses its packets.
    let cause = if refused > 0.0 { "the receiver" } else { "the loop's rate or window" };
    Ok(format!(
        "limited by {cause}, NOT the sender's core: the loop held back {:.0}% of the input, and \
         the link refused {:.1}%",
        100.0 * held_back,
        100.0 * refused
    ))
}

/// l3fwd in the near router's place. The far router forwards its frames as they are.
fn l3fwd(bench: &Bench) -> Result<Sample> {
    let (link, l3fwd) = (best_link(bench)?, L3fwd::best_by_prefix(bench)?);
    let ports = link.ports(bench, Capture::plain(bench, V4)?.replayed(1));
    let [_, far] = link.routers(bench, &ports)?;
    let (mut near, far) = link.connect(bench, || l3fwd.start(bench, &ports), &far)?;
    let refused = std::cell::Cell::new(0.0);
    let mpps = near.measure(&bench.windows(), |window| {
        refused.set(1.0 - window.fraction(peer::SENT[1], peer::RECEIVED[0], 0.01..=1.01)?);
        window.mpps(peer::SENT[1])
    })?;
    let stats = far.stats()?;
    let routed = number(&stats, "/ports/out/tx_packets")? / number(&stats, "/ports/in/rx_packets")?;
    ensure!(routed > 0.99, "the far router routed only {routed} of l3fwd's frames");
    let refused = 100.0 * refused.get().max(0.0);
    Ok(Sample::noted(mpps, format!("mode {:?}; the link refused {refused:.0}%", l3fwd.mode)))
}

/// How many loops, each with a flow of its own, are up and deliver packets within one window.
fn many(bench: &Bench) -> Result<Sample> {
    let (link, flows) = (best_link(bench)?, (0..MANY).map(|index| Flow::new(V4, index)));
    let capture = Capture::new(bench, "many-loops", flows.clone().map(|flow| flow.udp()))?;
    let mut routers = link.routers(bench, &capture.replayed(1))?;
    let pipeline = bench.write("small.toml", "[[class]]\nname = 'all'\nlimit = 4")?;
    let keys = format!("max_rate = '20kbit'\npipeline = '{}'", pipeline.display());
    for (id, flow) in (1..).zip(flows) {
        add_loop(&mut routers, id, &format!("{}/32", flow.addresses[1]), &keys);
    }
    bench.need_memory(600)?;
    let pair = Pair::start(bench, link, &routers)?;
    // Listing so many loops holds a worker up, and its peer needs time to see it return.
    let settling = Duration::from_secs(2);
    thread::sleep(settling);
    let window = pair.window(bench.options.seconds.max(settling))?;

    let loops = window.last["near"]["loops"].as_object().context("there are no loops")?;
    let mut working = 0;
    for (name, stats) in loops {
        let delivered = window.gained(&format!("/far/loops/{name}/receiver/packets"))?;
        let reports = window.gained(&format!("/near/loops/{name}/sender/reports"))?;
        working +=
            u32::from(stats["sender"]["up"] == Value::Bool(true) && delivered * reports > 0.0);
    }
    let (mpps, megabytes) = (window.mpps(DELIVERED)?, pair.near.memory("RssAnon")? / 1048576.0);
    let note =
        format!("{mpps:.2} Mpps in all at 20 kbit/s each; {megabytes:.0} MiB beside buffers");
    Ok(Sample::noted(working.into(), note))
}
