//! The outer headers of the messages that leave, and their tags or encryption.

use std::net::{IpAddr, SocketAddr};

use super::{
    Key, Versions,
    security::{Cipher, Party},
};
use crate::{
    base::io::Buffer,
    wire::{
        EmitError, View,
        checksum::Sum,
        ethernet,
        ip::{self, Ecn, IpFields},
        ipv4, ipv6,
        lgcc::{Preamble, TAG_LEN, TAGGED, v2},
        udp,
    },
};

/// The addresses and the key with which this router wraps messages for one peer.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Encapsulation {
    pub local: IpAddr,
    pub udp_port: u16,
    pub id: u16,
    pub key: Option<Key>,
    pub versions: Versions,
}

impl Encapsulation {
    /// The bytes of the outer IP packet beside a message's header and body.
    #[inline]
    fn outer_len(&self) -> usize {
        let tag = if self.key.is_some() { TAG_LEN } else { 0 };
        ip::header_len(self.local) + udp::Header::LEN + tag
    }

    /// The bytes that wrapping adds to a packet.
    #[inline]
    pub fn overhead(&self) -> usize {
        self.outer_len() + v2::Data::LEN
    }

    /// The length of a frame whose message has `len` bytes without its tag.
    pub(super) fn frame_len(&self, len: usize) -> usize {
        ethernet::HEADER_LEN + self.outer_len() + len
    }

    /// This loop in a key exchange, if it has a key.
    pub fn party(&self, slot: u16) -> Option<Party<'_>> {
        self.key.as_ref().map(|key| Party { slot, loop_id: self.id, key })
    }

    /// Fills `frame` with a message for `peer`. `write_body` writes what follows the `header`.
    pub(super) fn emit_frame<H: View>(
        &self,
        frame: &mut [u8],
        peer: SocketAddr,
        cipher: Option<&Cipher>,
        header: H,
        write_body: impl FnOnce(&mut [u8]),
    ) -> Result<(), EmitError> {
        let datagram = self.emit_outer_headers(peer, frame)?;
        let message = datagram.get_mut(udp::Header::LEN..).ok_or(EmitError)?;
        let body_start = H::LEN + if self.key.is_some() { TAG_LEN } else { 0 };
        write_body(message.get_mut(body_start..).ok_or(EmitError)?);
        self.finish_message(message, cipher, header)?;
        self.fill_checksum(datagram, peer)
    }

    /// Prepares the headers of data messages for `peer` that leave together.
    #[inline(never)]
    pub(super) fn wrapper<'a>(
        &'a self,
        peer: SocketAddr,
        cipher: Option<&'a Cipher>,
    ) -> Wrapper<'a> {
        let mut headers = [0; LONGEST_HEADERS];
        let len = ethernet::HEADER_LEN + ip::header_len(self.local) + udp::Header::LEN;
        // That can fail only for a peer of the other IP version, and the config refuses such a one.
        _ = self.emit_outer_headers(peer, &mut headers[..len]);
        if let Some((ip, _)) = ipv4::Header::split_mut(&mut headers[ethernet::HEADER_LEN..])
            && self.local.is_ipv4()
        {
            (ip.total_len, ip.checksum) = (0.into(), [0; 2]);
        }
        let ip_sum = Sum::default().with(&headers[ethernet::HEADER_LEN..][..ipv4::Header::LEN]);
        Wrapper { encapsulation: self, peer, cipher, headers, ip_sum }
    }

    /// The outer packet is ECT(1), which announces a scalable response to marks (RFC 9331).
    #[inline]
    fn ip_fields(&self, peer: SocketAddr) -> IpFields {
        IpFields { traffic_class: Ecn::Ect1 as u8, ..IpFields::new(self.local, peer.ip(), ip::UDP) }
    }

    /// Returns the UDP datagram, which has no checksum yet.
    #[inline]
    fn emit_outer_headers<'a>(
        &self,
        peer: SocketAddr,
        frame: &'a mut [u8],
    ) -> Result<&'a mut [u8], EmitError> {
        let datagram = self.ip_fields(peer).emit(frame)?;
        let udp = udp::Header {
            source_port: self.udp_port.into(),
            destination_port: peer.port().into(),
            len: (datagram.len() as u16).into(),
            checksum: [0; 2],
        };
        udp.emit(datagram)?;
        Ok(datagram)
    }

    fn fill_checksum(&self, datagram: &mut [u8], peer: SocketAddr) -> Result<(), EmitError> {
        let sum = self.ip_fields(peer).pseudo_header(datagram.len()).with_many(datagram);
        udp::Header::split_mut(datagram).ok_or(EmitError)?.0.checksum = udp::checksum(sum);
        Ok(())
    }

    /// Writes `header` into a `message` that has its body. Then encrypts it with `cipher`, or else
    /// tags it if the loop has a key.
    #[inline(always)]
    fn finish_message<H: View>(
        &self,
        message: &mut [u8],
        cipher: Option<&Cipher>,
        header: H,
    ) -> Result<(), EmitError> {
        // The header is completed in the frame. A copy of it would wait for these narrow stores.
        let start = if self.key.is_some() && cipher.is_some() { TAG_LEN } else { 0 };
        let written = message.get_mut(start..).ok_or(EmitError)?;
        header.emit(written)?;
        let (preamble, _) = Preamble::split_mut(written).ok_or(EmitError)?;
        preamble.loop_id.set(self.id);
        let Some(key) = &self.key else { return Ok(()) };
        preamble.kind |= TAGGED;
        if let Some(cipher) = cipher {
            return cipher.seal(message);
        }
        let (header, rest) = message.split_at_mut_checked(H::LEN).ok_or(EmitError)?;
        let (tag, body) = rest.split_first_chunk_mut().ok_or(EmitError)?;
        key.sign(header, body, tag);
        Ok(())
    }
}

