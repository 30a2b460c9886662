//! Frames for each duty of a router. `docs/conformance.md` knows those that differ by name.

use std::time::Duration;

use crate::{
    packet::{Packet, mend, octets},
    routers::{HOST_MAC, ROUTER_MAC, TAG, TWO_TAGS},
};

const BROADCAST: [u8; 6] = [0xff; 6];
const PADDING: [u8; 6] = [1, 4, 0, 0, 0, 0];

pub struct Case {
    pub name: String,
    pub frame: Vec<u8>,
    /// For how long answers may come.
    pub wait: Duration,
}

/// Collects the cases of one IP version.
struct Cases {
    list: Vec<Case>,
    is_v4: bool,
}

impl From<Packet> for Vec<u8> {
    fn from(packet: Packet) -> Self {
        packet.frame()
    }
}

fn tagged(tags: &[u8], frame: impl Into<Vec<u8>>) -> Vec<u8> {
    let frame = frame.into();
    [&frame[..12], tags, &frame[12..]].concat()
}

fn arp(operation: u8, sender: &str, target: &str) -> Vec<u8> {
    let format = [8, 6, 0, 1, 8, 0, 6, 4, 0, operation];
    [&BROADCAST[..], &HOST_MAC, &format, &HOST_MAC, &octets(sender), &[0; 6], &octets(target)]
        .concat()
}

impl Cases {
    fn add(&mut self, name: impl AsRef<str>, frame: impl Into<Vec<u8>>) {
        let name = format!("IPv{}: {}", if self.is_v4 { 4 } else { 6 }, name.as_ref());
        self.list.push(Case { name, frame: frame.into(), wait: Duration::ZERO });
    }

    fn address(&self, link: u8, host: u8) -> String {
        if self.is_v4 {
            format!("198.18.{link}.{host}")
        } else {
            format!("2001:db8:{link}::{host}")
        }
    }

    /// From the host on link 0.
    fn to(&self, link: u8, host: u8) -> Packet {
        Packet::new(&self.address(0, 2), &self.address(link, host))
    }

    fn forwarding(&mut self) {
        let plain = self.to(1, 2);
        for ttl in [0, 1, 2, 255] {
            self.add(format!("TTL {ttl}"), plain.clone().ttl(ttl));
        }
        for class in [1, 2, 3, 0x10, 0xb8, 0xfd] {
            self.add(format!("class {class}"), plain.clone().class(class));
            self.add(format!("class {class}, expiring"), plain.clone().class(class).ttl(1));
        }
        for (link, mtu) in [(1, 1500), (2, 1280), (3, 9000), (4, 1500), (5, 1500)] {
            for len in [mtu, mtu + 1, 2516, 9000] {
                let packet = self.to(link, 2).udp(len);
                self.add(format!("{len} bytes to link {link}"), packet.clone());
                self.add(format!("{len} bytes to link {link}, without DF"), packet.flags(0));
            }
        }
        for (offset, len) in [(0, 1400), (1400, 1400), (2800, 1400), (8, 8)] {
            for (link, ttl) in [(1, 64), (1, 1), (2, 64)] {
                let fragment = self.to(link, 2).udp(4000).ttl(ttl).fragment(offset, len);
                self.add(format!("fragment at {offset} to link {link}, TTL {ttl}"), fragment);
            }
        }
        for kind in (0..20).chain([42, 100, 127, 128, 129, 135, 137, 200]) {
            self.add(format!("ICMP {kind}, expiring"), plain.clone().icmp(kind, &[0; 40]).ttl(1));
        }
        self.add("a long packet, expiring", plain.clone().udp(1500).ttl(1));
        self.add("an empty packet", plain.clone().carrying(59, &[]));
        self.add(
            "a padded ACK",
            plain.clone().tcp(0x10, 60).edited(|frame| frame.extend([0xa5; 6])),
        );
        self.add("back to the link that it came from", self.to(0, 2));

        // Linux limits these errors for each source, whatever its settings.
        for (kind, name) in (1..).zip(["blackhole", "unreachable", "prohibit", "missing"]) {
            let (source, destination) = match (self.is_v4, kind) {
                (true, 4) => ("198.19.0.4".into(), "203.0.113.9".into()),
                (true, _) => (format!("198.19.0.{kind}"), format!("198.19.{kind}.9")),
                (false, 4) => (self.address(0, 2), "4000::9".into()),
                (false, _) => (self.address(0, 2), format!("2001:db8:a{kind}::9")),
            };
            for ttl in [1, 64] {
                self.add(
                    format!("{name} route, TTL {ttl}"),
                    Packet::new(&source, &destination).ttl(ttl),
                );
            }
        }
    }

