//! Links without Ethernet, and gateways outside a port's subnets.

use super::{
    neighbors::{arp, ndp},
    vlans::tagged,
    *,
};
use crate::testing::{Datagram, HOST_MAC};

const PEER: [u8; 6] = Mac::RAW_IP_PEER.0;

/// The second port has these `addresses`, and default routes with these further keys.
fn routed(addresses: &str, [v4, v6]: [&str; 2]) -> String {
    format!(
        "port = [{{ name = 'lan', device = 'tap:lan', addresses = ['198.18.0.1/24'] }},
                 {{ name = 'wan', device = 'tap:wan', addresses = [{addresses}] }}]
        [[route]]\nprefix = '0.0.0.0/0'\nport = 'wan'\n{v4}
        [[route]]\nprefix = '::/0'\nport = 'wan'\n{v6}"
    )
}

#[test]
fn a_raw_ip_port_sends_without_asking_for_a_mac() {
    for via in [["", ""], ["via = '198.18.1.2'", "via = 'fe80::2'"]] {
        let mut rig = Rig::new(&routed("'198.18.1.1/32'", via));
        rig.make_raw_ip(WAN);
        rig.set_links(&[true, false]);
        rig.set_links(&[true, true]);
        for (from, to) in ENDS {
            let frame = only(WAN, rig.exchange(LAN, &Datagram::new(from, to).frame()));
            assert_eq!(testing::port_and_number(&frame), Some((1000, 0)));
        }
        assert_eq!((rig.stats().generated, rig.planner.neighbors().len()), (0, 0));
    }
}

#[test]
fn a_gateway_is_found_on_its_port_whatever_the_subnets_say() {
    let via = ["via = '198.18.1.2'", "via = '2001:db8:1::2'"];
    for (addresses, asker) in [
        ("'198.18.7.1/24', '2001:db8:7::1/64'", [198, 18, 7, 1]),
        ("'198.18.7.1/32', '2001:db8:7::1/128'", [198, 18, 7, 1]),
        ("", [198, 18, 0, 1]),
    ] {
        let mut rig = Rig::new(&routed(addresses, via));
        let [v4, v6] = ENDS.map(|(from, to)| Datagram::new(from, to).frame());
        let request = only(WAN, rig.exchange(LAN, &v4));
        assert_eq!((&request[28..32], &request[38..42]), (&asker[..], &[198, 18, 1, 2][..]));
        let reply = arp(2, (GATEWAY_MAC, 2), (port_mac(WAN), 1));
        assert_eq!(only(WAN, rig.exchange(WAN, &reply))[..6], GATEWAY_MAC);

        assert_eq!(icmp_message(&only(WAN, rig.exchange(LAN, &v6)))[0], 135);
        let ends = ("2001:db8:1::2", "fe80::ff:fe00:2");
        let advertisement = ndp(136, 0x60, ends, "2001:db8:1::2", GATEWAY_MAC);
        assert_eq!(only(WAN, rig.exchange(WAN, &advertisement))[..6], GATEWAY_MAC);
    }
}

#[test]
fn a_bridge_makes_a_raw_ip_link_look_like_one_ethernet_host() {
    let mut rig = Rig::with_workers(&bridged("pipeline = 'edge'"), 2);
    rig.make_raw_ip(WAN);
    let reply = only(LAN, rig.exchange(LAN, &arp(1, (HOST_MAC, 7), ([0xff; 6], 1))));
    assert_eq!(reply, arp(2, (PEER, 1), (HOST_MAC, 7)));
    let solicitation = ndp(135, 0, ("fe80::7", "ff02::1:ff00:1"), "fe80::1", HOST_MAC);
    let advertisement = icmp_message(&only(LAN, rig.exchange(LAN, &solicitation)));
    assert_eq!((advertisement[0], &advertisement[26..]), (136, &PEER[..]));

    // An answer to any of these would tell the host that its own address is taken.
    let (announcement, mut probe) =
        (arp(1, (HOST_MAC, 7), ([0xff; 6], 7)), arp(1, (HOST_MAC, 7), ([0xff; 6], 7)));
    probe[28..32].fill(0);
    let mut duplicate_check = Vec::new();
    (Datagram { ttl: 255, ..Datagram::new("::", "ff02::1:ff00:7") }.headers())
        .icmpv6_raw(135, 0, [0; 4])
        .write(&mut duplicate_check, &"fe80::7".parse::<std::net::Ipv6Addr>().unwrap().octets())
        .unwrap();
    let out = Datagram { to_mac: PEER, ..Datagram::new(ENDS[0].0, ENDS[0].1) }.frame();
    for frame in [announcement, probe, duplicate_check, tagged(&out, &[(0x8100, 7)])] {
        assert_eq!(rig.exchange(LAN, &frame), []);
    }
    assert_eq!(rig.drops("lan"), [(DropReason::UnknownEthertype, 1)]);

    assert_eq!(only(WAN, rig.exchange(LAN, &[&out[..], &[0; 6]].concat())), out);
    let back = Datagram { to_mac: port_mac(WAN), ..Datagram::new(ENDS[0].1, ENDS[0].0) };
    assert_eq!(
        only(LAN, rig.exchange(WAN, &back.frame())),
        Datagram { to_mac: HOST_MAC, ..back }.frame()
    );
}

#[test]
fn the_kernel_behind_a_raw_ip_ports_twin_gets_its_answers_from_the_router() {
    const TWIN: usize = 2;
    let mut rig = Rig::new(&two_ports("twin = 'wan0'"));
    rig.make_raw_ip(WAN);
    let reply = only(TWIN, rig.exchange(TWIN, &arp(1, (port_mac(WAN), 1), ([0xff; 6], 2))));
    assert_eq!(reply, arp(2, (PEER, 2), (port_mac(WAN), 1)));
}
