//! Two ports as a bump in the wire.

use super::{neighbors::arp, robustness::handshake, vlans::tagged, *};
use crate::{base::units::Duration, testing::Datagram, wire::ip::Ecn};

const AUTO: &str = "rate = 'auto'\ningress.rate = 'auto'";

/// What can lie between an Ethernet header and an IP packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wrapping {
    tags: &'static [(u16, u16)],
    has_pppoe: bool,
}

impl Wrapping {
    pub const NONE: Self = Self { tags: &[], has_pppoe: false };
    pub const ALL: [Self; 6] = [
        Self::NONE,
        Self { tags: &[(0x8100, 7)], has_pppoe: false },
        Self { tags: &[(0x88a8, 20), (0x8100, 7)], has_pppoe: false },
        Self { tags: &[], has_pppoe: true },
        Self { tags: &[(0x8100, 7)], has_pppoe: true },
        Self { tags: &[(0x9100, 20), (0x8100, 7)], has_pppoe: true },
    ];

    pub fn wrap(self, frame: &[u8]) -> Vec<u8> {
        let [high, low] = (frame.len() as u16 - 12).to_be_bytes();
        let protocol = if frame[12] == 8 { 0x21 } else { 0x57 };
        let session = [0x88, 0x64, 0x11, 0, 0x12, 0x34, high, low, 0, protocol];
        let kind = if self.has_pppoe { &session } else { &frame[12..14] };
        tagged(&[&frame[..12], kind, &frame[14..]].concat(), self.tags)
    }

    /// The reverse of [`Self::wrap`], whose headers must be intact.
    pub fn unwrap(self, frame: &[u8]) -> Vec<u8> {
        let packet = &frame[14 + 4 * self.tags.len() + 8 * usize::from(self.has_pppoe)..];
        let kind = if packet[0] >> 4 == 4 { [8, 0] } else { [0x86, 0xdd] };
        let plain = [&frame[..12], &kind, packet].concat();
        assert_eq!(self.wrap(&plain), frame);
        plain
    }
}

#[test]
fn any_frame_passes_unchanged_in_both_directions() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut frames = vec![arp(1, (GATEWAY_MAC, 2), ([0xff; 6], 1))];
    frames.push(Datagram { ttl: 1, ..Datagram::new("0.0.0.0", "255.255.255.255") }.frame());
    for _ in 0..500 {
        let mut frame = vec![0; rng.usize(14..=1522)];
        rng.fill(&mut frame);
        let kind =
            rng.choice([0x0026, 0x0800, 0x8100, 0x86dd, 0x8864, 0x88cc, 0xffff_u16]).unwrap();
        frame[12..14].copy_from_slice(&kind.to_be_bytes());
        frames.push(frame);
    }
    for (keys, workers) in [("", 1), ("", 2), ("pipeline = 'edge'", 2), (AUTO, 2)] {
        let mut rig = Rig::with_workers(&bridged(keys), workers);
        for frame in &frames {
            for (from, to) in [(LAN, WAN), (WAN, LAN)] {
                assert_eq!(&only(to, rig.exchange(from, frame)), frame);
            }
            assert_eq!(rig.run_until(rig.now + Duration::from_millis(10)), []);
        }
        let (stats, bytes) = (rig.stats(), frames.concat().len() as u64);
        assert_eq!((stats.generated, stats.consumed), (0, 0));
        assert!(stats.ports.values().all(|port| (port.rx_bytes, port.tx_bytes) == (bytes, bytes)));
    }
}

#[test]
fn a_runt_or_a_giant_is_a_named_drop_and_its_burst_goes_on() {
    let mut rig = Rig::new(&bridged(""));
    let mut burst = [60, 13, 1522, 1523, 14].map(|len| vec![7; len][..].into()).into();
    rig.workers[0].receive(LAN, &mut burst, &mut rig.devices, rig.now);
    let lengths: Vec<_> = rig.run_until(rig.now).iter().map(|(_, frame)| frame.len()).collect();
    assert_eq!(lengths, [60, 1522, 14]);
    assert_eq!(rig.drops("lan"), [(DropReason::Malformed, 1), (DropReason::TooBig, 1)]);
    assert_eq!(rig.stats().ports["wan"].tx_bytes, 1596);
}

