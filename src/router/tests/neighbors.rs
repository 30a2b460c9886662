use std::net::Ipv6Addr;

use super::*;
use crate::testing::{Datagram, HOST_MAC, at_millis, port_and_number};

const FIRST_MAC: [u8; 6] = [2, 0, 0, 0, 7, 1];
const SECOND_MAC: [u8; 6] = [2, 0, 0, 0, 7, 2];
const BROADCAST: [u8; 6] = [0xff; 6];

/// An ARP frame between hosts of the second port's subnet, given by their last bytes.
pub(super) fn arp(operation: u8, from: ([u8; 6], u8), to: ([u8; 6], u8)) -> Vec<u8> {
    let target_mac = if operation == 1 { [0; 6] } else { to.0 };
    let format = [8, 6, 0, 1, 8, 0, 6, 4, 0, operation];
    [
        &to.0[..],
        &from.0,
        &format,
        &from.0,
        &[198, 18, 1, from.1],
        &target_mac,
        &[198, 18, 1, to.1],
        &[0; 18],
    ]
    .concat()
}

/// An NDP frame for the second port, with a link-layer address option.
pub(super) fn ndp(
    kind: u8,
    flags: u8,
    (source, destination): (&str, &str),
    target: &str,
    mac: [u8; 6],
) -> Vec<u8> {
    let headers =
        Datagram { ttl: 255, to_mac: port_mac(WAN), ..Datagram::new(source, destination) }
            .headers();
    let body = [&target.parse::<Ipv6Addr>().unwrap().octets()[..], &[kind - 134, 1], &mac].concat();
    let mut frame = Vec::new();
    headers.icmpv6_raw(kind, 0, [flags, 0, 0, 0]).write(&mut frame, &body).unwrap();
    frame
}

fn to_host(last_byte: u8, number: u32) -> Vec<u8> {
    Datagram { number, ..Datagram::new("198.18.0.2", &format!("198.18.1.{last_byte}")) }.frame()
}

#[test]
fn packets_wait_through_two_lost_arp_replies() {
    for workers in [1, 2] {
        let mut rig = Rig::with_workers(&two_ports(""), workers);
        let request = arp(1, (port_mac(WAN), 1), (BROADCAST, 7));
        assert_eq!(only(WAN, rig.exchange(LAN, &to_host(7, 0))), request);
        assert_eq!(rig.exchange(LAN, &to_host(7, 1)), []);
        assert_eq!(rig.run_until(at_millis(2500)), [(WAN, request.clone()), (WAN, request)]);

        let mut sent = rig.exchange(WAN, &arp(2, (FIRST_MAC, 7), (port_mac(WAN), 1)));
        sent.extend(rig.exchange(LAN, &to_host(7, 2)));
        assert!(sent.iter().all(|(_, frame)| frame.starts_with(&FIRST_MAC)));
        assert!(sent.iter().map(|(_, frame)| port_and_number(frame).unwrap().1).eq(0..3));
        assert_eq!(rig.stats().queued, 0);
    }
}

#[test]
fn an_absent_host_is_reported_unreachable() {
    let mut rig = Rig::new(&two_ports(""));
    rig.exchange(LAN, &to_host(7, 0));
    rig.run_until(at_millis(2999));
    assert_eq!(icmp_message(&only(LAN, rig.run_until(at_millis(60_000))))[..2], [3, 1]);
    assert_eq!(rig.drops("wan"), [(DropReason::NeighborUnreachable, 1)]);
}

#[test]
fn a_changed_mac_is_found_without_being_announced() {
    let mut rig = Rig::new(&two_ports(""));
    let reply = only(WAN, rig.exchange(WAN, &arp(1, (FIRST_MAC, 7), (BROADCAST, 1))));
    assert_eq!(reply, arp(2, (port_mac(WAN), 1), (FIRST_MAC, 7)));
    assert!(only(WAN, rig.exchange(LAN, &to_host(7, 0))).starts_with(&FIRST_MAC));

    let asked: Vec<_> =
        rig.run_until(at_millis(32_500)).iter().map(|(_, frame)| frame[..6].to_vec()).collect();
    assert_eq!(asked, [FIRST_MAC, FIRST_MAC, BROADCAST]);
    rig.exchange(WAN, &arp(2, (SECOND_MAC, 7), (port_mac(WAN), 1)));
    assert!(only(WAN, rig.exchange(LAN, &to_host(7, 1))).starts_with(&SECOND_MAC));
}

