//! The session stage of PPP over Ethernet (RFC 2516), as far as it carries IP.

use zerocopy::network_endian::U16;

use super::{View, ethernet, header};

/// Version 1, type 1, and the code of session data.
const SESSION_DATA: [u8; 2] = [0x11, 0];
/// PPP's protocol numbers (RFC 1332 and RFC 5072).
const IPV4: u16 = 0x0021;
const IPV6: u16 = 0x0057;

header! {
    /// The PPPoE header, with the PPP protocol field that follows it.
    pub(crate) struct Header {
        format: [u8; 2],
        session: U16,
        /// Counts the protocol field and the packet.
        len: U16,
        protocol: U16,
    }
}

impl Header {
    /// The EtherType of the IP packet behind the header at the front of `bytes`, if it has one.
    #[inline(never)]
    pub fn ip_ethertype(bytes: &[u8]) -> Option<u16> {
        let (header, _) = Self::split(bytes).filter(|(header, _)| header.format == SESSION_DATA)?;
        match header.protocol.get() {
            IPV4 => Some(ethernet::IPV4),
            IPV6 => Some(ethernet::IPV6),
            _ => None,
        }
    }
}

/// Makes the PPPoE header of `frame`, if it has one, state the frame's present length.
pub(crate) fn update_len(frame: &mut [u8]) {
    let start = ethernet::tagged_header_len(frame);
    if start < ethernet::header_len(frame)
        && let Some((header, packet)) = frame.get_mut(start..).and_then(Header::split_mut)
    {
        header.len.set((size_of_val(&header.protocol) + packet.len()) as u16);
    }
}