    fn link_layer(&mut self) {
        let plain = self.to(1, 2);
        for mac in [BROADCAST, [1, 0, 0x5e, 0, 0, 1], [2, 9, 9, 9, 9, 9]] {
            self.add(format!("to MAC {mac:x?}"), plain.to_mac(mac));
            self.add(format!("to MAC {mac:x?}, expiring"), plain.clone().ttl(1).to_mac(mac));
        }
        for len in [14, 15, 33, 34, 53, 54, 113] {
            self.add(format!("cut to {len} bytes"), plain.edited(|frame| frame.truncate(len)));
        }
        self.add("another EtherType", plain.edited(|frame| frame[13] ^= 1));
        self.add("the other version", plain.edited(|frame| frame[14] ^= 0x20));
        for (name, tags) in [
            ("a priority", &[0x81, 0, 0xa0, 0][..]),
            ("an unknown VLAN", &[0x81, 0, 0, 101]),
            ("an unknown inner VLAN", &[0x88, 0xa8, 0, 200, 0x81, 0, 0, 31]),
            ("only the outer VLAN", &TWO_TAGS[..4]),
        ] {
            self.add(format!("tagged with {name}"), tagged(tags, plain.clone()));
        }
        for (link, tags) in [(4, TAG), (5, TWO_TAGS)] {
            let to = |other, host| Packet::new(&self.address(link, 2), &self.address(other, host));
            for (name, packet) in [
                ("to a plain link", to(1, 2).udp(1500)),
                ("to the other VLAN", to(9 - link, 2)),
                ("expiring", to(1, 2).ttl(1)),
                ("too long", to(2, 2).udp(1500)),
                ("a ping", to(link, 1).ping(100)),
            ] {
                self.add(format!("from VLAN {link}, {name}"), tagged(tags, packet));
            }
        }
    }

    /// Each of `addresses` as a source and as a destination.
    fn special_addresses(&mut self, addresses: &[&str]) {
        for address in addresses {
            let from = Packet::new(address, &self.address(2, 2));
            self.add(format!("from {address}"), from.clone());
            self.add(format!("to {address}"), Packet::new(&self.address(0, 2), address));
            // This goes by the general path, and must not cause an error either.
            if !address.starts_with(['0', ':']) && *address != "240.0.0.1" {
                self.add(format!("from {address}, too long"), from.udp(1400));
            }
        }
    }

    fn for_the_router(&mut self) {
        for link in [0, 1] {
            let own = self.to(link, 1);
            self.add(format!("ping to link {link}"), own.clone().ping(100).class(0xb8).ttl(1));
            self.add(format!("UDP to link {link}"), own.clone().udp(1400));
            for protocol in [2, 59, 253] {
                self.add(
                    format!("protocol {protocol} to link {link}"),
                    own.clone().carrying(protocol, &[0; 16]),
                );
            }
            for (flags, len) in [(0x02, 60), (0x10, 60), (0x01, 99), (0x12, 60), (0x04, 60)] {
                self.add(
                    format!("TCP flags {flags} to link {link}"),
                    own.clone().tcp(flags, len).class(0x28),
                );
            }
        }
        let own = self.to(0, 1);
        for (name, packet) in [
            ("ping", own.clone().ping(100)),
            ("UDP", own.clone()),
            ("TCP", own.clone().tcp(2, 100)),
        ] {
            self.add(
                format!("{name} with a wrong checksum"),
                packet.edited(|frame| frame[99] ^= 1),
            );
        }
        for (name, [len, checksum]) in
            [("no checksum", [16, 0]), ("too much length", [17, 1]), ("too little length", [7, 0])]
        {
            let datagram = [4, 0, 0, 9, 0, len, 0, checksum, 0, 0, 0, 0, 0, 0, 0, 0];
            self.add(format!("UDP with {name}"), own.clone().carrying(17, &datagram));
        }
        self.add("a jumbo ping", own.clone().ping(9000));
        self.add("a ping with ECN", own.clone().ping(100).class(2));
        self.add("an error for the router", own.clone().icmp(3, &[0; 60]));
        self.add("a ping in a broadcast frame", own.clone().ping(100).to_mac(BROADCAST));
        self.add("the first fragment of a ping", own.clone().ping(2000).fragment(0, 1400));
        self.add("the last fragment of a ping", own.ping(2000).fragment(1400, 1400));
        let asymmetric = Packet::new(&self.address(2, 2), &self.address(0, 1));
        self.add("a ping whose answer exceeds the MTU", asymmetric.ping(1400));
    }

    fn absent_host(&mut self) {
        self.add("to an absent host", self.to(1, 7));
        self.list.last_mut().unwrap().wait = Duration::from_millis(4500);
    }

