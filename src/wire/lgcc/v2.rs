//! What only version 2 of the loop protocol has. These are the messages before encryption.
//!
//! A *sequence number* counts the messages on a path, and is never used twice. A *packet number*
//! counts the loop's inner packets, and stays the same when one is sent again.
//!
//! Three bits of the kind (0x70) are kept for the number of a path. There is only path 0, so a
//! message with any other is of no known kind.

use zerocopy::network_endian::{F32, U16, U32};

use super::{Feedback, Greeting, Preamble, Progress, v1};
use crate::wire::{View, header};

/// The sender's [`Exchange`], which answers a welcome if the loop has a key.
pub(crate) const INITIATION: u8 = 5;
/// The receiver's [`Exchange`] in reply.
pub(crate) const RESPONSE: u8 = 6;
/// A data message with a packet that was sent before.
pub(crate) const RETRANSMISSION: u8 = 7;
pub(crate) const PARITY: u8 = 8;
/// An [`Envelope`], padded to the size that is being tried.
pub(crate) const MTU_PROBE: u8 = 9;
/// An [`Envelope`] with the sequence number of an MTU probe that has arrived.
pub(crate) const MTU_ACK: u8 = 10;

/// Either message of the Noise handshake: an ephemeral public key, and a tag.
pub(crate) type NoiseMessage = [u8; 48];
/// The most [`Range`]s that follow a [`Report`].
pub(crate) const MAX_RANGES: usize = 32;

// A loop's MTU is the same whichever version its peer speaks.
const _: () = assert!(Data::LEN == v1::Data::LEN);

header! {
    /// How every message of a session starts. It is all of the message that is not encrypted.
    pub(crate) struct Envelope {
        pub preamble: Preamble,
        pub sequence: U32,
    }
}

header! {
    /// A message of the key exchange. Its session is the one that gets the keys.
    pub(crate) struct Exchange {
        pub greeting: Greeting,
        /// In a rekey, the session that the new one continues. Otherwise zero.
        pub continues: U32,
        pub noise: NoiseMessage,
    }
}

header! {
    /// The header of a data message or a retransmission.
    pub(crate) struct Data {
        pub progress: Progress,
        pub number: U32,
        /// The time that the sender wants between two reports.
        pub report_gap: U16,
        /// How many packet numbers back the packet is that this one must not overtake, or zero.
        /// This field and the packet after it are the *symbol* that parity protects.
        pub predecessor: U16,
    }
}

/// The bytes of a symbol before its packet.
pub(crate) const SYMBOL_PREFIX: usize = size_of::<U16>();

header! {
    /// The header of one parity symbol, which is as long as the longest symbol of its block.
    pub(crate) struct Parity {
        pub progress: Progress,
        /// The block is the `count` packets from the number `first` on.
        pub first: U32,
        pub count: u8,
        /// Which of the block's parity symbols this is.
        pub index: u8,
    }
}

header! {
    /// Asks for feedback, and states what changes too slowly to be in every data message.
    pub(crate) struct Probe {
        pub progress: Progress,
        /// The number of the last packet that was sent.
        pub number: U32,
        pub report_gap: U16,
        /// An estimate of how many flows the loop carries.
        pub flows: U16,
        /// The sum of the prices of the ports so far, in seconds per gigabit.
        pub cost: F32,
        /// In milliseconds, how long the receiver should wait for a missing packet.
        pub repair_time: U16,
        /// The sender's rate in bit/s, at which packets that have waited should go on.
        pub rate: F32,
    }
}

header! {
    /// A receiver's report. The ranges of packets that it asks for follow.
    pub(crate) struct Report {
        pub feedback: Feedback,
        /// The sequence number of the newest message that arrived.
        pub newest: U32,
        /// The session on offer, so that a rekey needs no hello.
        pub offered: U32,
        /// The length of the longest packet that has arrived since the last report.
        pub longest: U16,
    }
}

header! {
    /// The `count` packets from the number `first` on.
    pub(crate) struct Range {
        pub first: U32,
        pub count: U16,
    }
}
