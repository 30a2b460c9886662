use super::*;
use crate::testing::{Datagram, HOST_MAC, at_millis, port_and_number};

#[test]
fn forwarding_changes_only_the_macs_and_the_ttl() {
    for (source, destination) in ENDS {
        let datagram = Datagram::new(source, destination);
        let mut expected = Datagram { ttl: 63, to_mac: GATEWAY_MAC, ..datagram }.frame();
        expected[6..12].copy_from_slice(&port_mac(WAN));
        let padded = [datagram.frame(), vec![0xff; 6]].concat();
        assert_eq!(only(WAN, Rig::new(&two_ports("")).exchange(LAN, &padded)), expected);
    }
}

#[test]
fn a_mixed_burst_keeps_its_order_and_its_routes() {
    let mut rig = Rig::new(&two_ports(""));
    let ends =
        [ENDS[0], ENDS[1], ("2001:db8::7", "2001:db8::2"), ("198.18.0.7", "198.18.0.2"), ENDS[1]];
    let datagram = |number: u32| {
        let (source, destination) = ends[number as usize % 5];
        Datagram { number, ..Datagram::new(source, destination) }.frame()[..].into()
    };
    rig.workers[0].receive(LAN, &mut (0..100).map(datagram).collect(), &mut rig.devices, rig.now);
    let sent = rig.run_until(rig.now);
    let sent: Vec<_> =
        sent.iter().map(|(port, frame)| (*port, port_and_number(frame).unwrap().1)).collect();
    let mut expected: Vec<_> =
        (0..100).map(|number| ([WAN, WAN, LAN, LAN, WAN][number as usize % 5], number)).collect();
    expected.sort();
    assert_eq!(sent, expected);
}

#[test]
fn a_packet_that_cannot_go_on_is_quoted_in_an_error() {
    let [v4, v6] = ENDS.map(|(source, destination)| Datagram::new(source, destination));
    for (datagram, reason, header, len) in [
        (Datagram { ttl: 1, ..v4 }, DropReason::TtlExpired, [11, 0, 0, 0], 114),
        (Datagram { ttl: 1, ..v6 }, DropReason::TtlExpired, [3, 0, 0, 0], 134),
        (Datagram { len: 1514, ..v4 }, DropReason::TooBig, [3, 4, 5, 0], 576),
        (Datagram { len: 1514, ..v6 }, DropReason::TooBig, [2, 0, 5, 0], 1280),
        (Datagram::new("2001:db8::2", "fd00::1"), DropReason::NoRoute, [1, 0, 0, 0], 134),
        (Datagram::new("198.18.0.2", "198.18.1.1"), DropReason::NoListener, [3, 3, 0, 0], 114),
        (Datagram::new("2001:db8::2", "2001:db8::1"), DropReason::NoListener, [1, 4, 0, 0], 134),
    ] {
        let mut rig = Rig::new(&two_ports("mtu = 1280"));
        let error = only(LAN, rig.exchange(LAN, &datagram.frame()));
        let message = icmp_message(&error);
        assert_eq!([message[0], message[1], message[6], message[7]], header);
        assert_eq!((&error[..6], error.len() - 14), (&HOST_MAC[..], len));
        assert!(datagram.frame()[14..].starts_with(&message[8..]));
        assert_eq!(rig.drops("lan"), [(reason, 1)]);
    }
}

#[test]
fn errors_are_rate_limited_and_never_about_errors() {
    let mut rig = Rig::new(&two_ports(""));
    let expiring = Datagram { ttl: 1, ..Datagram::new(ENDS[0].0, ENDS[0].1) };
    let mut error = Vec::new();
    expiring.headers().icmpv4_raw(11, 0, [0; 4]).write(&mut error, &[0; 28]).unwrap();
    assert_eq!(rig.exchange(LAN, &error), []);
    assert_eq!((0..1000).map(|_| rig.exchange(LAN, &expiring.frame()).len()).sum::<usize>(), 50);
}

#[test]
fn pings_are_answered_on_every_own_address() {
    for (source, own, reply) in
        [("198.18.0.2", "198.18.1.1", 0), ("2001:db8::2", "2001:db8::1", 129)]
    {
        let (headers, mut request) = (Datagram::new(source, own).headers(), Vec::new());
        match reply {
            0 => headers.icmpv4_echo_request(7, 8).write(&mut request, b"hello").unwrap(),
            _ => headers.icmpv6_echo_request(7, 8).write(&mut request, b"hello").unwrap(),
        }
        let message = icmp_message(&only(LAN, Rig::new(&two_ports("")).exchange(LAN, &request)));
        assert_eq!((message[0], &message[4..]), (reply, &b"\0\x07\0\x08hello"[..]));
    }
}

