//! The results, as a table and as JSON.

use std::{collections::HashMap, fmt};

use anyhow::Result;
use lotka_lab::percentile;
use serde::Serialize;

use crate::{
    bench::{Bench, Sample, proc_field},
    rows::{MPPS, Row, Subject, Target},
};

/// What became of a subject.
pub enum Outcome {
    Measured(Vec<Sample>),
    Skipped(String),
    Failed(String),
}

#[derive(Serialize)]
struct Spread {
    median: f64,
    min: f64,
    max: f64,
    samples: Vec<f64>,
}

impl Spread {
    fn of(samples: Vec<f64>) -> Self {
        let [min, median, max] = [0.0, 0.5, 1.0].map(|part| percentile(&samples, part));
        Self { median, min, max, samples }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { median, min, max, .. } = self;
        let digits = if *median < 100.0 { 2 } else { 0 };
        match self.samples.len() {
            1 => write!(f, "{median:.digits$}"),
            _ => write!(f, "{median:.digits$} ({min:.digits$} to {max:.digits$})"),
        }
    }
}

/// One side of a row.
#[derive(Serialize)]
struct Side {
    name: &'static str,
    unit: &'static str,
    #[serde(flatten)]
    figure: Spread,
    cycles_per_packet: Option<f64>,
    /// That of the median sample.
    note: String,
}

impl Side {
    fn new(subject: &Subject, outcome: Option<&Outcome>, mhz: f64) -> Option<Self> {
        let Outcome::Measured(samples) = outcome? else { return None };
        let figure = Spread::of(samples.iter().map(|sample| sample.value).collect());
        let distance = |sample: &Sample| (sample.value - figure.median).abs();
        let note = samples.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?.note.clone();
        let cycles_per_packet = (subject.unit == MPPS).then(|| mhz / figure.median);
        Some(Self { name: subject.name, unit: subject.unit, figure, cycles_per_packet, note })
    }
}

#[derive(Serialize)]
struct Line {
    name: &'static str,
    lotka: Option<Side>,
    peer: Option<Side>,
    /// Lotka's figure over the peer's, round by round.
    ratio: Option<Spread>,
    target: Option<Target>,
    met: Option<bool>,
    skipped: Option<String>,
    failed: Option<String>,
}

impl Line {
    fn new(row: &Row, outcomes: &HashMap<&str, Outcome>, mhz: f64) -> Self {
        let side = |subject: &Subject| Side::new(subject, outcomes.get(subject.name), mhz);
        let (lotka, peer) = (side(&row.subject), row.peer.as_ref().and_then(side));
        let ratio = lotka.as_ref().zip(peer.as_ref()).map(|(ours, theirs)| {
            let pairs = ours.figure.samples.iter().zip(&theirs.figure.samples);
            Spread::of(pairs.map(|(ours, theirs)| ours / theirs).collect())
        });
        let judged = if row.peer.is_some() {
            ratio.as_ref()
        } else {
            lotka.as_ref().map(|side| &side.figure)
        };
        let met = row.target.zip(judged).map(|(target, figure)| match target {
            Target::AtLeast(least) => figure.median >= least,
            Target::AtMost(most) => figure.median <= most,
        });
        let (mut skipped, mut failed) = (None, None);
        for subject in row.peer.iter().chain([&row.subject]) {
            match outcomes.get(subject.name) {
                Some(Outcome::Skipped(why)) => skipped = Some(why.clone()),
                Some(Outcome::Failed(why)) => failed = Some(why.clone()),
                _ => {}
            }
        }
        Self { name: row.name, lotka, peer, ratio, target: row.target, met, skipped, failed }
    }

    fn cells(&self) -> [String; 9] {
        let side = |side: &Option<Side>| match side {
            Some(Side { figure, unit, cycles_per_packet: cycles, .. }) => {
                [format!("{figure} {unit}"), cycles.map_or(String::new(), |n| format!("{n:.0}"))]
            }
            None => Default::default(),
        };
        let ([ours, our_cycles], [theirs, their_cycles]) = (side(&self.lotka), side(&self.peer));
        let peer = self.peer.as_ref().map_or("", |side| side.name).into();
        let ratio = self.ratio.as_ref().map_or(String::new(), Spread::to_string);
        let target = match self.target {
            Some(Target::AtLeast(least)) => format!(">= {least}"),
            Some(Target::AtMost(most)) => format!("<= {most}"),
            None => String::new(),
        };
        let verdict = match self.met {
            _ if self.failed.is_some() => "FAILED",
            _ if self.skipped.is_some() => "skipped",
            Some(true) => "met",
            Some(false) => "MISSED",
            None => "",
        };
        let name = self.name.into();
        [name, ours, our_cycles, peer, theirs, their_cycles, ratio, target, verdict.into()]
    }
}

#[derive(Serialize)]
pub struct Report {
    core: usize,
    cpu_mhz: f64,
    hugepages: bool,
    pairs: u32,
    seconds: f64,
    rows: Vec<Line>,
}

impl Report {
    pub fn new(bench: &Bench, rows: &[&Row], outcomes: &HashMap<&str, Outcome>) -> Result<Self> {
        let cpu_mhz = proc_field("/proc/cpuinfo", "cpu MHz")?;
        Ok(Self {
            core: bench.core,
            cpu_mhz,
            hugepages: bench.has_hugepages(),
            pairs: bench.options.pairs,
            seconds: bench.options.seconds.as_secs_f64(),
            rows: rows.iter().map(|row| Line::new(row, outcomes, cpu_mhz)).collect(),
        })
    }

    pub fn has_failures(&self) -> bool {
        self.rows.iter().any(|line| line.failed.is_some())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { core, cpu_mhz, pairs, seconds, .. } = self;
        let pages = if self.hugepages { "huge" } else { "normal" };
        writeln!(f, "Core {core} at {cpu_mhz:.0} MHz, {pages} pages.")?;
        writeln!(f, "Medians and ranges of {pairs} rounds, with windows of {seconds} s.\n")?;

        let heading = ["row", "Lotka", "cycles", "beside", "", "cycles", "ratio", "target", ""];
        let lines: Vec<_> = [heading.map(String::from)]
            .into_iter()
            .chain(self.rows.iter().map(Line::cells))
            .collect();
        for line in &lines {
            let padded = line.iter().enumerate().map(|(column, cell)| {
                let width = lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
                format!("{cell:<width$}  ")
            });
            writeln!(f, "{}", padded.collect::<String>().trim_end())?;
        }

        let mut notes = Vec::new();
        for line in &self.rows {
            let sides = [&line.lotka, &line.peer].into_iter().flatten();
            let of_sides = sides.map(|side| (side.name, &side.note));
            let troubles = line.skipped.iter().chain(&line.failed).map(|why| (line.name, why));
            for note in of_sides.chain(troubles) {
                if !note.1.is_empty() && !notes.contains(&note) {
                    notes.push(note);
                }
            }
        }
        notes.iter().try_for_each(|(name, note)| write!(f, "\n{name}: {note}"))?;
        writeln!(f)
    }
}
