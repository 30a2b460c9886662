//! IP packets of either version, sound or not, built without Lotka's code.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

use crate::routers::{HOST_MAC, ROUTER_MAC};

#[derive(Clone)]
pub struct Packet {
    source: Vec<u8>,
    destination: Vec<u8>,
    pub traffic_class: u8,
    pub ttl: u8,
    /// IPv4's flags and offset, and its options.
    flags: u16,
    options: Vec<u8>,
    /// The protocol, and the extension headers and payload.
    protocol: u8,
    payload: Vec<u8>,
}

pub fn octets(address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

/// Corrects the checksum of the IPv4 header in `frame`.
pub fn mend(frame: &mut [u8]) {
    frame[24..26].fill(0);
    let sum = checksum(&frame[14..][..usize::from(frame[14] & 0xf).max(5) * 4]);
    frame[24..26].copy_from_slice(&sum);
}

impl Packet {
    /// A short UDP datagram, which may not be fragmented.
    pub fn new(source: &str, destination: &str) -> Self {
        let (source, destination) = (octets(source), octets(destination));
        let (options, payload) = Default::default();
        Self {
            source,
            destination,
            traffic_class: 0,
            ttl: 64,
            flags: 0x4000,
            options,
            protocol: 0,
            payload,
        }
        .udp(100)
    }

    pub fn is_v4(&self) -> bool {
        self.source.len() == 4
    }

    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    pub fn class(self, traffic_class: u8) -> Self {
        Self { traffic_class, ..self }
    }

    pub fn flags(self, flags: u16) -> Self {
        Self { flags, ..self }
    }

    pub fn options(self, options: &[u8]) -> Self {
        let mut options = options.to_vec();
        options.resize(options.len().next_multiple_of(4), 0);
        Self { options, ..self }
    }

    pub fn carrying(self, protocol: u8, payload: &[u8]) -> Self {
        Self { protocol, payload: payload.into(), ..self }
    }

    /// With `message`, whose checksum is filled in at `field`.
    fn summed(self, protocol: u8, mut message: Vec<u8>, field: usize) -> Self {
        let len = (message.len() as u16).to_be_bytes();
        let pseudo_header = [&self.source[..], &self.destination, &[0, protocol], &len].concat();
        let sum =
            checksum(&[if protocol == 1 { &[][..] } else { &pseudo_header }, &message].concat());
        message[field..field + 2].copy_from_slice(&sum);
        self.carrying(protocol, &message)
    }

    /// `header` and numbered bytes, to make a packet of `len` with no options.
    fn filled(&self, header: &[u8], len: usize) -> Vec<u8> {
        let numbers = (0..=250).cycle();
        header
            .iter()
            .copied()
            .chain(numbers)
            .take(len - if self.is_v4() { 20 } else { 40 })
            .collect()
    }

    pub fn udp(self, len: usize) -> Self {
        let mut datagram = self.filled(&[4, 0, 0, 9, 0, 0, 0, 0], len);
        let len = datagram.len() as u16;
        datagram[4..6].copy_from_slice(&len.to_be_bytes());
        self.summed(17, datagram, 6)
    }

    pub fn tcp(self, flags: u8, len: usize) -> Self {
        let header =
            [4, 0, 0, 9, 0xff, 0xff, 0xff, 0xfe, 1, 2, 3, 4, 0x50, flags, 9, 9, 0, 0, 0, 0];
        let segment = self.filled(&header, len);
        self.summed(6, segment, 16)
    }

    /// `body` starts behind the checksum.
    pub fn icmp(self, kind: u8, body: &[u8]) -> Self {
        let protocol = if self.is_v4() { 1 } else { 58 };
        self.summed(protocol, [&[kind, 0, 0, 0], body].concat(), 2)
    }

    pub fn ping(self, len: usize) -> Self {
        let (kind, body) = (if self.is_v4() { 8 } else { 128 }, self.filled(&[], len - 4));
        self.icmp(kind, &body)
    }

    /// Puts an IPv6 extension header first. `body` is 2 bytes short of a multiple of 8.
    pub fn extended(self, kind: u8, body: &[u8]) -> Self {
        let header = [&[self.protocol, (body.len() / 8) as u8], body, &self.payload].concat();
        self.carrying(kind, &header)
    }

    /// The fragment with `len` bytes from `offset` on.
    pub fn fragment(self, offset: usize, len: usize) -> Self {
        let (end, protocol) = (self.payload.len().min(offset + len), self.protocol);
        let more = u16::from(end < self.payload.len());
        let piece = self.clone().carrying(protocol, &self.payload[offset..end]);
        let [high, low] = (offset as u16 | more).to_be_bytes();
        match self.is_v4() {
            true => piece.flags(more << 13 | (offset / 8) as u16),
            false => piece.extended(44, &[high, low, 0, 0, 0, 7]),
        }
    }

    pub fn frame(&self) -> Vec<u8> {
        let Self { traffic_class: class, ttl, protocol, .. } = *self;
        let header = if self.is_v4() {
            let header_len = 20 + self.options.len();
            let len = ((header_len + self.payload.len()) as u16).to_be_bytes();
            let first = [8, 0, 0x40 | (header_len / 4) as u8, class];
            [&first[..], &len, &[0, 7], &self.flags.to_be_bytes(), &[ttl, protocol, 0, 0]].concat()
        } else {
            let first = [0x86, 0xdd, 0x60 | class >> 4, class << 4 | 1, 2, 3];
            [&first[..], &(self.payload.len() as u16).to_be_bytes(), &[protocol, ttl]].concat()
        };
        let addresses = [&self.source[..], &self.destination].concat();
        let mut frame =
            [&ROUTER_MAC[..], &HOST_MAC, &header, &addresses, &self.options, &self.payload]
                .concat();
        if self.is_v4() {
            mend(&mut frame);
        }
        frame
    }

    /// The frame, after `edit`.
    pub fn edited(&self, edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut frame = self.frame();
        edit(&mut frame);
        frame
    }

    pub fn to_mac(&self, mac: [u8; 6]) -> Vec<u8> {
        self.edited(|frame| frame[..6].copy_from_slice(&mac))
    }
}