const LONGEST_HEADERS: usize = ethernet::HEADER_LEN + ipv6::Header::LEN + udp::Header::LEN;

/// A template for the outer headers of a burst of data messages, which lacks only their lengths.
pub(super) struct Wrapper<'a> {
    encapsulation: &'a Encapsulation,
    peer: SocketAddr,
    cipher: Option<&'a Cipher>,
    headers: [u8; LONGEST_HEADERS],
    /// The checksum of the IPv4 header in the template, if it has one.
    ip_sum: Sum,
}

impl Wrapper<'_> {
    /// Turns the frame in `buffer` into a data message. Its IP packet does not move.
    #[inline(always)]
    pub fn wrap(&self, buffer: &mut impl Buffer, header: impl View) -> Result<(), EmitError> {
        let encapsulation = self.encapsulation;
        buffer.prepend(encapsulation.overhead()).then_some(()).ok_or(EmitError)?;
        let datagram = if encapsulation.local.is_ipv4() {
            let (ip, datagram) =
                self.copy_headers::<ipv4::Header>(buffer.frame_mut()).ok_or(EmitError)?;
            ip.total_len.set((ipv4::Header::LEN + datagram.len()) as u16);
            ip.checksum = self.ip_sum.with(&ip.total_len.to_bytes()).checksum();
            datagram
        } else {
            let (ip, datagram) =
                self.copy_headers::<ipv6::Header>(buffer.frame_mut()).ok_or(EmitError)?;
            ip.payload_len.set(datagram.len() as u16);
            datagram
        };
        let (udp, message) = udp::Header::split_mut(datagram).ok_or(EmitError)?;
        udp.len.set((udp::Header::LEN + message.len()) as u16);
        encapsulation.finish_message(message, self.cipher, header)?;
        // The inner packet has its own checksums, so IPv4 goes without an outer one. IPv6 may too
        // (RFC 6935), but many hosts and firewalls drop such a packet.
        if encapsulation.local.is_ipv4() {
            return Ok(());
        }
        encapsulation.fill_checksum(datagram, self.peer)
    }

    /// Returns the IP header, and what follows it.
    #[inline(always)]
    fn copy_headers<'a, Ip: View>(
        &self,
        frame: &'a mut [u8],
    ) -> Option<(&'a mut Ip, &'a mut [u8])> {
        let len = ethernet::HEADER_LEN + Ip::LEN + udp::Header::LEN;
        frame.get_mut(..len)?.copy_from_slice(&self.headers[..len]);
        Ip::split_mut(&mut frame[ethernet::HEADER_LEN..])
    }
}
