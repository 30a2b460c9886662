//! The messages of an LGCC loop, which travel in UDP. `docs/loop-protocol.md` specifies them.
//!
//! This file has what both versions of the protocol share.

pub(crate) mod v1;
pub(crate) mod v2;

use zerocopy::network_endian::{U16, U32, U64};

use super::{View, header};
use crate::base::units::Duration;

pub(crate) const DEFAULT_UDP_PORT: u16 = 7467;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    One = 1,
    Two = 2,
}

/// A data header followed by an IP packet.
pub(crate) const DATA: u8 = 0;
/// Asks for feedback while no packet is sent.
pub(crate) const PROBE: u8 = 1;
pub(crate) const FEEDBACK: u8 = 2;
/// A [`Greeting`] from a loop's sender, which asks for a session. It is always of version 1, so
/// that any peer can read it. In place of a session it has the highest version that the sender
/// speaks, or zero.
pub(crate) const HELLO: u8 = 3;
/// The receiver's [`Greeting`] in reply, which offers a session of the welcome's own version.
pub(crate) const WELCOME: u8 = 4;

/// Set in the kind of a message that has an authentication tag of [`TAG_LEN`] bytes.
pub(crate) const TAGGED: u8 = 0x80;
pub(crate) const TAG_LEN: usize = 16;

/// The unit in which a sender states the gap that it wants between reports.
pub(crate) const GAP_UNIT: Duration = Duration::from_micros(10);

header! {
    /// How every message starts.
    pub(crate) struct Preamble {
        pub version: u8,
        pub kind: u8,
        pub loop_id: U16,
        /// Chosen at random by the loop's receiver. Sequence numbers and counts belong to one
        /// session.
        pub session: U32,
    }
}

header! {
    /// A message of the handshake that opens a session.
    pub(crate) struct Greeting {
        pub preamble: Preamble,
        /// Chosen at random by the sender, and echoed by the receiver.
        pub nonce: U64,
    }
}

header! {
    /// How a message starts that the receiver reports on: how far its sender has come.
    pub(crate) struct Progress {
        pub preamble: Preamble,
        /// Counts these messages.
        pub sequence: U32,
        /// The number of inner frame bytes sent so far, with this message's.
        pub offset: U32,
        pub timestamp: U32,
    }
}

header! {
    /// A receiver's report. Its counts are cumulative, so a lost report costs nothing. They are of
    /// what crossed the path, so they include repairs, and no repair lowers `lost`.
    pub(crate) struct Feedback {
        pub preamble: Preamble,
        /// The sequence number of this report.
        pub report: U32,
        /// The offset and the timestamp of the newest message that arrived.
        pub offset: U32,
        pub timestamp: U32,
        /// The receiver's clock when that message arrived, and when it sent this report.
        pub arrived: U32,
        pub reported: U32,
        pub bytes: U32,
        pub packets: U32,
        /// Packets marked on the path or by the receiver.
        pub marked: U32,
        pub lost: U32,
        /// The loop's bytes that are queued in the receiver's router and in the loops after it.
        pub backlog: U32,
        /// In bit/s, how fast the receiver can pass this loop's data on.
        pub rate: U64,
    }
}

impl Preamble {
    /// The start of a message of `kind`. The loop's identifier is filled in when the message is
    /// encapsulated.
    #[inline]
    pub fn new(version: Version, kind: u8, session: u32) -> Self {
        Self { version: version as u8, kind, loop_id: 0.into(), session: session.into() }
    }

    #[inline]
    pub fn version(&self) -> Option<Version> {
        match self.version {
            1 => Some(Version::One),
            2 => Some(Version::Two),
            _ => None,
        }
    }

    /// The kind without the flag [`TAGGED`].
    #[inline]
    pub fn kind(&self) -> u8 {
        self.kind & !TAGGED
    }
}

impl Greeting {
    pub fn hello(highest: Version, nonce: u64) -> Self {
        let stated = if highest == Version::One { 0 } else { highest as u32 };
        Self { preamble: Preamble::new(Version::One, HELLO, stated), nonce: nonce.into() }
    }

    /// Of a hello, the highest version that both its sender and this code speak.
    pub fn highest_version(&self) -> Version {
        if self.preamble.session.get() >= Version::Two as u32 { Version::Two } else { Version::One }
    }
}

/// The header of any message.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Message<'a> {
    Hello(&'a Greeting),
    Welcome(&'a Greeting),
    DataV1(&'a v1::Data),
    ProbeV1(&'a v1::Data),
    FeedbackV1(&'a Feedback),
    Initiation(&'a v2::Exchange),
    Response(&'a v2::Exchange),
    /// A data message or a retransmission.
    Data(&'a v2::Data),
    Parity(&'a v2::Parity),
    Probe(&'a v2::Probe),
    Report(&'a v2::Report),
    MtuProbe(&'a v2::Envelope),
    MtuAck(&'a v2::Envelope),
}

impl<'a> Message<'a> {
    /// The header of a message that is not encrypted, and what follows it.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        #[inline(always)]
        fn read<'a, H: View>(
            bytes: &'a [u8],
            message: impl Fn(&'a H) -> Message<'a>,
        ) -> Option<(Message<'a>, &'a [u8])> {
            H::split(bytes).map(|(header, rest)| (message(header), rest))
        }
        let (preamble, _) = Preamble::split(bytes)?;
        match (preamble.version()?, preamble.kind()) {
            (Version::Two, DATA | v2::RETRANSMISSION) => read(bytes, Self::Data),
            (Version::Two, v2::PARITY) => read(bytes, Self::Parity),
            (Version::Two, PROBE) => read(bytes, Self::Probe),
            (Version::Two, FEEDBACK) => read(bytes, Self::Report),
            (Version::Two, v2::MTU_PROBE) => read(bytes, Self::MtuProbe),
            (Version::Two, v2::MTU_ACK) => read(bytes, Self::MtuAck),
            (Version::Two, v2::INITIATION) => read(bytes, Self::Initiation),
            (Version::Two, v2::RESPONSE) => read(bytes, Self::Response),
            (Version::One, DATA) => read(bytes, Self::DataV1),
            (Version::One, PROBE) => read(bytes, Self::ProbeV1),
            (Version::One, FEEDBACK) => read(bytes, Self::FeedbackV1),
            (Version::One, HELLO) => read(bytes, Self::Hello),
            (_, WELCOME) => read(bytes, Self::Welcome),
            _ => None,
        }
    }
}
