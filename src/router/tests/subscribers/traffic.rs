//! Which traffic is whose.

use super::{super::bridge::Wrapping, *};

/// The packets that each circuit has sent down and up, and those of no subscriber.
fn counts(rig: &Rig) -> (Vec<[u64; 2]>, u64) {
    let stats = rig.subscribers();
    let circuits = stats.circuits.values().map(|it| [it.download.packets, it.upload.packets]);
    (circuits.collect(), stats.unknown_packets)
}

#[test]
fn a_router_shapes_both_versions_each_way_and_then_routes() {
    let files = Files::new("{}", "0,,198.18.0.2,2001:db8::/64,1,1,8,2");
    for (host, server) in ENDS {
        let mut rig = Rig::with_workers(&two_ports(&files.table("")), 2);
        for _ in 0..100 {
            let down = Datagram { to_mac: port_mac(WAN), len: 1000, ..Datagram::new(server, host) };
            rig.receive(1, WAN, &down.frame());
            rig.receive(1, LAN, &Datagram { len: 1000, ..Datagram::new(host, server) }.frame());
        }
        let sent = rig.run_until(at_millis(80));
        let count = |port, mac| sent.iter().filter(|it| it.0 == port && it.1[..6] == mac).count();
        let counts = [count(LAN, testing::HOST_MAC), count(WAN, GATEWAY_MAC)];
        // Each has two quanta at the start.
        assert!(matches!(counts, [80..=84, 20..=23]), "{counts:?}");
        assert_eq!(
            sent.len()
                + rig.run_until(at_millis(1000)).len()
                + rig.drops("lan").iter().map(|it| it.1 as usize).sum::<usize>(),
            200
        );
    }
}

#[test]
fn a_packet_between_subscribers_is_an_upload_and_a_download_once_each() {
    let files = Files::new("{}", &[row(0, "", 1.0, 9.0), row(1, "", 1.0, 9.0)].concat());
    let frame = Datagram::new(&address(0), &address(1)).frame();
    let mut rig = Rig::with_workers(&two_ports(&files.table("")), 2);
    only(WAN, rig.exchange(LAN, &frame));
    assert_eq!(counts(&rig), (vec![[0, 1], [1, 0]], 0));

    // Beyond a bridge, a router sends it back.
    let mut rig = Rig::with_workers(&files.bridge("uplinks = ['wan']"), 2);
    let frame = only(WAN, rig.exchange(LAN, &frame));
    only(LAN, rig.exchange(WAN, &frame));
    assert_eq!(counts(&rig), (vec![[0, 1], [1, 0]], 0));
}

#[test]
fn the_longest_prefix_decides_behind_any_tags() {
    let files = Files::new("{}", "0,,100.64.0.0/24,,1,1,9,9\n1,,100.64.0.1,,1,1,9,9");
    let mut rig = Rig::new(&files.bridge(""));
    for wrapping in Wrapping::ALL {
        for circuit in [1, 2, 3, 256] {
            let frame = wrapping.wrap(&Datagram { len: 100, ..download(circuit) }.frame());
            rig.receive(0, WAN, &frame);
            assert_eq!(only(LAN, rig.run_until(rig.now + Duration::from_millis(5))), frame);
        }
    }
    let each = Wrapping::ALL.len() as u64;
    assert_eq!(counts(&rig), (vec![[2 * each, 0], [each, 0]], each));
}

#[test]
fn a_frame_on_a_vlan_port_is_shaped_once() {
    let vlan = "[[port]]\nname = 'ten'\ndevice = 'vlan:lan:10'\naddresses = ['100.64.0.254/24']\n";
    let files = Files::new("{}", &row(1, "", 1.0, 9.0));
    let mut rig = Rig::new(&two_ports(&(vlan.to_owned() + &files.table("unknown = 'drop'"))));
    let frame = Datagram { len: 100, ..upload(1) }.frame();
    for id in [10, 0] {
        only(WAN, rig.exchange(LAN, &[&frame[..12], &[0x81, 0, 0, id], &frame[12..]].concat()));
    }
    assert_eq!(counts(&rig), (vec![[0, 2]], 0));
}

#[test]
fn traffic_of_no_subscriber_is_dropped_on_request_but_not_what_keeps_the_link_up() {
    let files = Files::new("{}", &row(0, "", 1.0, 9.0));
    let mut rig = Rig::new(&files.bridge("unknown = 'drop'"));
    assert!(rig.exchange(LAN, &upload(1).frame()).is_empty());
    assert_eq!(rig.drops("lan"), [(DropReason::UnknownSubscriber, 1)]);
    let arp = [&[0xff; 12][..], &[8, 6], &[0; 46]].concat();
    let dhcp = Datagram::new("0.0.0.0", "255.255.255.255").frame();
    for frame in [arp, dhcp, Datagram::new("fe80::1", "ff02::5").frame(), upload(0).frame()] {
        assert_eq!(only(WAN, rig.exchange(LAN, &frame)), frame);
    }
    assert_eq!(counts(&rig), (vec![[0, 1]], 3));
}

#[test]
fn traffic_of_no_subscriber_can_share_one_rate_each_way() {
    let files = Files::new("{}", &row(0, "", 1.0, 9.0));
    let mut greedy = Greedy::new(&files.bridge("unknown = '6mbit'\nuplinks = ['wan']"), 2);
    [download(0), download(1), download(2), upload(1)]
        .into_iter()
        .for_each(|sender| greedy.add(sender, 4));
    assert_near(&greedy.run(3000), &[9.0, 3.0, 3.0, 6.0], 0.01);
    let stats = greedy.rig.subscribers();
    assert_near(&[stats.unknown_bytes as f64], &[3.0 * 12e6 / 8.0], 0.01);
}
