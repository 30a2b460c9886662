//! ARP and NDP for a host with one address.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::PacketBuilder;

use crate::frames::untagged;

/// The EtherType, then ARP's fixed fields for IPv4 over Ethernet, up to the operation's low byte.
const ARP: [u8; 9] = [8, 6, 0, 1, 8, 0, 6, 4, 0];
const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOLICITED_AND_OVERRIDE: u8 = 0x60;

/// A question or an answer about `target`, from `source` at `mac`.
struct Message {
    is_question: bool,
    mac: [u8; 6],
    source: IpAddr,
    target: IpAddr,
}

impl Message {
    fn parse(frame: &[u8]) -> Option<Self> {
        fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
            bytes.get(offset..)?.first_chunk().copied()
        }
        let (rest, mac) = (untagged(frame)?, at(frame, 6)?);
        if let Some([operation @ (REQUEST | REPLY), body @ ..]) = rest.strip_prefix(&ARP) {
            let (is_question, source) = (*operation == REQUEST, at::<4>(body, 6)?.into());
            let target = if is_question { at::<4>(body, 16)?.into() } else { source };
            return Some(Self { is_question, mac, source, target });
        }
        match (at(rest, 0)?, at(rest, 8)?, at(rest, 42)?) {
            ([0x86, 0xdd], [58, 255], [kind @ (SOLICITATION | ADVERTISEMENT)]) => {
                let (source, target) = (at::<16>(rest, 10)?.into(), at::<16>(rest, 50)?.into());
                Some(Self { is_question: kind == SOLICITATION, mac, source, target })
            }
            _ => None,
        }
    }
}

/// Whether `frame` is ARP or NDP.
pub fn is_discovery(frame: &[u8]) -> bool {
    Message::parse(frame).is_some()
}

pub struct Host {
    pub mac: [u8; 6],
    pub address: IpAddr,
    pub vlan: Option<u16>,
}

impl Host {
    /// The MAC of `address`, if `frame` tells it.
    pub fn mac_of(address: IpAddr, frame: &[u8]) -> Option<[u8; 6]> {
        Message::parse(frame)
            .filter(|message| !message.is_question && message.target == address)
            .map(|message| message.mac)
    }

    /// A frame that asks everyone for `target`.
    pub fn ask(&self, target: IpAddr) -> Vec<u8> {
        match target {
            IpAddr::V4(_) => self.arp(REQUEST, [0xff; 6], target),
            IpAddr::V6(target) => {
                let [.., a, b, c] = target.octets();
                let group = Ipv6Addr::from_bits(
                    0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff,
                );
                self.ndp(
                    [SOLICITATION, 0],
                    [0x33, 0x33, 0xff, a, b, c],
                    group.into(),
                    target.into(),
                )
            }
        }
    }

    /// The answer to `frame`, if it asks for this host.
    pub fn answer(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let asker = Message::parse(frame)
            .filter(|message| message.is_question && message.target == self.address)?;
        Some(match self.address {
            IpAddr::V4(_) => self.arp(REPLY, asker.mac, asker.source),
            IpAddr::V6(_) => self.ndp(
                [ADVERTISEMENT, SOLICITED_AND_OVERRIDE],
                asker.mac,
                asker.source,
                self.address,
            ),
        })
    }

    fn arp(&self, operation: u8, to_mac: [u8; 6], to: IpAddr) -> Vec<u8> {
        let target_mac = if operation == REPLY { to_mac } else { [0; 6] };
        let body = [
            &ARP[..],
            &[operation],
            &self.mac,
            &octets(self.address),
            &target_mac,
            &octets(to),
            &[0; 18],
        ];
        self.frame(to_mac, &body.concat())
    }

    fn ndp(&self, [kind, flags]: [u8; 2], to_mac: [u8; 6], to: IpAddr, target: IpAddr) -> Vec<u8> {
        let [source, destination] =
            [self.address, to].map(|address| octets(address).try_into().unwrap_or_default());
        let option = if kind == SOLICITATION { 1 } else { 2 };
        let (body, mut packet) =
            ([&octets(target)[..], &[option, 1], &self.mac].concat(), vec![0x86, 0xdd]);
        let message =
            PacketBuilder::ipv6(source, destination, 255).icmpv6_raw(kind, 0, [flags, 0, 0, 0]);
        message.write(&mut packet, &body).expect("the message is short");
        self.frame(to_mac, &packet)
    }

    fn frame(&self, to_mac: [u8; 6], from_ethertype: &[u8]) -> Vec<u8> {
        let tag = self.vlan.map(|id| (0x8100_0000 | u32::from(id)).to_be_bytes().to_vec());
        [&to_mac[..], &self.mac, &tag.unwrap_or_default(), from_ethertype].concat()
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
