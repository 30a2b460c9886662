//! What a config decides about a loop's behaviour.

use std::str::FromStr;

use serde::Deserialize;

use crate::{
    base::units::{Duration, Rate, Weight, deserialize_from_str},
    congestion::lgcc,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settings {
    pub controller: lgcc::Settings,
    /// The slowest link inside the loop, if it is known (c_l in Eq. 10).
    pub max_rate: Rate,
    /// Whether the sender must find that out itself.
    pub is_auto: bool,
    /// How much longer than its minimum a round trip may take before the sender slows down,
    /// if the config says.
    pub jitter: Option<Duration>,
    /// Whether the sender pauses for what has piled up beyond the loop.
    pub drains: bool,
    /// Whether lost packets are repaired.
    pub repairs: bool,
    pub sharing: Sharing,
    pub weighting: Weighting,
}

/// How a loop is held to its share of an exit that others use too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Sharing {
    /// It is told its share as its capacity.
    #[default]
    Rate,
    /// It is told the whole capacity, and marked by the backlog of a virtual queue (Eq. 16).
    VirtualQueue,
    /// It is told the whole capacity, and marked as it would be at equilibrium (Eq. 22).
    Equilibrium,
}

/// What a loop's share is in proportion to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weighting {
    Fixed(u32),
    /// The flows that it carries, which gives max-min fairness (Theorem 8.3).
    Flows,
    /// The inverse of its cost so far, which gives proportional fairness (Theorem 8.4).
    Cost,
}

impl Default for Weighting {
    fn default() -> Self {
        Self::Fixed(1)
    }
}

impl Weighting {
    /// The weight in a scheduler, of a loop that carries `flows`.
    pub fn in_scheduler(self, flows: u16) -> u32 {
        match self {
            Self::Fixed(weight) => weight,
            Self::Flows => flows.max(1).into(),
            Self::Cost => 1,
        }
    }
}

impl FromStr for Weighting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse::<i64>()) {
            ("flows", _) => Ok(Self::Flows),
            ("cost", _) => Ok(Self::Cost),
            (_, Ok(number)) => Weight::try_from(number).map(|weight| Self::Fixed(weight.0)),
            _ => Err(format!("a weight is a whole number, \"flows\" or \"cost\", not `{text}`")),
        }
    }
}

deserialize_from_str!(Weighting);