    fn only_ipv4(&mut self, rng: &mut fastrand::Rng) {
        self.special_addresses(&[
            "0.0.0.0",
            "0.1.2.3",
            "127.0.0.1",
            "169.254.1.1",
            "198.18.1.1",
            "198.18.1.255",
            "224.0.0.9",
            "239.1.1.1",
            "240.0.0.1",
            "255.255.255.255",
        ]);
        let plain = self.to(1, 2);
        for (at, value) in
            [(14, 0x44), (14, 0x40), (14, 0x55), (17, 19), (17, 20), (17, 101), (20, 0x80)]
        {
            let edit = |frame: &mut Vec<u8>| {
                frame[at] = value;
                mend(frame);
            };
            self.add(format!("byte {at} set to {value}"), plain.edited(edit));
        }
        self.add("a wrong header checksum", plain.edited(|frame| frame[24] ^= 1));
        self.add("DHCP", Packet::new("0.0.0.0", "255.255.255.255").to_mac(BROADCAST));
        self.add("a broadcast ping", self.to(0, 255).ping(100).to_mac(BROADCAST));
        self.add("a timestamp request", self.to(0, 1).icmp(13, &[0; 16]));

        let record = [7, 11, 4, 0, 0, 0, 0, 0, 0, 0, 0];
        for (name, options) in [
            ("record route", &record[..]),
            ("record route that is full", &[7, 7, 8, 1, 2, 3, 4]),
            ("record route twice", &[7, 3, 4, 7, 3, 4]),
            ("loose source route", &[131, 7, 4, 198, 18, 2, 2]),
            ("strict source route", &[137, 7, 4, 198, 18, 2, 2]),
            ("router alert", &[148, 4, 0, 0]),
            ("timestamp", &[68, 8, 5, 0, 0, 0, 0, 0]),
            ("timestamp that is full", &[68, 8, 9, 0x10, 0, 0, 0, 0]),
            ("timestamp that overflows", &[68, 8, 9, 0xf0, 0, 0, 0, 0]),
            ("timestamp for another", &[68, 12, 5, 3, 198, 18, 1, 2, 0, 0, 0, 0]),
            ("timestamp without room", &[68, 8, 5, 1, 0, 0, 0, 0]),
        ] {
            self.add(format!("option {name}"), plain.clone().options(options));
        }
        let mixed = [&[148, 4, 0, 0][..], &record].concat();
        self.add("options in fragments", self.to(2, 2).udp(3000).flags(0).options(&mixed));
        self.add("option record route, expiring", plain.clone().options(&record).ttl(1));
        self.add("option record route in a ping", self.to(0, 1).ping(100).options(&record));
        self.add("a bad option for the router", self.to(0, 1).options(&[30, 9]));
        self.add(
            "a source route via the router",
            self.to(0, 1).options(&[131, 7, 4, 198, 18, 1, 2]),
        );
        for _ in 0..400 {
            // An option that Linux would copy into its error comes only last.
            let mut options =
                [&[][..], &[1], &[30, 3, 9], &[148, 4, 0, 0]][rng.usize(..4)].to_vec();
            let (kind, len) =
                (rng.choice([0, 7, 7, 7, 30, 131, 137, 148, 158]).unwrap(), rng.u8(..13));
            let option = [kind, len, rng.u8(..14)].into_iter().chain([1; 9]);
            options.extend(option.take(if rng.u8(..4) == 0 {
                rng.usize(1..3)
            } else {
                len.max(2).into()
            }));
            self.add(format!("options {options:?}"), plain.clone().options(&options));
        }

        for (name, frame) in [
            ("for the router", arp(1, "198.18.0.2", "198.18.0.1")),
            ("for a host", arp(1, "198.18.0.2", "198.18.0.9")),
            ("for the address of another port", arp(1, "198.18.0.2", "198.18.1.1")),
            ("as a probe", arp(1, "0.0.0.0", "198.18.0.1")),
            ("from 127.0.0.1", arp(1, "127.0.0.1", "198.18.0.1")),
            ("from the router's address", arp(1, "198.18.0.1", "198.18.0.1")),
            ("as a reply", arp(2, "198.18.0.2", "198.18.0.1")),
            ("cut short", arp(1, "198.18.0.2", "198.18.0.1")[..41].into()),
            ("on a VLAN", tagged(TAG, arp(1, "198.18.4.2", "198.18.4.1"))),
        ] {
            self.add(format!("ARP {name}"), frame);
        }
    }

