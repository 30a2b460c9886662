//! Sending at a set rate, whatever becomes of the packets.

use anyhow::{Result, ensure};
use lotka::{
    Buffer, HeapBuffer, Io,
    station::{Mbuf, read_capture},
};

use crate::{
    discovery::is_discovery,
    frames::{Stamp, Template},
    link::{BURST, Link, TX},
    options::{Packets, Path, Run, Send, Size},
    report::{Latency, Report, Ticker},
    tally::Tally,
};

const CAPTURE_LIMIT: usize = 1 << 30;
const ETHERNET_LEN: usize = 14;
const LONGEST_FRAME: usize = 9014;

/// The frames that are sent in turn.
pub enum Traffic {
    Stamped { cycle: Vec<Template>, flows: u32, port: u16 },
    Captured(Vec<HeapBuffer>),
}

/// What has arrived.
struct Arrivals {
    run: u32,
    /// `None` for captured frames, which can only be counted.
    tally: Option<Tally>,
    frames: u64,
    bytes: u64,
    marked: u64,
    latency: Latency,
}

impl Traffic {
    pub fn of(send: &Send) -> Result<Self> {
        let Some(file) = &send.capture else {
            return Self::stamped(
                &send.path,
                &send.packets,
                send.size.unwrap_or(Size::Fixed(Template::smallest(&send.path))),
            );
        };
        let frames = read_capture(file, CAPTURE_LIMIT)?;
        ensure!(!frames.is_empty(), "{} has no frames", file.display());
        for (number, frame) in (1..).zip(&frames) {
            let len = frame.frame().len();
            ensure!(
                (ETHERNET_LEN..=LONGEST_FRAME).contains(&len),
                "{}: frame {number} has {len} bytes, which no wire carries",
                file.display()
            );
        }
        Ok(Self::Captured(frames))
    }

    pub fn stamped(path: &Path, packets: &Packets, size: Size) -> Result<Self> {
        Ok(Self::Stamped {
            cycle: Template::cycle(path, packets, size)?,
            flows: packets.flows,
            port: packets.port,
        })
    }

    fn frame_lens(&self) -> Vec<usize> {
        match self {
            Self::Stamped { cycle, .. } => {
                cycle.iter().map(|template| template.frame().len()).collect()
            }
            Self::Captured(frames) => frames.iter().map(|frame| frame.frame().len()).collect(),
        }
    }

    pub fn largest_packet(&self) -> usize {
        self.frame_lens().into_iter().max().unwrap_or(0).saturating_sub(ETHERNET_LEN)
    }

    pub fn mean_frame_len(&self) -> f64 {
        let lens = self.frame_lens();
        lens.iter().sum::<usize>() as f64 / lens.len() as f64
    }

    /// Appends the `count` packets from `first` on to `frames`, as far as there are buffers.
    #[inline]
    fn make(
        &self,
        link: &mut Link,
        mut stamp: Stamp,
        count: usize,
        frames: &mut Vec<Mbuf>,
    ) -> Option<()> {
        match self {
            Self::Stamped { cycle, flows, port } => {
                let mut flow = (stamp.sequence % u64::from(*flows)) as u32;
                let mut turn = (stamp.sequence % cycle.len() as u64) as usize;
                for _ in 0..count {
                    let mut frame = link.station.allocate(cycle[turn].frame().len())?;
                    cycle[turn].fill(frame.frame_mut(), flow, *port, stamp);
                    frames.push(frame);
                    stamp.sequence += 1;
                    flow = if flow + 1 == *flows { 0 } else { flow + 1 };
                    turn = if turn + 1 == cycle.len() { 0 } else { turn + 1 };
                }
            }
            Self::Captured(captured) => {
                for sequence in (stamp.sequence..).take(count) {
                    let original = captured[(sequence % captured.len() as u64) as usize].frame();
                    let mut frame = link.station.allocate(original.len())?;
                    frame.frame_mut().copy_from_slice(original);
                    frame.frame_mut()[..12].copy_from_slice(&link.macs);
                    frames.push(frame);
                }
            }
        }
        Some(())
    }

