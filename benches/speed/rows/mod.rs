//! The rows of the report. A row is a subject, perhaps another that it is held against, and a target.

mod flows;
mod forwarding;
mod kernel;
mod latency;
mod loops;
mod route_change;
mod scheduling;
mod steering;
mod subscribers;
mod table;
mod tunnel;
mod workers;

use anyhow::Result;
use serde::Serialize;

use crate::bench::{Bench, Sample};

pub const MPPS: &str = "Mpps";

pub const GROUPS: [(&str, &[Row]); 11] = [
    ("forwarding", forwarding::ROWS),
    ("scheduling", scheduling::ROWS),
    ("loops", loops::ROWS),
    ("tunnel", tunnel::ROWS),
    ("kernel", kernel::ROWS),
    ("steering", steering::ROWS),
    ("workers", workers::ROWS),
    ("table", table::ROWS),
    ("flows", flows::ROWS),
    ("subscribers", subscribers::ROWS),
    ("delay", latency::ROWS),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Lotka,
    /// A count or a size of Lotka's, which need not be repeated.
    Once,
    Peer,
}

type Measure = fn(&Bench) -> Result<Sample>;

/// Something that is measured. Its name identifies it.
pub struct Subject {
    pub name: &'static str,
    pub role: Role,
    pub unit: &'static str,
    pub measure: Measure,
}

impl Subject {
    const fn lotka(name: &'static str, measure: Measure) -> Self {
        Self { name, role: Role::Lotka, unit: MPPS, measure }
    }

    const fn once(name: &'static str, measure: Measure) -> Self {
        Self { role: Role::Once, ..Self::lotka(name, measure) }
    }

    const fn peer(name: &'static str, measure: Measure) -> Self {
        Self { role: Role::Peer, ..Self::lotka(name, measure) }
    }

    const fn in_unit(self, unit: &'static str) -> Self {
        Self { unit, ..self }
    }
}

/// For the ratio where a row has two subjects, and else for the figure itself.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

pub struct Row {
    pub name: &'static str,
    pub subject: Subject,
    pub peer: Option<Subject>,
    pub target: Option<Target>,
}

impl Row {
    const fn alone(name: &'static str, subject: Subject) -> Self {
        Self { name, subject, peer: None, target: None }
    }

    const fn pair(name: &'static str, subject: Subject, peer: Subject) -> Self {
        Self { name, subject, peer: Some(peer), target: None }
    }

    const fn at_least(self, least: f64) -> Self {
        Self { target: Some(Target::AtLeast(least)), ..self }
    }

    const fn at_most(self, most: f64) -> Self {
        Self { target: Some(Target::AtMost(most)), ..self }
    }
}
