use etherparse::{EtherType, LinkExtSlice, SlicedPacket};

use super::{neighbors::arp, *};
use crate::{base::units::Duration, testing::Datagram};

/// On the first port, VLAN 7, and VLAN 7 inside 20. The first has `keys`.
fn with_vlans(wan_keys: &str, keys: &str) -> String {
    two_ports(&format!(
        "{wan_keys}
        [[port]]\nname = 'one'\ndevice = 'vlan:lan:7'\naddresses = ['198.18.7.1/24']\n{keys}
        [[port]]\nname = 'two'\ndevice = 'vlan:lan:20:7'\naddresses = ['198.18.20.1/24']
        [[port]]\nname = 'up'\ndevice = 'vlan:wan:9'\naddresses = ['198.18.9.1/24']"
    ))
    .replace(
        "neighbor = [",
        "neighbor = [{ address = '198.18.7.2', mac = '02:00:00:00:07:02' },
                     { address = '198.18.20.2', mac = '02:00:00:00:20:02' },
                     { address = '198.18.9.2', mac = '02:00:00:00:09:02' },",
    )
}

pub(super) fn tagged(frame: &[u8], tags: &[(u16, u16)]) -> Vec<u8> {
    let tags = tags.iter().flat_map(|&(kind, id)| [kind, id]).flat_map(u16::to_be_bytes);
    frame[..12].iter().copied().chain(tags).chain(frame[12..].iter().copied()).collect()
}

/// The VLAN identifiers that an independent parser finds, from the outside in.
fn ids(frame: &[u8]) -> Vec<u16> {
    let id = |extension: &LinkExtSlice| match extension {
        LinkExtSlice::Vlan(tag) => tag.vlan_identifier().value(),
        other => panic!("{other:?}"),
    };
    SlicedPacket::from_ethernet(frame).unwrap().link_exts.iter().map(id).collect()
}

#[test]
fn each_frame_reaches_its_own_interface_or_a_named_drop() {
    let mut rig = Rig::with_workers(&with_vlans("", ""), 2);
    let frame = Datagram::new("198.18.0.2", "198.19.0.9").frame();
    let untagged = only(WAN, rig.exchange(LAN, &frame));
    for tags in [&[(0x8100, 0xa007)][..], &[(0x88a8, 20), (0x8100, 7)], &[(0x8100, 0xe000)]] {
        assert_eq!(only(WAN, rig.exchange(LAN, &tagged(&frame, tags))), untagged);
    }
    for tags in
        [&[(0x8100, 8)][..], &[(0x88a8, 7)], &[(0x88a8, 21), (0x8100, 7)], &[(0x8100, 7); 2]]
    {
        assert_eq!(rig.exchange(LAN, &tagged(&frame, tags)), []);
    }
    let ports = rig.stats().ports;
    assert_eq!(["lan", "one", "two"].map(|name| ports[name].rx_packets), [8, 2, 1]);
    assert_eq!(ports["lan"].rx_bytes, 8 * 100 + 10 * 4);
    assert_eq!(rig.drops("lan"), [(DropReason::UnknownVlan, 3)]);
    assert_eq!(rig.drops("one"), [(DropReason::UnknownEthertype, 1)]);
}

#[test]
fn what_leaves_by_a_vlan_has_its_tags() {
    for keys in ["", "rate = '10mbit'\npipeline = 'edge'"] {
        let mut rig = Rig::with_workers(&with_vlans("", keys), 2);
        for (host, expected) in [("198.18.7.2", &[7][..]), ("198.18.20.2", &[20, 7])] {
            let datagram = Datagram { to_mac: port_mac(WAN), ..Datagram::new("198.19.0.9", host) };
            let frame = only(LAN, rig.exchange(WAN, &datagram.frame()));
            assert_eq!((ids(&frame), &frame[6..12]), (expected.to_vec(), &port_mac(LAN)[..]));
            let outer =
                [EtherType::VLAN_TAGGED_FRAME, EtherType::PROVIDER_BRIDGING][expected.len() - 1];
            assert_eq!(frame[12..14], outer.0.to_be_bytes());
            assert_eq!(testing::port_and_number(&frame), Some((1000, 0)));
        }
        rig.stats();
    }
}

#[test]
fn shaped_vlans_take_turns_at_a_slow_device() {
    let config = with_vlans("", "pipeline = 'fifo'")
        .replace("'vlan:lan:20:7'", "'vlan:lan:20:7'\npipeline = 'fifo'");
    let (mut rig, mut sent) = (Rig::new(&config), Vec::new());
    rig.devices.accepts = 8;
    for _ in 0..2000 {
        for host in ["198.18.7.2", "198.18.20.2"].repeat(16) {
            rig.receive(
                0,
                WAN,
                &Datagram { to_mac: port_mac(WAN), ..Datagram::new("198.19.0.9", host) }.frame(),
            );
        }
        rig.workers[0].poll(&mut rig.devices, rig.now);
        sent.extend(rig.devices.sent.drain(..).map(|(_, frame)| ids(&frame).len()));
    }
    let doubly_tagged = sent.iter().filter(|&&tags| tags == 2).count();
    assert!(sent.len() == 16_000 && (7900..8100).contains(&doubly_tagged), "{doubly_tagged}");
}

#[test]
fn an_address_is_answered_for_only_on_its_own_vlan() {
    let mut rig = Rig::new(&with_vlans("pipeline = 'edge'", ""));
    let mut request = arp(1, (GATEWAY_MAC, 7), ([0xff; 6], 1));
    (request[30], request[40]) = (9, 9);
    assert_eq!(rig.exchange(WAN, &request), []);
    assert_eq!(ids(&only(WAN, rig.exchange(WAN, &tagged(&request, &[(0x8100, 9)])))), [9]);
}

#[test]
fn a_trunks_pipeline_sees_the_flows_of_its_vlans_and_charges_their_tags() {
    let mut rig = Rig::new(&with_vlans("pipeline = 'fq-codel'\nrate = '8mbit'", ""));
    for number in 0..40 {
        let port = if number < 39 { 1 } else { 2 };
        rig.receive(
            0,
            LAN,
            &Datagram { port, number, len: 996, ..Datagram::new("198.18.0.2", "198.18.9.2") }
                .frame(),
        );
    }
    let sent = rig.run_until(rig.now + Duration::from_micros(19_999));
    let numbers: Vec<_> =
        sent.iter().map(|(_, frame)| testing::port_and_number(frame).unwrap().1).collect();
    // The first has found the link idle, and the new flow goes ahead of the rest.
    assert_eq!((numbers.len(), &numbers[..3]), (20, &[0, 39, 1][..]));
}
