//! UDP (RFC 768).

use zerocopy::network_endian::U16;

use super::{checksum::Sum, header};

pub(crate) const CHECKSUM_OFFSET: usize = 6;

header! {
    pub(crate) struct Header {
        pub source_port: U16,
        pub destination_port: U16,
        pub len: U16,
        pub checksum: [u8; 2],
    }
}

/// The checksum field for `sum`. Zero means "no checksum", so it is sent as all ones.
pub(crate) fn checksum(sum: Sum) -> [u8; 2] {
    match sum.checksum() {
        [0, 0] => [0xff; 2],
        checksum => checksum,
    }
}