#[test]
fn what_must_stay_on_its_link_is_dropped_in_silence() {
    let to = |source, destination| Datagram::new(source, destination).frame();
    let good = Datagram::new(ENDS[0].0, ENDS[0].1);
    let damaged = |at: usize| {
        let mut frame = good.frame();
        frame[at] ^= 0x10;
        frame
    };
    for (frame, reason) in [
        (to("0.0.0.0", "255.255.255.255"), DropReason::LinkScope),
        (to("198.18.0.2", "198.18.1.255"), DropReason::LinkScope),
        (to("198.18.0.2", "224.0.0.22"), DropReason::LinkScope),
        (to("2001:db8::2", "ff02::fb"), DropReason::LinkScope),
        (to("2001:db8::2", "fe80::99"), DropReason::LinkScope),
        (Datagram { to_mac: [0xff; 6], ..good }.frame(), DropReason::LinkScope),
        (to("198.18.0.2", "127.0.0.1"), DropReason::Martian),
        (to("127.0.0.1", "198.19.0.9"), DropReason::Martian),
        (to("::", "2001:db8:9::9"), DropReason::Martian),
        (damaged(5), DropReason::OtherMac),
        (damaged(12), DropReason::UnknownEthertype),
        (damaged(24), DropReason::Malformed),
        (good.frame()[..99].to_vec(), DropReason::Malformed),
    ] {
        let mut rig = Rig::new(&two_ports(""));
        assert_eq!(rig.exchange(LAN, &frame), []);
        assert_eq!(rig.drops("lan"), [(reason, 1)]);
    }
}

#[test]
fn an_ipv4_packet_without_df_is_fragmented_to_fit() {
    let mut rig = Rig::new(&two_ports("mtu = 1280"));
    let whole =
        Datagram { len: 3000, dont_fragment: false, ..Datagram::new(ENDS[0].0, ENDS[0].1) }.frame();
    let (mut data, mut more) = (Vec::new(), Vec::new());
    for (_, frame) in rig.exchange(LAN, &whole) {
        let (header, piece) = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap();
        assert_eq!(
            (header.header_checksum, header.time_to_live),
            (header.calc_header_checksum(), 63)
        );
        assert_eq!(usize::from(header.fragment_offset.byte_offset()), data.len());
        assert!(usize::from(header.total_len) == 20 + piece.len() && header.total_len <= 1280);
        data.extend_from_slice(piece);
        more.push(header.more_fragments);
    }
    assert_eq!((&data[..], &more[..]), (&whole[34..], &[true, true, false][..]));
    assert_eq!(rig.drops("lan"), []);
}

fn numbered(number: u32) -> Vec<u8> {
    Datagram { number, len: 1000, ..Datagram::new(ENDS[0].0, ENDS[0].1) }.frame()
}

fn numbers(sent: &[(usize, Vec<u8>)]) -> Vec<u32> {
    sent.iter().map(|(_, frame)| port_and_number(frame).unwrap().1).collect()
}

#[test]
fn a_device_that_accepts_part_of_each_burst_loses_and_reorders_nothing() {
    for wan_keys in ["", "pipeline = 'fifo'"] {
        let mut rig = Rig::new(&two_ports(wan_keys));
        rig.devices.accepts = 3;
        (0..500).for_each(|number| rig.receive(0, LAN, &numbered(number)));
        assert_eq!(numbers(&rig.run_until(at_millis(100))), Vec::from_iter(0..500));
    }
}

#[test]
fn what_a_device_refuses_stays_in_the_pipeline() {
    let mut rig = Rig::new(&two_ports("pipeline = 'fifo'"));
    rig.devices.accepts = 0;
    (0..500).for_each(|number| _ = rig.exchange(LAN, &numbered(number)));
    assert_eq!(rig.stats().ports["wan"].queue.as_ref().unwrap().backlog_packets, 499);
    rig.run_until(at_millis(600));
    assert_eq!((rig.drops("wan"), rig.stats().queued), (vec![(DropReason::TxStalled, 500)], 0));
}

#[test]
fn a_port_shapes_delays_and_loses_as_configured() {
    let mut rig = Rig::new(&two_ports("rate = '8mbit'\ndelay = '20ms'\nloss = '10%'"));
    (0..1000).for_each(|number| rig.receive(0, LAN, &numbered(number)));
    assert_eq!(rig.run_until(at_millis(19)), []);
    // Frame n leaves the shaper at n ms.
    let arrived = numbers(&rig.run_until(at_millis(820)));
    assert!((795..=800).contains(arrived.last().unwrap()) && arrived.is_sorted());
    assert!((690..750).contains(&arrived.len()), "{} of 801 arrived", arrived.len());
    assert!(matches!(rig.drops("wan")[..], [(DropReason::EmulatedLoss, _)]));
}

#[test]
fn workers_hand_their_packets_to_the_one_shaper() {
    let mut rig = Rig::with_workers(&two_ports("rate = '8mbit'"), 3);
    (0..900).for_each(|number| rig.receive(number as usize % 3, LAN, &numbered(number)));
    assert_eq!(rig.stats().queued, 900);
    let mut sent = numbers(&rig.run_until(at_millis(449)));
    assert_eq!(sent.len(), 450);
    sent.extend(numbers(&rig.run_until(at_millis(1000))));
    for worker in 0..3 {
        let own = sent.iter().copied().filter(|number| number % 3 == worker);
        assert!(own.eq((worker..900).step_by(3)));
    }
}

#[test]
fn a_worker_that_falls_behind_costs_counted_drops() {
    let mut rig = Rig::with_workers(&two_ports("pipeline = 'fifo'"), 2);
    (0..10_000).for_each(|number| rig.receive(0, LAN, &numbered(number)));
    assert_eq!(rig.drops("wan"), [(DropReason::HandoffFull, 10_000 - 129 * 64)]);
    rig.run_until(at_millis(10));
    assert_eq!(rig.stats().queued, 0);
}
