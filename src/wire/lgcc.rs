//! The messages of an LGCC loop, which travel in UDP. `docs/loop-protocol.md` specifies them.

use zerocopy::network_endian::{U16, U32, U64};

use super::{View, header};
use crate::units::{Duration, Instant};

pub(crate) const VERSION: u8 = 1;
pub(crate) const DEFAULT_UDP_PORT: u16 = 7467;

/// A [`Data`] header followed by an IP packet.
pub(crate) const DATA: u8 = 0;
/// A [`Data`] header alone. It asks for feedback while no packet can be sent.
pub(crate) const PROBE: u8 = 1;
pub(crate) const FEEDBACK: u8 = 2;

/// The unit of [`Data::report_gap`].
pub(crate) const GAP_UNIT: Duration = Duration::from_micros(10);

header! {
    /// How every message starts.
    pub(crate) struct Preamble {
        pub version: u8,
        pub kind: u8,
        pub loop_id: U16,
        /// Drawn by the loop's sender when it starts, so that a restart can be told.
        pub epoch: U32,
    }
}

header! {
    pub(crate) struct Data {
        pub preamble: Preamble,
        /// The number of data packets sent so far, with this one.
        pub sequence: U32,
        /// The number of inner frame bytes sent so far, with this packet's.
        pub offset: U32,
        pub timestamp: U32,
        /// An estimate of how many flows the loop carries.
        pub flows: U16,
        /// The time that the sender wants between two reports.
        pub report_gap: U16,
    }
}

header! {
    /// A receiver's report. Its counts are cumulative, so a lost report costs nothing.
    pub(crate) struct Feedback {
        pub preamble: Preamble,
        /// Changes whenever the receiver's counts start again from zero.
        pub receiver_epoch: U32,
        pub report: U32,
        /// The offset and the timestamp of the newest message that arrived.
        pub offset: U32,
        pub timestamp: U32,
        /// The receiver's clock when that message arrived, and when it sent this report.
        pub arrived: U32,
        pub reported: U32,
        pub bytes: U32,
        pub packets: U32,
        /// Packets marked on the path or by the receiver's virtual queue.
        pub marked: U32,
        pub lost: U32,
        /// In bit/s, how fast the receiver can pass data on.
        pub rate: U64,
    }
}

impl Preamble {
    pub fn new(kind: u8, loop_id: u16, epoch: u32) -> Self {
        Self { version: VERSION, kind, loop_id: loop_id.into(), epoch: epoch.into() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Message {
    Data(Data),
    Probe(Data),
    Feedback(Feedback),
}

impl Message {
    #[inline]
    pub fn parse(udp_payload: &[u8]) -> Option<Self> {
        let (preamble, _) = Preamble::split(udp_payload)?;
        match (preamble.version, preamble.kind) {
            (VERSION, DATA) => Some(Self::Data(*Data::split(udp_payload)?.0)),
            (VERSION, PROBE) => Some(Self::Probe(*Data::split(udp_payload)?.0)),
            (VERSION, FEEDBACK) => Some(Self::Feedback(*Feedback::split(udp_payload)?.0)),
            _ => None,
        }
    }
}

/// `now` on the wire: microseconds, wrapping.
#[inline]
pub(crate) fn timestamp(now: Instant) -> u32 {
    (now - Instant::START).as_micros() as u32
}

/// How far the wrapping counter `later` is ahead of `earlier`; `None` if it is behind.
#[inline]
pub(crate) fn ahead(later: u32, earlier: u32) -> Option<u32> {
    Some(later.wrapping_sub(earlier)).filter(|&distance| distance < 1 << 31)
}
