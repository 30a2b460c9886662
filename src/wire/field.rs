//! The header between IP and the transport in which routers edit a rate or a cost.

use zerocopy::network_endian::F32;

use super::header;

/// The IP protocol number, from those set aside for experiments (RFC 3692).
pub(crate) const DEFAULT_PROTOCOL: u8 = 253;

/// The value is in bit/s, and each router may lower it.
pub(crate) const RATE: u8 = 1;
/// The value is a cost, and each router may add to it.
pub(crate) const COST: u8 = 2;

header! {
    /// No checksum covers it, so a router edits the value and nothing else.
    pub(crate) struct Header {
        pub next_header: u8,
        pub kind: u8,
        pub reserved: [u8; 2],
        pub value: F32,
    }
}
