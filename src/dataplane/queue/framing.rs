//! What a frame costs on a link, which adds headers of its own and may cut it into cells.

use crate::wire::ethernet::{FULL_FRAME, MIN_FRAME};

/// An ATM cell takes 53 bytes to carry 48, and a frame's last cell is padded (RFC 2684).
const ATM_CELL: u32 = 53;
const ATM_PAYLOAD: u32 = 48;
/// PTM adds a sync byte to every 64 bytes of the stream, wherever the frames in it begin.
pub(super) const PTM_PAYLOAD: u32 = 64;

/// How a link encodes the bytes that it carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Plain,
    Atm,
    Ptm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Framing {
    /// The bytes that the link adds to an Ethernet frame without FCS, or takes off it.
    pub overhead: i32,
    /// What is shorter with its overhead is padded to this.
    pub min_size: i32,
    pub encoding: Encoding,
}

impl Framing {
    /// Each frame costs just its length.
    pub const NONE: Self = Self { overhead: 0, min_size: 0, encoding: Encoding::Plain };

    /// Ethernet, which pads short frames, with `overhead` bytes more for each.
    pub const fn ethernet(overhead: i32) -> Self {
        Self { overhead, min_size: MIN_FRAME as i32 + overhead, encoding: Encoding::Plain }
    }

    /// The bytes that a frame takes on the link. PTM's sync bytes belong to no frame, and are
    /// left to the [`Shaper`](super::Shaper).
    #[inline(always)]
    pub fn size(self, frame_len: u32) -> u32 {
        let size = (frame_len as i32 + self.overhead).max(self.min_size) as u32;
        if self.encoding == Encoding::Atm { size.div_ceil(ATM_PAYLOAD) * ATM_CELL } else { size }
    }

    /// What a full frame costs beyond its length, for estimates that need one figure for all sizes.
    pub fn typical_overhead(self) -> u32 {
        let size = self.size(FULL_FRAME as u32);
        let sync_bytes = if self.encoding == Encoding::Ptm { size / PTM_PAYLOAD } else { 0 };
        (size + sync_bytes).saturating_sub(FULL_FRAME as u32)
    }
}