    fn only_ipv6(&mut self, rng: &mut fastrand::Rng) {
        self.special_addresses(&[
            "::",
            "::1",
            "::ffff:198.18.1.2",
            "fd00::1",
            "fe80::2",
            "ff02::9",
            "ff0e::9",
        ]);
        let (plain, own) = (self.to(1, 2), self.to(0, 1).ping(100));
        self.add("from the router's address", Packet::new("2001:db8:1::1", "2001:db8:2::2"));
        self.add("from fe80::2, expiring", Packet::new("fe80::2", "2001:db8:1::2").ttl(1));
        self.add("a ping on the link", Packet::new("fe80::2", "fe80::ff:fe00:1").ping(100));
        for (source, group) in [("fe80::2", 1), ("fe80::2", 2), ("fe80::2", 9)] {
            let ping = Packet::new(source, &format!("ff02::{group}")).ping(100);
            self.add(format!("a ping to ff02::{group}"), ping.to_mac([0x33, 0x33, 0, 0, 0, group]));
        }

        let routing = |left| [&[0, left, 0, 0, 0, 0][..], &octets("2001:db8:2::2")].concat();
        for (way, packet) in [("in transit", plain.clone()), ("for the router", own)] {
            let with = |kind, body: &[u8]| packet.clone().extended(kind, body);
            for (name, packet) in [
                ("a routing header", with(43, &routing(1))),
                ("a finished routing header", with(43, &routing(0))),
                ("an atomic fragment", with(44, &[0, 0, 0, 0, 0, 7])),
                ("a router alert", with(0, &[5, 2, 0, 0, 1, 0])),
                ("late hop-by-hop options", with(0, &PADDING).extended(60, &PADDING)),
                ("nine options", with(0, &[[30, 0]; 11].concat())),
                ("options cut short", packet.clone().carrying(0, &[17, 1, 1, 4, 0, 0, 0, 0])),
                (
                    "an unknown protocol behind options",
                    packet.clone().carrying(253, &[0; 8]).extended(60, &PADDING),
                ),
            ] {
                self.add(format!("{name} {way}"), packet);
            }
            for _ in 0..200 {
                let (len, mut body) = (rng.choice([6, 14]).unwrap(), Vec::new());
                while body.len() < len {
                    let (kind, size) =
                        (rng.choice([0, 1, 5, 30, 30, 30, 94, 158, 222]).unwrap(), rng.u8(..5));
                    body.extend(
                        [kind, size, u8::from(rng.u8(..8) == 0), 0, 0, 0]
                            .iter()
                            .take(2 + usize::from(size)),
                    );
                }
                let kind = rng.choice([0, 60]).unwrap();
                self.add(
                    format!("header {kind} with {:?} {way}", &body[..len]),
                    with(kind, &body[..len]),
                );
            }
        }
        let behind_options = plain.icmp(1, &[0; 60]).extended(60, &PADDING);
        self.add("an error behind options, expiring", behind_options.ttl(1));

        let (group, to_group) = ("ff02::1:ff00:1", [0x33, 0x33, 0xff, 0, 0, 1]);
        let solicit = |source, destination, target, option: &[u8]| {
            let body = [&[0; 4][..], &octets(target), option].concat();
            Packet::new(source, destination).icmp(135, &body).ttl(255)
        };
        let (host, router, mac) =
            ("2001:db8::2", "2001:db8::1", &[&[1, 1][..], &HOST_MAC].concat());
        for (name, packet, to) in [
            ("for the router", solicit(host, group, router, mac), to_group),
            ("by unicast", solicit(host, router, router, mac), ROUTER_MAC),
            (
                "for the link-local address",
                solicit("fe80::2", group, "fe80::ff:fe00:1", mac),
                to_group,
            ),
            ("for another port", solicit(host, group, "2001:db8:1::1", mac), to_group),
            ("as a probe", solicit("::", group, router, &[]), to_group),
            ("as a probe with a MAC", solicit("::", group, router, mac), to_group),
            ("from beyond the link", solicit(host, group, router, mac).ttl(254), to_group),
            (
                "with an empty option",
                solicit(host, group, router, &[1, 0, 0, 0, 0, 0, 0, 0]),
                to_group,
            ),
            ("in a fragment", solicit(host, group, router, mac).extended(44, &[0; 6]), to_group),
        ] {
            self.add(format!("a solicitation {name}"), packet.to_mac(to));
        }
    }
}

pub fn all() -> Vec<Case> {
    let mut rng = fastrand::Rng::with_seed(1);
    let of_version = |is_v4| {
        let mut cases = Cases { list: Vec::new(), is_v4 };
        cases.forwarding();
        cases.link_layer();
        cases.for_the_router();
        if is_v4 {
            cases.only_ipv4(&mut rng)
        } else {
            cases.only_ipv6(&mut rng)
        }
        cases.absent_host();
        if !is_v4 {
            // Last, since Lotka goes on soliciting.
            cases.add("a ping to the subnet's anycast address", cases.to(0, 0).ping(100));
        }
        cases.list
    };
    [true, false].into_iter().flat_map(of_version).collect()
}
