//! The messages between a source and its sink, which travel in UDP.
//! `docs/protocol-headers.md` specifies them.

use zerocopy::network_endian::{U32, U64};

use super::{field, header};

pub(crate) const VERSION: u8 = 1;

/// A header followed by zeros, which asks for an [`ACK`].
pub(crate) const DATA: u8 = 0;
/// The same, but it asks for nothing.
pub(crate) const UNANSWERED: u8 = 1;
/// The header of the data that it answers, with the sink's fields filled in.
pub(crate) const ACK: u8 = 2;

header! {
    pub(crate) struct Header {
        pub version: u8,
        pub kind: u8,
        /// From the sink: the ECN field.
        pub ecn: u8,
        pub reserved: u8,
        /// Differs from one start of a source to the next.
        pub session: U32,
        /// The packets sent before this one.
        pub sequence: U64,
        /// The source's clock, in nanoseconds.
        pub sent: U64,
        /// From the sink: its clock, the packets that it has had, and the field header or zeros.
        pub arrived: U64,
        pub received: U64,
        pub field: field::Header,
    }
}