/// What leaves an overloaded `fq-codel` port within half a second of 300 copies of `bulk`, which
/// are followed by `sparse`.
fn overload(bulk: &[u8], sparse: &[u8]) -> Vec<Vec<u8>> {
    let mut rig = Rig::new(&bridged("rate = '4mbit'\npipeline = 'fq-codel'"));
    (0..300).for_each(|_| rig.receive(0, LAN, bulk));
    rig.receive(0, LAN, sparse);
    rig.run_until(rig.now + Duration::from_millis(500)).into_iter().map(|sent| sent.1).collect()
}

#[test]
fn flows_are_told_apart_and_marked_inside_tags_and_pppoe() {
    for (wrapping, (from, to)) in Wrapping::ALL.into_iter().zip(ENDS.into_iter().cycle()) {
        let bulk = Datagram { len: 1000, ecn: Ecn::Ect0, ..Datagram::new(from, to) };
        let [plain, marked, sparse] = [bulk, Datagram { ecn: Ecn::Ce, ..bulk }, bulk.port(7)]
            .map(|datagram| wrapping.wrap(&datagram.frame()));
        let sent = overload(&plain, &sparse);
        assert!(sent[..4].contains(&sparse) && sent.contains(&marked), "{wrapping:?}");
        assert!(sent.iter().all(|frame| [&plain, &marked, &sparse].contains(&frame)));
    }
}

#[test]
fn a_frame_that_only_starts_like_ip_is_never_marked() {
    let datagram = Datagram { len: 1000, ecn: Ecn::Ect0, ..Datagram::new(ENDS[0].0, ENDS[0].1) };
    let edits: [fn(&mut Vec<u8>); 3] = [
        |mpls| mpls[12..14].copy_from_slice(&[0x88, 0x47]),
        |wrong_version| wrong_version[12..14].copy_from_slice(&[0x86, 0xdd]),
        |short_header| short_header[14] = 0x42,
    ];
    for edit in edits {
        let mut frame = datagram.frame();
        edit(&mut frame);
        let sent = overload(&frame, &frame);
        assert!(sent.len() > 200 && sent.iter().all(|own| *own == frame));
    }
}

#[test]
fn no_damaged_frame_panics_a_bridge_or_goes_uncounted() {
    let (frames, mut rng) = (handshake(), fastrand::Rng::with_seed(1));
    for is_raw_ip in [false, true] {
        let mut rig = Rig::with_workers(&bridged(AUTO), 2);
        if is_raw_ip {
            rig.make_raw_ip(WAN);
        }
        for _ in 0..30_000 {
            let mut frame = rng.choice(Wrapping::ALL).unwrap().wrap(rng.choice(&frames).unwrap());
            (0..rng.usize(..4)).for_each(|_| frame[rng.usize(12..74)] = rng.u8(..));
            frame.truncate(rng.usize(..400));
            rig.receive(rng.usize(..2), rng.usize(..2), &frame);
            rig.run_until(rig.now + Duration::from_micros(rng.u64(..5000)));
        }
        assert!(rig.stats().ports["lan"].tx_packets > 10_000);
    }
}

#[test]
fn a_vlan_can_be_one_side_of_a_bridge() {
    let config =
        bridged("[[port]]\nname = 'seven'\ndevice = 'vlan:wan:7'").replace("'wan']", "'seven']");
    let (mut rig, frame) = (Rig::new(&config), Datagram::new(ENDS[0].0, ENDS[0].1).frame());
    let on_trunk = only(WAN, rig.exchange(LAN, &frame));
    assert_eq!(on_trunk, tagged(&frame, &[(0x8100, 7)]));
    assert_eq!(only(LAN, rig.exchange(WAN, &on_trunk)), frame);
}

#[test]
fn a_reload_changes_a_bridges_queues_but_not_its_ports() {
    let mut rig = Rig::new(&bridged("rate = '8kbit'"));
    let frame = Datagram::new(ENDS[0].0, ENDS[0].1).frame();
    (0..50).for_each(|_| rig.receive(0, LAN, &frame));
    let changes = rig.reload(&bridged("rate = '1gbit'\npipeline = 'edge'"));
    assert_eq!(changes, Ok(vec!["port wan: rate, pipeline".into()]));
    assert_eq!(rig.run_until(rig.now + Duration::from_millis(1)), vec![(WAN, frame); 50]);

    let apart = bridged("rate = '1gbit'").replace("{ ports = ['lan', 'wan'] }", "");
    assert!(rig.reload(&apart).unwrap_err().contains("`[[bridge]]` of port `lan`"));
}
