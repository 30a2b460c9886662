//! What a pipeline records about a packet, so that it can schedule and mark it without reading its
//! frame again.

use super::Origin;
use crate::{
    dataplane::steer::FlowTag,
    wire::{flow::Digest, ip::Ecn},
};

/// The fields are packed into one word, since a struct would be copied field by field at each step.
/// From the lowest bit up: the frame's length (16 bits), the class (8), the traffic class byte (8),
/// the flow's tag for the steering (16), and the origin (16).
#[derive(Clone, Copy, Default)]
pub(super) struct PacketMeta(u64);

impl PacketMeta {
    #[inline(always)]
    pub fn new(frame_len: usize, digest: Digest, class: u8, origin: Origin) -> Self {
        let len = frame_len.min(u16::MAX.into()) as u64;
        let bytes = u64::from(digest.traffic_class) << 8 | u64::from(class);
        Self(
            u64::from(origin.0) << 48 | u64::from(FlowTag::new(digest).0) << 32 | bytes << 16 | len,
        )
    }

    #[inline(always)]
    pub fn len(self) -> u32 {
        (self.0 as u16).into()
    }

    #[inline(always)]
    pub fn class(self) -> usize {
        ((self.0 >> 16) as u8).into()
    }

    #[inline(always)]
    pub fn ecn(self) -> Ecn {
        Ecn::of((self.0 >> 24) as u8)
    }

    #[inline(always)]
    pub fn has_dscp(self) -> bool {
        (self.0 >> 24) as u8 >> 2 != 0
    }

    #[inline(always)]
    pub fn flow_tag(self) -> FlowTag {
        FlowTag((self.0 >> 32) as u16)
    }

    #[inline(always)]
    pub fn origin(self) -> Origin {
        Origin((self.0 >> 48) as u16)
    }
}
