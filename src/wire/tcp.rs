//! TCP (RFC 9293).

use zerocopy::network_endian::{U16, U32};

use super::header;

pub(crate) const CHECKSUM_OFFSET: usize = 16;

pub(crate) const FIN: u8 = 0x01;
pub(crate) const PSH: u8 = 0x08;
pub(crate) const CWR: u8 = 0x80;

header! {
    pub(crate) struct Header {
        pub source_port: U16,
        pub destination_port: U16,
        pub sequence: U32,
        pub acknowledgment: U32,
        pub data_offset: u8,
        pub flags: u8,
        pub window: U16,
        pub checksum: [u8; 2],
        pub urgent: U16,
    }
}

impl Header {
    /// The length with options.
    pub fn header_len(&self) -> usize {
        usize::from(self.data_offset >> 4) * 4
    }
}
