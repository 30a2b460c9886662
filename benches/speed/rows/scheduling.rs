//! Flow queues with a standing backlog, a marker and the shaper, beside l3fwd and rte_sched.

use std::{collections::HashMap, ops::RangeInclusive, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use lotka_lab::wait_for;

use super::{
    Row, Subject,
    forwarding::{L3FWD, check_unmarked},
};
use crate::{
    bench::{BUFFERS_PER_MIB, Bench, Sample},
    capture::{Capture, Ports},
    frames::{FIELD_PROTOCOL, FLOWS, FRAME_LEN, Flow, RATE_FIELD, Version::V4},
    l3fwd::L3fwd,
    output::{self, Frame},
    peer::{self, Peer},
    router::{Lotka, SENT, Setup, forwarded},
    window::{Window, number},
};

/// The packets that stand in the queue: the limit of the built-in pipelines.
const BACKLOG: usize = 4096;
/// About what stands under Dual RED with its usual threshold.
const SHORT_BACKLOG: usize = 512;
/// The shaper's rate over what the core sends.
const HEADROOM: f64 = 8.0;
/// The fraction of the packets that a marker at work marks.
const MARKED: RangeInclusive<f64> = 0.1..=0.95;
const CLASS: &str = "/ports/out/queue/classes/0";

const DUAL_RED: Subject =
    Subject::lotka("dual-red", |bench| lotka(bench, Marker::DualRed, BACKLOG));
const ABC: Subject = Subject::lotka("abc", |bench| lotka(bench, Marker::Abc, BACKLOG));
const CLTCP: Subject = Subject::lotka("cltcp", |bench| lotka(bench, Marker::Cltcp, BACKLOG));
const SCHED: Subject = Subject::peer("rte_sched", |bench| sched(bench, Marker::DualRed, BACKLOG));
const L3FWD_CLTCP: Subject = Subject::peer("l3fwd cltcp", |bench| {
    L3fwd::best_by_prefix(bench)?.measure(bench, &Marker::Cltcp.ports(bench)?)
});
const SCHED_CLTCP: Subject =
    Subject::peer("rte_sched cltcp", |bench| sched(bench, Marker::Cltcp, BACKLOG));

const SHORT: Subject =
    Subject::lotka("short queue", |bench| lotka(bench, Marker::DualRed, SHORT_BACKLOG));
const SCHED_SHORT: Subject =
    Subject::peer("rte_sched short", |bench| sched(bench, Marker::DualRed, SHORT_BACKLOG));

pub const ROWS: &[Row] = &[
    Row::pair("below-rate", Subject::lotka("dual-red below its rate", below_rate), L3FWD)
        .at_least(0.7),
    Row::pair("dual-red", DUAL_RED, L3FWD),
    Row::pair("dual-red-sched", DUAL_RED, SCHED).at_least(1.75),
    Row::pair("abc", ABC, L3FWD),
    Row::pair("abc-sched", ABC, SCHED).at_least(1.5),
    Row::pair("cltcp", CLTCP, L3FWD_CLTCP),
    Row::pair("cltcp-sched", CLTCP, SCHED_CLTCP).at_least(1.5),
    Row::pair("short-queue", SHORT, L3FWD),
    Row::pair("short-queue-sched", SHORT, SCHED_SHORT),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Marker {
    DualRed,
    Abc,
    Cltcp,
}

impl Marker {
    fn ports(self, bench: &Bench) -> Result<Ports> {
        let with_field = (0..FLOWS).map(|index| Flow::new(V4, index).with_field(RATE_FIELD));
        let capture = match self {
            Self::Cltcp => Capture::new(bench, "cltcp", with_field),
            _ => Capture::plain(bench, V4),
        };
        Ok(capture?.replayed(1))
    }
}

/// A pipeline in the shape of the built-in ones, whose first class stays full.
pub struct Queueing {
    pub marker: Marker,
    pub queues: u32,
    pub backlog: usize,
}

impl Queueing {
    /// `more` goes into the pipeline's file.
    pub fn setup(&self, bench: &Bench, ports: &Ports, more: &str) -> Result<Setup> {
        let Self { marker, queues, backlog } = *self;
        let by_ecn = "match = { ecn = ['ect0', 'ect1', 'ce'] }";
        let (field, rule, marker) = match marker {
            Marker::DualRed => {
                (String::new(), by_ecn, format!("dual-red.max_th = '{}B'", 2 * backlog * FRAME_LEN))
            }
            // ABC brakes for what exceeds half its target, which is to be near the core's rate.
            Marker::Abc => (String::new(), by_ecn, format!("abc.eta = {}", 0.7 / HEADROOM)),
            Marker::Cltcp => {
                let field = format!("field_protocol = {FIELD_PROTOCOL}");
                (field, "match = { field = ['rate'] }", "cltcp = {}".into())
            }
        };
        let pipeline = format!(
            "{field}\n{more}
            [[class]]\nname = 'measured'\n{rule}\nqueue_by = 'flow'\nper_receiver = true
            flows = {queues}\nlimit = {backlog}\nmarker.{marker}
            [[class]]\nname = 'classic'\nqueue_by = 'flow'\nper_receiver = true\nmarker.codel = {{}}"
        );
        let path = bench.write("pipeline.toml", pipeline)?;
        bench.need_memory(200 + (ports.reserved_buffers + backlog) / BUFFERS_PER_MIB)?;
        let out_keys = format!("rate = '1mbit'\npipeline = '{}'", path.display());
        Ok(Setup { out_keys, ..Setup::new(bench, ports) })
    }

    fn is_full(&self, stats: &serde_json::Value) -> Result<bool> {
        Ok(number(stats, &format!("{CLASS}/backlog_packets"))? >= 0.85 * self.backlog as f64)
    }

    /// Lets the slow shaper fill the queue, and then opens it beyond what the core can send.
    /// The backlog stays, because a poll releases no more than it receives.
    pub fn fill(&self, lotka: &Lotka) -> Result<()> {
        wait_for("a full queue", || Ok(self.is_full(&lotka.stats()?)?.then_some(())))?;
        lotka.set_rate(200e9)?;
        if self.marker == Marker::Abc {
            let mpps = Window::over(Duration::from_millis(200), || lotka.stats())?.mpps(SENT)?;
            lotka.set_rate(HEADROOM * mpps * 1e6 * 8.0 * FRAME_LEN as f64)?;
        }
        Ok(())
    }

    pub fn measure(&self, bench: &Bench, setup: &Setup) -> Result<Sample> {
        let lotka = setup.start(bench)?;
        self.fill(&lotka)?;
        let window = lotka.window()?;
        let mpps = forwarded(&window)?;
        window.ensure_equal(&format!("{CLASS}/packets"), SENT)?;
        let backlog = number(&window.last, &format!("{CLASS}/backlog_packets"))?;
        ensure!(
            self.is_full(&window.first)? && self.is_full(&window.last)?,
            "the backlog of {} packets did not stand: {backlog} are left",
            self.backlog
        );
        let mut note = format!("{backlog} packets queued");
        if self.marker != Marker::Cltcp {
            let marked = window.fraction("/ports/out/ce_marked", SENT, MARKED)?;
            note += &format!(", {:.0}% marked", 100.0 * marked);
        }
        Ok(Sample::noted(mpps, note))
    }

    /// The last frames that `setup` sends, which must bear the marker's marks.
    pub fn check_marks(&self, bench: &Bench, setup: &Setup) -> Result<Vec<Frame>> {
        let frames =
            output::record(bench, setup, |lotka| self.fill(lotka))?.frames_to_gateway(1)?;
        if self.marker == Marker::Cltcp {
            for frame in &frames {
                let rate = f32::from_be_bytes(frame.payload[4..8].try_into()?);
                ensure!((1e4..=2e11).contains(&rate), "a field header has the rate {rate}");
            }
        } else {
            let marked = frames.iter().filter(|frame| frame.is_marked).count();
            let part = marked as f64 / frames.len() as f64;
            ensure!(MARKED.contains(&part), "{part} of the frames are marked");
        }
        Ok(frames)
    }
}

fn lotka(bench: &Bench, marker: Marker, backlog: usize) -> Result<Sample> {
    // Four times as many queues as flows, so that hardly any two flows share one.
    let queueing = Queueing { marker, queues: 4 * FLOWS, backlog };
    let setup = queueing.setup(bench, &marker.ports(bench)?, "")?;
    bench.check_once(|| check_shares(&queueing.check_marks(bench, &setup)?))?;
    queueing.measure(bench, &setup)
}

/// The built-in pipeline on a port that has more than the core can send.
fn below_rate(bench: &Bench) -> Result<Sample> {
    let out_keys = "rate = '100gbit'\npipeline = 'dual-red'".into();
    let setup = Setup { out_keys, ..Setup::new(bench, &Marker::DualRed.ports(bench)?) };
    bench.check_once(|| check_unmarked(bench, &setup))?;
    let lotka = setup.start(bench)?;
    let window = lotka.window()?;
    window.ensure_equal(&format!("{CLASS}/packets"), SENT)?;
    bench.once("the flows below the rate", || {
        let flows = lotka.ask("flows")?.as_array().map_or(0, Vec::len);
        // In one run of ten, a set of the hash table overflows, and a flow shares a queue.
        ensure!(flows.abs_diff(FLOWS as usize) <= 8, "the pipeline has counted {flows} flows");
        Ok(())
    })?;
    Ok(forwarded(&window)?.into())
}

/// Every flow must be served, and none far beyond its share.
fn check_shares(frames: &[Frame]) -> Result<()> {
    let mut counts = HashMap::<_, usize>::new();
    frames.iter().for_each(|frame| *counts.entry(frame.destination).or_default() += 1);
    let (share, most) = (frames.len() / FLOWS as usize, counts.values().max().context("no frame")?);
    ensure!(counts.len() == FLOWS as usize, "only {} flows were served", counts.len());
    ensure!(*most <= 2 * share, "a flow sent {most} frames, where its share is {share}");
    Ok(())
}

/// How rte_sched's hierarchy holds the flows.
#[derive(Clone, Copy, Debug)]
struct Layout {
    pipes: u32,
    /// Those that are used in each pipe.
    queues: u32,
}

/// The packets that fit into each queue of rte_sched.
const QUEUE_SIZE: u32 = 256;

const LAYOUTS: [Layout; 4] = [
    Layout { pipes: 4096, queues: 1 },
    Layout { pipes: 1024, queues: 1 },
    Layout { pipes: 1024, queues: 4 },
    Layout { pipes: 256, queues: 4 },
];

pub fn sched_program(bench: &Bench) -> Result<PathBuf> {
    bench.once("sched", || {
        let sources = vec![("sched.c".into(), include_str!("../sched.c").into())];
        peer::build("sched", sources, "-Wall -Wextra -Werror sched.c")
    })
}

fn sched(bench: &Bench, marker: Marker, backlog: usize) -> Result<Sample> {
    let program = sched_program(bench)?;
    let ports = marker.ports(bench)?;
    let mpps = |Layout { pipes, queues }, windows: &[Duration]| {
        let mut command = peer::command(bench, &program, &ports, 256)?;
        command.env("POOL_PACKED", "1").arg(format!("-l{}", bench.core)).arg("--");
        command.args([pipes, queues, backlog as u32, QUEUE_SIZE].map(|number| number.to_string()));
        Peer::start(&mut command)?.forwarded(windows)
    };
    let best @ Layout { pipes, queues } = bench.rank(
        &format!("rte_sched's pipes and queues for {backlog} packets"),
        &LAYOUTS,
        mpps,
    )?[0];
    let note = format!("{pipes} pipes, with {queues} queues used in each");
    Ok(Sample::noted(mpps(best, &bench.windows())?, note))
}
