//! Equal paths, routes that drop, and links that go down.

use super::*;
use crate::testing::Datagram;

/// A third port, and for 198.19.8.0/24 and 2001:db8:8::/48 two gateways on `wan` and one on that.
fn three_paths() -> String {
    two_ports("[[port]]\nname = 'alt'\ndevice = 'tap:alt'\naddresses = ['198.18.2.1/24', '2001:db8:2::1/64']")
        .replace(
            "route = [",
            "route = [{ prefix = '198.19.8.0/24', via = ['198.18.1.2', '198.18.1.3', '198.18.2.2'] },
                { prefix = '2001:db8:8::/48', via = ['2001:db8:1::2', '2001:db8:1::3', '2001:db8:2::2'] },
                { prefix = '198.19.9.0/24', via = '198.18.2.2' },
                { prefix = '198.19.1.0/24', type = 'blackhole' },
                { prefix = '198.19.2.0/24', type = 'unreachable' },
                { prefix = '2001:db8:3::/48', type = 'prohibit' },",
        )
        .replace(
            "neighbor = [",
            "neighbor = [{ address = '198.18.1.3', mac = '02:00:00:00:02:03' },
                { address = '2001:db8:1::3', mac = '02:00:00:00:02:03' },
                { address = '198.18.2.2', mac = '02:00:00:00:02:04' },
                { address = '2001:db8:2::2', mac = '02:00:00:00:02:04' },",
        )
}

/// The last byte of the MAC to which each of 3,000 flows goes.
fn paths(rig: &mut Rig, datagram: Datagram) -> Vec<u8> {
    let path = |port| {
        let sent = rig.exchange(LAN, &datagram.port(port).frame());
        sent.iter().find(|(_, frame)| testing::port_and_number(frame).is_some()).unwrap().1[5]
    };
    (0..3000).map(path).collect()
}

#[test]
fn flows_spread_evenly_and_only_those_of_a_dead_link_move() {
    for (source, destination) in [("198.18.0.2", "198.19.8.1"), ("2001:db8::2", "2001:db8:8::1")] {
        let (mut rig, datagram) =
            (Rig::with_workers(&three_paths(), 2), Datagram::new(source, destination));
        let before = paths(&mut rig, datagram);
        for gateway in 2..=4 {
            let flows = before.iter().filter(|&&path| path == gateway).count();
            assert!((900..1100).contains(&flows), "{flows} flows to gateway {gateway}");
        }

        rig.set_links(&[true, true, false]);
        let during = paths(&mut rig, datagram);
        assert!(before.iter().zip(&during).all(|(&old, &new)| if old == 4 {
            new != 4
        } else {
            new == old
        }));
        rig.set_links(&[true; 3]);
        assert_eq!(paths(&mut rig, datagram), before);
    }
}

#[test]
fn a_route_over_a_dead_link_yields_to_a_wider_one_but_not_to_none() {
    let mut rig = Rig::new(&three_paths());
    let frame = Datagram::new("198.18.0.2", "198.19.9.1").frame();
    for (links, expected) in [([true; 3], 2), ([true, true, false], WAN), ([true, false, false], 2)]
    {
        rig.set_links(&links);
        only(expected, rig.exchange(LAN, &frame));
        assert_eq!(["lan", "wan", "alt"].map(|name| rig.stats().ports[name].link_up), links);
    }
}

#[test]
fn a_link_that_comes_up_hears_the_routers_addresses() {
    let mut rig = Rig::new(&three_paths());
    rig.set_links(&[true, false, true]);
    rig.set_links(&[true; 3]);
    let [(WAN, arp), (WAN, advertisement)] = &rig.run_until(rig.now)[..] else { panic!() };
    assert_eq!(
        (&arp[..6], &arp[28..32], &arp[38..42]),
        (&[255; 6][..], &[198, 18, 1, 1][..], &[198, 18, 1, 1][..])
    );
    // Router and override, but not solicited (RFC 4861, section 7.2.6).
    let message = icmp_message(advertisement);
    assert_eq!((message[0], message[4]), (136, 0xa0));
}

#[test]
fn a_route_that_drops_tells_the_sender_what_its_type_says() {
    let mut rig = Rig::new(&three_paths());
    assert_eq!(rig.exchange(LAN, &Datagram::new("198.18.0.2", "198.19.1.1").frame()), []);
    for (source, destination, expected) in
        [("198.18.0.2", "198.19.2.1", [3, 1]), ("2001:db8::2", "2001:db8:3::1", [1, 1])]
    {
        let error = only(LAN, rig.exchange(LAN, &Datagram::new(source, destination).frame()));
        assert_eq!(icmp_message(&error)[..2], expected);
    }
    assert_eq!(rig.drops("lan"), [(DropReason::Blackhole, 3)]);
}

#[test]
fn a_packet_from_the_routers_own_address_is_a_martian() {
    let mut rig = Rig::new(&two_ports(""));
    assert_eq!(rig.exchange(LAN, &Datagram::new("198.18.1.1", "198.19.0.9").frame()), []);
    only(WAN, rig.exchange(LAN, &Datagram::new("198.19.1.1", "198.19.0.9").frame()));
    assert_eq!(rig.drops("lan"), [(DropReason::Martian, 1)]);
}