    /// Sends at `pps`, which may be infinite, and then waits for stragglers.
    pub fn run(&mut self, link: &mut Link, pps: f64, run: &Run, shows_progress: bool) -> Report {
        let mut arrivals = Arrivals {
            run: fastrand::u32(..),
            tally: None,
            frames: 0,
            bytes: 0,
            marked: 0,
            latency: Latency::new(),
        };
        if let Self::Stamped { cycle, flows, .. } = self {
            cycle.iter_mut().for_each(|template| template.address(link.macs));
            arrivals.tally = Some(Tally::new(*flows));
        }
        let (mut waiting, mut burst) = (Vec::with_capacity(BURST), Vec::with_capacity(BURST));
        let (start, missed, mut sent) = (link.now(), link.station.missed(), 0);
        let (mut end, mut ticker) = (start + run.duration.as_nanos(), Ticker::new(start));
        loop {
            let now = link.now();
            if link.is_interrupted() {
                end = end.min(now);
            }
            if now >= end + run.wait.as_nanos() {
                break;
            } else if now < end {
                // What a late loop has missed is made up for, so the mean rate is exact.
                if waiting.is_empty() {
                    let due =
                        (((now - start + 1) as f64 * pps / 1e9).ceil() as u64).saturating_sub(sent);
                    self.make(
                        link,
                        Stamp::new(arrivals.run, sent, now),
                        due.min(BURST as u64) as usize,
                        &mut waiting,
                    );
                }
                let offered = waiting.len();
                if offered > 0 {
                    link.station.transmit(TX, &mut waiting);
                    sent += (offered - waiting.len()) as u64;
                }
            }
            arrivals.collect(link, sent, &mut burst);
            if shows_progress {
                ticker.tick(now, || arrivals.report(sent));
            }
        }
        let (asked_pps, rx_missed) =
            (pps.is_finite().then_some(pps), link.station.missed() - missed);
        Report { asked_pps, rx_missed, ..arrivals.report(sent) }
            .with_rates(end - start, arrivals.bytes)
    }
}

impl Arrivals {
    /// Takes what the devices have. It takes more than one burst, or it could never catch up.
    #[inline]
    fn collect(&mut self, link: &mut Link, sent: u64, burst: &mut Vec<Mbuf>) {
        for port in TX..=link.rx {
            for _ in 0..4 {
                link.station.receive(port, burst);
                let count = burst.len();
                let now = if count > 0 { link.now() } else { break };
                for frame in burst.drain(..) {
                    if port != link.rx || !self.count(frame.frame(), sent, now) {
                        link.answer(port, frame.frame());
                    }
                }
                if count < BURST {
                    break;
                }
            }
        }
    }

    /// Returns whether `frame` is part of the test.
    #[inline]
    fn count(&mut self, frame: &[u8], sent: u64, now: u64) -> bool {
        match (&mut self.tally, Stamp::of_frame(frame)) {
            (Some(tally), Some((stamp, is_marked)))
                if stamp.run == self.run && stamp.sequence < sent =>
            {
                if !tally.record(stamp.sequence) {
                    return true;
                }
                self.marked += u64::from(is_marked);
                self.latency.record(stamp.nanos_until(now));
            }
            (None, _) if !is_discovery(frame) => {}
            _ => return false,
        }
        (self.frames, self.bytes) = (self.frames + 1, self.bytes + frame.len() as u64);
        true
    }

    fn report(&self, sent: u64) -> Report {
        let tally = self.tally.as_ref();
        Report {
            sent,
            received: self.frames,
            duplicated: tally.map(|tally| tally.duplicated),
            reordered: tally.map(|tally| tally.reordered),
            marked: tally.map(|_| self.marked),
            latency_us: self.latency.percentiles(),
            ..Report::default()
        }
    }
}
