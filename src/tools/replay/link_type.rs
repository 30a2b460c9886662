//! The link types of capture files, and how a record of each becomes an Ethernet frame.

use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use pcap_file::DataLink;

use crate::{
    base::io::{Buffer, HeapBuffer},
    wire::{
        View,
        ethernet::{self, HEADER_LEN, Mac},
        ip,
    },
};

/// The packet types of a cooked header that are not for one host (linux/if_packet.h).
const BROADCAST: u8 = 1;
const MULTICAST: u8 = 2;

#[derive(Clone, Copy)]
pub(super) enum LinkType {
    Ethernet,
    RawIp,
    /// Linux's "cooked" headers, which `tcpdump -i any` writes.
    Cooked,
    CookedV2,
}

/// What a record knows of the link that it was captured on.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Framing {
    Ethernet,
    /// Ethernet, but the record does not have the destination's MAC.
    SourceOnly,
    RawIp,
}

impl LinkType {
    pub fn of(link: DataLink) -> Result<Self> {
        // 12 and 14 are raw IP in the files of old systems.
        Ok(match u32::from(link) {
            1 => Self::Ethernet,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            113 => Self::Cooked,
            276 => Self::CookedV2,
            _ => bail!("its link type is {link:?}; Lotka reads Ethernet, raw IP and Linux cooked"),
        })
    }

    /// The record's `data` as a frame. A unicast frame's missing destination is left as zeros.
    pub fn frame(self, data: &[u8]) -> Result<(HeapBuffer, Framing)> {
        const CUT_SHORT: &str = "its cooked header is cut short";
        let (packet_type, sender, ethertype, packet) = match self {
            Self::Ethernet => return Ok((data.into(), Framing::Ethernet)),
            Self::RawIp => (0, None, ip::ethertype(data), data),
            Self::Cooked => {
                let (header, packet) = data.split_first_chunk::<16>().context(CUT_SHORT)?;
                let [_, packet_type, _, _, _, len, address @ .., _, _, high, low] = *header;
                (packet_type, mac(address, len), u16::from_be_bytes([high, low]), packet)
            }
            Self::CookedV2 => {
                let (header, packet) = data.split_first_chunk::<20>().context(CUT_SHORT)?;
                let [high, low, _, _, _, _, _, _, _, _, packet_type, len, address @ .., _, _] =
                    *header;
                (packet_type, mac(address, len), u16::from_be_bytes([high, low]), packet)
            }
        };
        let destination = match (packet_type, ip::destination(packet)) {
            (MULTICAST, Some(IpAddr::V6(group))) if ethertype == ethernet::IPV6 => {
                Mac::of_group(group)
            }
            (MULTICAST, Some(IpAddr::V4(group))) if ethertype == ethernet::IPV4 => {
                Mac::of_ipv4_group(group)
            }
            (BROADCAST | MULTICAST, _) => Mac::BROADCAST,
            _ => Mac::ZERO,
        };
        let link =
            ethernet::Header::new(destination, sender.unwrap_or(Mac::RAW_IP_PEER), ethertype);
        let mut frame = HeapBuffer::zeroed(HEADER_LEN + packet.len());
        link.emit(frame.frame_mut()).into_iter().for_each(|rest| rest.copy_from_slice(packet));
        Ok((frame, sender.map_or(Framing::RawIp, |_| Framing::SourceOnly)))
    }
}

/// The sender's MAC, if its link-layer address of `len` bytes is one.
fn mac(address: [u8; 6], len: u8) -> Option<Mac> {
    (usize::from(len) == address.len()).then_some(Mac(address))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Datagram, HOST_MAC};

    #[test]
    fn each_link_type_gives_the_frame_that_was_on_the_wire() {
        for (to, packet_type, to_mac) in [
            ("198.19.0.9", 0, [0; 6]),
            ("198.18.0.255", 1, [0xff; 6]),
            ("224.129.0.5", 2, [1, 0, 0x5e, 1, 0, 5]),
            ("ff02::1:2", 2, [0x33, 0x33, 0, 1, 0, 2]),
        ] {
            let from = if to.contains(':') { "fe80::2" } else { "198.18.0.2" };
            let wire = Datagram { to_mac, ..Datagram::new(from, to) }.frame();
            let (kind, packet) = (&wire[12..14], &wire[14..]);
            let v1 = [&[0, packet_type, 0, 1, 0, 6][..], &HOST_MAC, &[0, 0], kind, packet].concat();
            let v2 = [kind, &[0, 0, 0, 0, 0, 3, 0, 1, packet_type, 6], &HOST_MAC, &[0, 0], packet]
                .concat();
            for (link, record) in [(113, v1), (276, v2)] {
                let link = LinkType::of(link.into()).unwrap();
                let (frame, framing) = link.frame(&record).unwrap();
                assert_eq!((frame.frame(), framing), (&wire[..], Framing::SourceOnly));
                assert!(link.frame(&record[..15]).is_err());
            }

            let from_tun = [&[0, 0, 0xff, 0xfe][..], &[0; 10], kind, packet].concat();
            for (link, record) in [(101, packet), (113, &from_tun)] {
                let (frame, framing) = LinkType::of(link.into()).unwrap().frame(record).unwrap();
                assert_eq!((&frame.frame()[12..], framing), (&wire[12..], Framing::RawIp));
            }
        }
    }
}