#[test]
fn a_gateway_that_was_silent_for_half_an_hour_is_used_again() {
    let mut rig = Rig::new(&two_ports("").replace("via = '198.18.1.2'", "via = '198.18.1.7'"));
    let packet = Datagram::new(ENDS[0].0, ENDS[0].1).frame();
    for minute in 1..=30 {
        rig.exchange(LAN, &packet);
        rig.run_until(at_millis(minute * 60_000));
    }
    assert_eq!(only(WAN, rig.exchange(LAN, &packet)), arp(1, (port_mac(WAN), 1), (BROADCAST, 7)));
    assert!(
        only(WAN, rig.exchange(WAN, &arp(2, (FIRST_MAC, 7), (port_mac(WAN), 1))))
            .starts_with(&FIRST_MAC)
    );
}

#[test]
fn arp_cannot_change_a_static_neighbor() {
    let mut rig = Rig::new(&two_ports(""));
    rig.exchange(WAN, &arp(2, (FIRST_MAC, 2), (port_mac(WAN), 1)));
    assert!(only(WAN, rig.exchange(LAN, &to_host(2, 0))).starts_with(&GATEWAY_MAC));
}

#[test]
fn a_solicitation_gets_the_router_solicited_and_override_flags() {
    for target in ["2001:db8:1::1", "fe80::ff:fe00:2"] {
        let mut rig = Rig::new(&two_ports(""));
        let solicitation = ndp(135, 0, ("2001:db8:1::7", target), target, FIRST_MAC);
        let expected = ndp(136, 0xe0, (target, "2001:db8:1::7"), target, port_mac(WAN));
        let advertisement = only(WAN, rig.exchange(WAN, &solicitation));
        assert_eq!((&advertisement[..6], &advertisement[12..]), (&FIRST_MAC[..], &expected[12..]));

        let mut from_afar = solicitation;
        from_afar[21] = 254;
        assert_eq!(rig.exchange(WAN, &from_afar), []);
    }
}

#[test]
fn an_ipv6_neighbor_is_solicited_and_changes_only_by_override() {
    let mut rig = Rig::new(&two_ports(""));
    let (own, host) = ("2001:db8:1::1", "2001:db8:1::7");
    let packet = Datagram::new("2001:db8::2", host).frame();
    let solicitation = only(WAN, rig.exchange(LAN, &packet));
    assert_eq!(solicitation[..6], [0x33, 0x33, 0xff, 0, 0, 7]);
    assert_eq!(solicitation[12..], ndp(135, 0, (own, "ff02::1:ff00:7"), host, port_mac(WAN))[12..]);

    assert!(
        only(WAN, rig.exchange(WAN, &ndp(136, 0x40, (host, own), host, FIRST_MAC)))
            .starts_with(&FIRST_MAC)
    );
    for (flags, expected) in [(0x00, FIRST_MAC), (0x20, HOST_MAC)] {
        rig.exchange(WAN, &ndp(136, flags, (host, own), host, HOST_MAC));
        assert!(only(WAN, rig.exchange(LAN, &packet)).starts_with(&expected));
    }
}

#[test]
fn a_scan_of_absent_hosts_is_bounded_and_spares_known_ones() {
    let mut rig = Rig::new(&two_ports(""));
    for host in 0x100..0x5000 {
        rig.exchange(LAN, &Datagram::new("2001:db8::2", &format!("2001:db8:1::{host:x}")).frame());
    }
    assert_eq!(rig.stats().queued, 512);
    only(WAN, rig.exchange(LAN, &Datagram::new(ENDS[1].0, ENDS[1].1).frame()));
    rig.run_until(at_millis(4000));
    assert_eq!(rig.stats().queued, 0);
    only(WAN, rig.exchange(LAN, &to_host(7, 0)));
}
