//! A provider's subscribers: each circuit has its own queue, a minimum and a maximum, under a tree
//! of nodes that have limits of their own. Uses `base`, `wire`, and the other stages of
//! `dataplane` but `loops`.
//!
//! The [`Directory`] finds a packet's circuit. A [`Shaper`] then holds one worker's circuits for
//! one direction: `classes` and `flows` keep their packets, and `scheduler` decides when each circuit may send.
//! A node is the one thing that workers share, as a [`Gate`]. An [`AutoNode`] finds its rates.

mod auto;
mod classes;
mod directory;
mod flows;
mod gate;
mod list;
mod meter;
mod round_trip;
mod scheduler;
mod shaper;
mod ticks;
mod wheel;

pub(crate) use auto::AutoNode;
pub(crate) use directory::{Arrival, DIRECTORY_MEBIBYTES, Directory, Lookup, Place, Verdict};
pub(crate) use gate::Gate;
pub(crate) use shaper::{Released, RoundTrips, Shaper};

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::base::units::Rate;

pub(crate) const CIRCUIT_LIMIT: usize = 1 << 18;
pub(crate) const NODE_LIMIT: usize = 1 << 15;
/// A packet is charged to each node above it, so this bounds the work for one.
pub(crate) const DEPTH_LIMIT: usize = 32;
/// The most slots for circuits on one worker. Those of removed circuits rest for one reload, and
/// traffic of no subscriber may have one too.
pub(crate) const SLOT_LIMIT: usize = 2 * (CIRCUIT_LIMIT + 1);

/// A node's place in every worker's tables, which it keeps across reloads.
pub(crate) type NodeSlot = u16;

/// As a subscriber sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    Download,
    Upload,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Download, Self::Upload];
}

/// A value for each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Directions<T> {
    pub download: T,
    pub upload: T,
}

impl<T> Directions<T> {
    pub fn from_fn(mut value: impl FnMut(Direction) -> T) -> Self {
        Self { download: value(Direction::Download), upload: value(Direction::Upload) }
    }
}

impl<T: Copy> Directions<T> {
    pub fn both(value: T) -> Self {
        Self { download: value, upload: value }
    }
}

impl<T> Index<Direction> for Directions<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, direction: Direction) -> &T {
        match direction {
            Direction::Download => &self.download,
            Direction::Upload => &self.upload,
        }
    }
}

impl<T> IndexMut<Direction> for Directions<T> {
    #[inline(always)]
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::Download => &mut self.download,
            Direction::Upload => &mut self.upload,
        }
    }
}

/// What a circuit is sold in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Plan {
    pub min: Rate,
    pub max: Rate,
}

/// The sizes of one worker's tables.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    /// The packets that wait, in both directions together.
    pub packets: usize,
    /// The TCP connections that are steered, in each direction.
    pub connections: usize,
}
