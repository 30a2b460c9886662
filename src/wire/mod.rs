//! Packet formats, one protocol to a file: views that read and edit headers in place, and functions
//! that write new frames. A view is checked once, when it is made; after that no accessor can
//! panic. Uses only `base`.

pub(crate) mod arp;
pub(crate) mod checksum;
pub(crate) mod coalesce;
pub(crate) mod ethernet;
pub(crate) mod extensions;
pub(crate) mod field;
pub(crate) mod flow;
pub(crate) mod fragment;
pub(crate) mod icmp;
pub(crate) mod ip;
pub(crate) mod ipv4;
pub(crate) mod ipv6;
pub(crate) mod lgcc;
pub(crate) mod ndp;
pub(crate) mod offload;
pub(crate) mod options;
pub(crate) mod pppoe;
pub(crate) mod tcp;
pub(crate) mod tcp_acks;
#[cfg(test)]
mod tests;
pub(crate) mod transfer;
pub(crate) mod udp;
pub(crate) mod vlan;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A header or a message could not be written. The frame is too short or too long for it, or its
/// addresses are missing or of different IP versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EmitError;

/// A header of a fixed size. Any bytes of that length are a valid value, so it can be laid over a
/// frame without copying.
pub(crate) trait View:
    FromBytes + IntoBytes + KnownLayout + Immutable + Sized + 'static
{
    const LEN: usize = size_of::<Self>();

    /// The header at the front of `bytes` and what follows it, if `bytes` is long enough.
    #[inline]
    fn split(bytes: &[u8]) -> Option<(&Self, &[u8])> {
        Self::ref_from_prefix(bytes).ok()
    }

    #[inline]
    fn split_mut(bytes: &mut [u8]) -> Option<(&mut Self, &mut [u8])> {
        Self::mut_from_prefix(bytes).ok()
    }

    /// Writes the header at the front of `bytes` and returns the rest.
    #[inline]
    fn emit(self, bytes: &mut [u8]) -> Result<&mut [u8], EmitError> {
        let (header, rest) = Self::split_mut(bytes).ok_or(EmitError)?;
        *header = self;
        Ok(rest)
    }
}

/// Declares a packed, big-endian header and makes it a [`View`].
macro_rules! header {
    ($(#[$meta:meta])* $vis:vis struct $name:ident { $($fields:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, zerocopy::FromBytes, zerocopy::IntoBytes)]
        #[derive(zerocopy::KnownLayout, zerocopy::Immutable, zerocopy::Unaligned)]
        #[repr(C)]
        $vis struct $name { $($fields)* }

        impl $crate::wire::View for $name {}
    };
}
use header;

/// How far the wrapping counter `later` is ahead of `earlier`; `None` if it is behind (RFC 1982).
#[inline]
pub(crate) fn ahead(later: u32, earlier: u32) -> Option<u32> {
    Some(later.wrapping_sub(earlier)).filter(|&distance| distance < 1 << 31)
}
