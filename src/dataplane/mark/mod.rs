//! Markers, which are the active queue management (AQM) schemes. A marker sees each packet as it
//! leaves its queue, and decides whether it is marked, dropped or passed. Uses `base`, `wire` and
//! `congestion`.
//!
//! To add one, write a file with a `Settings` type and a [`Marker`], and add that to the list in
//! `markers!` below. Equation numbers are those of each scheme's paper, which `docs/results.md`
//! cites in full.

mod abc;
mod cltcp;
mod codel;
mod dual;
mod dual_red;
mod dualpi2;
mod mcfc;
mod meter;
mod step;
#[cfg(test)]
mod tests;

pub(crate) use codel::Codel;

use serde::Deserialize;

use crate::{
    base::units::{Duration, Instant, Rate},
    wire::{field, flow, ip::Ecn},
};

/// The state that is kept for each flow queue. Only CoDel has any.
pub(crate) type FlowState = codel::State;

/// A packet that has just been taken from its queue. Backlogs no longer include it.
pub(crate) struct Departure<'a> {
    pub now: Instant,
    /// How long the packet waited.
    pub sojourn: Duration,
    /// The bytes queued in the packet's class.
    pub backlog: u64,
    /// The bytes queued in the packet's flow queue.
    pub flow_backlog: u32,
    pub flow: &'a mut FlowState,
    pub rng: &'a mut fastrand::Rng,
    /// The packet's ECN field, which is quicker to read here than in its frame.
    pub ecn: Ecn,
    /// The packet's Ethernet frame. A marker may edit its ECN bits or its field header.
    pub frame: &'a mut [u8],
    /// The IP protocol number of the field header, if the pipeline has one.
    pub field_protocol: Option<u8>,
    /// Whether the packet's class borrows this marker through `coupled_to`, as DualPI2's L queue
    /// does.
    pub is_coupled: bool,
    pub load: Load,
}

impl Departure<'_> {
    /// The packet's field header, if it has one.
    #[inline(always)]
    fn field(&mut self) -> Option<&mut field::Header> {
        flow::field_header_mut(self.frame, self.field_protocol?)
    }
}

/// The link's capacity and its traffic counters. The counters are bytes of frames since the start.
/// `sent` and `sent_by_all` do not yet include the departing packet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    /// The rate of the port or loop now; [`Rate::MAX`] if it has no limit.
    pub capacity: Rate,
    /// The fraction of the capacity that the class's weight guarantees.
    pub share: f64,
    /// The bytes that have arrived at the class, including those that were dropped.
    pub arrived: u64,
    /// The bytes that the class has sent.
    pub sent: u64,
    /// The bytes that all classes have sent.
    pub sent_by_all: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Pass,
    /// Set CE, or drop the packet if it is not ECN-capable (RFC 3168, section 5).
    Mark,
    Drop,
}

pub(crate) trait Marker {
    /// The marker's table in a pipeline file.
    type Settings;

    fn new(settings: &Self::Settings) -> Self;

    fn on_departure(&mut self, departure: Departure) -> Verdict;
}

/// Stands in where a class has no marker.
pub(crate) struct Unmarked;

impl Marker for Unmarked {
    type Settings = ();

    fn new(_: &()) -> Self {
        Self
    }

    #[inline]
    fn on_departure(&mut self, _: Departure) -> Verdict {
        Verdict::Pass
    }
}

/// A computation that needs a marker's concrete type. [`AnyMarker::run`] matches on the kind of
/// marker once, and the computation can then call it for many packets without further dispatch.
pub(crate) trait WithMarker {
    type Output;

    fn run(self, marker: &mut impl Marker) -> Self::Output;
}

impl Settings {
    /// Whether the marker edits the field header.
    pub fn needs_field(&self) -> bool {
        matches!(self, Self::Cltcp(_) | Self::Mcfc(_))
    }

    /// Whether another class may share this marker through `coupled_to`.
    pub fn can_couple(&self) -> bool {
        matches!(self, Self::Dualpi2(_))
    }
}

/// Gathers the markers into enums, so that their calls are inlined.
macro_rules! markers {
    ($($module:ident::$name:ident,)*) => {
        /// The `marker` key of a class.
        #[derive(Clone, Debug, PartialEq, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub(crate) enum Settings {
            $($name(<$module::$name as Marker>::Settings),)*
        }

        pub(crate) enum AnyMarker {
            $($name($module::$name),)*
        }

        impl AnyMarker {
            pub fn new(settings: &Settings) -> Self {
                match settings {
                    $(Settings::$name(settings) => Self::$name(Marker::new(settings)),)*
                }
            }

            #[inline]
            pub fn run<W: WithMarker>(&mut self, work: W) -> W::Output {
                match self {
                    $(Self::$name(marker) => work.run(marker),)*
                }
            }
        }
    };
}

markers! {
    abc::Abc,
    cltcp::Cltcp,
    codel::Codel,
    dual::Dual1,
    dual::Dual2,
    dual_red::DualRed,
    dualpi2::Dualpi2,
    mcfc::Mcfc,
    step::Step,
}
