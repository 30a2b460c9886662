//! The messages of an LGCC loop, which travel in UDP. `docs/loop-protocol.md` specifies them.

use zerocopy::network_endian::{F32, U16, U32, U64};

use super::{View, header};
use crate::base::units::Duration;

pub(crate) const VERSION: u8 = 1;
pub(crate) const DEFAULT_UDP_PORT: u16 = 7467;

/// A [`Data`] header followed by an IP packet.
pub(crate) const DATA: u8 = 0;
/// A [`Data`] header alone. It asks for feedback while no packet is sent.
pub(crate) const PROBE: u8 = 1;
pub(crate) const FEEDBACK: u8 = 2;
/// A [`Greeting`] from a loop's sender, which asks for a session.
pub(crate) const HELLO: u8 = 3;
/// The receiver's [`Greeting`] in reply, which offers a session.
pub(crate) const WELCOME: u8 = 4;

/// Set in the kind of a message whose header is followed by an authentication tag of [`TAG_LEN`]
/// bytes.
pub(crate) const TAGGED: u8 = 0x80;
pub(crate) const TAG_LEN: usize = 16;

/// The unit of [`Data::report_gap`].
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
    /// The header of a data message or a probe.
    pub(crate) struct Data {
        pub preamble: Preamble,
        /// Counts data messages and probes.
        pub sequence: U32,
        /// The number of inner frame bytes sent so far, with this packet's.
        pub offset: U32,
        pub timestamp: U32,
        /// An estimate of how many flows the loop carries.
        pub flows: U16,
        /// The time that the sender wants between two reports.
        pub report_gap: U16,
        /// The sum of the prices of the ports so far, in seconds per gigabit.
        pub cost: F32,
    }
}

header! {
    /// A receiver's report. Its counts are cumulative, so a lost report costs nothing.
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
    pub fn new(kind: u8, session: u32) -> Self {
        Self { version: VERSION, kind, loop_id: 0.into(), session: session.into() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Message {
    Data(Data),
    Probe(Data),
    Feedback(Feedback),
    Hello(Greeting),
    Welcome(Greeting),
}

impl Message {
    /// The message's header, and what follows it.
    #[inline]
    pub fn parse(udp_payload: &[u8]) -> Option<(Self, &[u8])> {
        fn read<H: View + Copy>(
            bytes: &[u8],
            message: impl Fn(H) -> Message,
        ) -> Option<(Message, &[u8])> {
            H::split(bytes).map(|(header, rest)| (message(*header), rest))
        }
        let (preamble, _) =
            Preamble::split(udp_payload).filter(|(preamble, _)| preamble.version == VERSION)?;
        match preamble.kind & !TAGGED {
            DATA => read(udp_payload, Self::Data),
            PROBE => read(udp_payload, Self::Probe),
            FEEDBACK => read(udp_payload, Self::Feedback),
            HELLO => read(udp_payload, Self::Hello),
            WELCOME => read(udp_payload, Self::Welcome),
            _ => None,
        }
    }
}
