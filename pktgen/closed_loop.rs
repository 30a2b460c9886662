//! Flows that a congestion controller drives: the simulator's sources and sinks, on real devices.

use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use lotka::{
    Buffer, Duration, Instant, Io,
    control::{Ack, Allowance, Controller, Label, Loss},
    endpoint::{Path, Sink, Source},
    station::Mbuf,
};

use crate::{
    link::{BURST, Link, TX},
    options::{FCS_LEN, Flow},
    report::{Latency, Report, Ticker},
};

const FIRST_SOURCE_PORT: u16 = 49_152;
const PORT: u16 = 5001;
/// Answers that wait for a full device, beyond which they are lost.
const ANSWER_LIMIT: usize = 1024;

/// What the answers have shown, from `since` on.
struct Observed {
    since: Instant,
    latency: Latency,
    marked: u64,
}

/// A controller, and a look at what it is told.
struct Observer(Box<dyn Controller>, Arc<Mutex<Observed>>);

impl Controller for Observer {
    fn allowance(&self) -> Allowance {
        self.0.allowance()
    }

    fn label(&mut self) -> Label {
        self.0.label()
    }

    fn on_ack(&mut self, ack: &Ack) {
        if let Ok(mut observed) = self.1.lock() {
            observed.marked += u64::from(ack.is_marked);
            if ack.sent >= observed.since {
                // Source and sink read the same clock.
                observed.latency.record((ack.arrived - ack.sent).as_nanos());
            }
        }
        self.0.on_ack(ack);
    }

    fn on_loss(&mut self, loss: &Loss) {
        self.0.on_loss(loss);
    }
}

struct Ends {
    source: Source,
    sink: Sink,
    due: Instant,
    /// The IP bytes that arrived in the measured time.
    bytes: u64,
}

struct Flows {
    link: Link,
    ends: Vec<Ends>,
    observed: Arc<Mutex<Observed>>,
    received: u64,
    data: Vec<Mbuf>,
    answers: Vec<Mbuf>,
    /// The flow that sends first in the next round.
    turn: usize,
}

fn instant(nanos: u64) -> Instant {
    Instant::START + Duration::from_nanos(nanos)
}

pub fn run(options: &Flow) -> Result<Report> {
    ensure!(options.path.vlan.is_none(), "a controller's flows cannot be tagged; leave --vlan out");
    ensure!(options.warm_up < options.run.duration, "--warm-up must be shorter than --duration");
    let mut flows = Flows::new(options)?;
    let start = flows.link.now();
    let (since, mut end) =
        (start + options.warm_up.as_nanos(), start + options.run.duration.as_nanos());
    if let Ok(mut observed) = flows.observed.lock() {
        observed.since = instant(since);
    }
    let (mut ticker, mut burst) = (Ticker::new(start), Vec::with_capacity(BURST));
    loop {
        let now = flows.link.now();
        if flows.link.is_interrupted() {
            end = end.min(now);
        }
        if now >= end + options.run.wait.as_nanos() {
            break;
        } else if now < end {
            flows.send(instant(now));
        }
        flows.collect(&mut burst, (since..end).contains(&now));
        ticker.tick(now, || flows.report());
    }

    let mbit = |ends: &Ends| ends.bytes as f64 * 8e3 / end.saturating_sub(since).max(1) as f64;
    let flow_mbit: Vec<_> = flows.ends.iter().map(mbit).collect();
    let report = Report { rx_missed: flows.link.station.missed(), ..flows.report() }
        .with_rates(end - start, 0);
    Ok(Report { received_mbit: flow_mbit.iter().sum(), flow_mbit, ..report })
}

impl Flows {
    fn new(options: &Flow) -> Result<Self> {
        let frame_len = usize::from(options.size) - FCS_LEN;
        ensure!(
            frame_len >= Path::MIN_FRAME,
            "a controller's frames need {} bytes or more",
            Path::MIN_FRAME + FCS_LEN
        );
        let link = Link::open(&options.path, frame_len - 14)?;
        let observed = Arc::new(Mutex::new(Observed {
            since: Instant::START,
            latency: Latency::new(),
            marked: 0,
        }));
        let ends = |flow| {
            let (from, to) =
                ((options.path.source, FIRST_SOURCE_PORT + flow), (options.path.destination, PORT));
            let [to_mac, from_mac] =
                [0, 6].map(|start| std::array::from_fn(|byte| link.macs[start + byte]));
            let mut path = Path::new(from.into(), to.into(), from_mac, to_mac);
            path.dscp = options.path.dscp;
            let controller =
                Observer(options.controller.controller(frame_len), Arc::clone(&observed));
            let source = Source::new(path, frame_len, fastrand::u32(..), Box::new(controller));
            Ends { source, sink: Sink::default(), due: Instant::START, bytes: 0 }
        };
        let ends = (0..options.flows).map(ends).collect();
        Ok(Self {
            link,
            ends,
            observed,
            received: 0,
            data: Vec::new(),
            answers: Vec::new(),
            turn: 0,
        })
    }

    fn send(&mut self, now: Instant) {
        for _ in 0..self.ends.len() {
            if self.data.len() >= BURST {
                break;
            }
            self.turn = (self.turn + 1) % self.ends.len();
            let ends = &mut self.ends[self.turn];
            if ends.due <= now {
                ends.due = ends.source.poll(&mut self.link.station, &mut self.data, now);
            }
        }
        if !self.data.is_empty() {
            self.link.station.transmit(TX, &mut self.data);
        }
    }

    fn collect(&mut self, burst: &mut Vec<Mbuf>, is_measured: bool) {
        for port in TX..=self.link.rx {
            self.link.station.receive(port, burst);
            let now = instant(self.link.now());
            for mut frame in burst.drain(..) {
                let flow = Path::source_port(frame.frame())
                    .and_then(|port| port.checked_sub(FIRST_SOURCE_PORT));
                let Some(ends) = flow.and_then(|flow| self.ends.get_mut(usize::from(flow))) else {
                    self.link.answer(port, frame.frame());
                    continue;
                };
                if ends.source.receive(frame.frame(), now) {
                    ends.due = now;
                } else if let Some(delivery) = ends.sink.receive(&mut frame, now) {
                    self.received += 1;
                    ends.bytes += if is_measured { delivery.bytes as u64 } else { 0 };
                    if delivery.is_answer && self.answers.len() < ANSWER_LIMIT {
                        self.answers.push(frame);
                    }
                }
            }
        }
        if !self.answers.is_empty() {
            self.link.station.transmit(self.link.rx, &mut self.answers);
        }
    }

    fn report(&self) -> Report {
        let observed = self.observed.lock().ok();
        Report {
            sent: self.ends.iter().map(|ends| ends.source.sent()).sum::<u64>()
                - self.data.len() as u64,
            received: self.received,
            marked: observed.as_ref().map(|observed| observed.marked),
            latency_us: observed.and_then(|observed| observed.latency.percentiles()),
            ..Report::default()
        }
    }
}
