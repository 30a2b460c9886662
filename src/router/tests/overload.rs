//! More traffic than the way out can take.

use super::*;
use crate::{
    base::units::Duration,
    testing::{Datagram, at_millis, port_and_number},
    wire::ip::{self, Ecn},
};

#[test]
fn twice_the_rate_is_marked_if_it_can_be_and_is_bounded_either_way() {
    for ecn in [Ecn::Ect0, Ecn::Ect1, Ecn::NotEct] {
        let mut rig = Rig::new(&two_ports("rate = '8mbit'\npipeline = 'fq-codel'"));
        let frame = Datagram { ecn, len: 1000, ..Datagram::new(ENDS[0].0, ENDS[0].1) }.frame();
        let mut sent = Vec::new();
        for _ in 0..12_000 {
            rig.receive(0, LAN, &frame);
            sent.extend(rig.run_until(rig.now + Duration::from_micros(500)));
        }
        let is_marked = |frame: &[u8]| Ecn::of(ip::traffic_class(&frame[14..])) == Ecn::Ce;
        let marked = sent.iter().filter(|(_, frame)| is_marked(frame)).count();
        let dropped_early = rig.drops("wan").iter().any(|&(reason, _)| reason == DropReason::Aqm);
        assert_eq!((marked > 0, dropped_early), (ecn != Ecn::NotEct, ecn == Ecn::NotEct));
        assert!(sent.len().abs_diff(6000) <= 1 && rig.stats().queued <= 4096, "{ecn:?}");
    }
}

#[test]
fn three_fragments_take_one_queue_and_one_gateway_in_order() {
    let config = two_ports("rate = '8mbit'\npipeline = 'fq-codel'")
        .replace("via = '198.18.1.2'", "via = ['198.18.1.2', '198.18.1.3']")
        .replace(
            "neighbor = [",
            "neighbor = [{ address = '198.18.1.3', mac = '02:00:00:00:03:03' },",
        );
    let (mut rig, mut gateways) = (Rig::with_workers(&config, 2), Vec::new());
    for host in 0..40 {
        // Each piece starts with what would pass for other ports. The short one could overtake.
        for (flags, len) in [(0x2000_u16, 1514), (0x2000 + 185, 1514), (370, 60)] {
            let datagram =
                Datagram { len, ..Datagram::new(ENDS[0].0, &format!("198.19.0.{host}")) };
            let mut frame = datagram.port(flags).frame();
            let (mut header, _) = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap();
            (header.dont_fragment, header.more_fragments) = (false, flags >= 0x2000);
            header.fragment_offset = (flags & 0x1fff).try_into().unwrap();
            header.write(&mut &mut frame[14..]).unwrap();
            rig.receive(0, LAN, &frame);
        }
        let sent = rig.run_until(rig.now + Duration::from_millis(10));
        assert_eq!(Vec::from_iter(sent.iter().map(|(_, frame)| frame[21])), [0, 185, 114]);
        assert!(sent.iter().all(|(_, frame)| frame[..6] == sent[0].1[..6]));
        gateways.push(sent[0].1[5]);
    }
    assert!(gateways.contains(&2) && gateways.contains(&3));
}

#[test]
fn absent_hosts_and_a_slow_shaper_leave_buffers_for_a_healthy_flow() {
    let config = two_ports("rate = '1mbit'");
    let (pool, mut rig) = (buffers_held(&testing::config(&config), 1), Rig::new(&config));
    let healthy = Datagram { to_mac: port_mac(WAN), ..Datagram::new(ENDS[0].1, ENDS[0].0) }.port(7);
    let mut arrived = 0;
    for step in 0..3000 {
        let absent = Datagram::new(ENDS[1].0, &format!("2001:db8:1::1:{step:x}"));
        for datagram in [absent, Datagram::new(ENDS[0].0, ENDS[0].1)] {
            (0..4).for_each(|_| rig.receive(0, LAN, &datagram.frame()));
        }
        rig.receive(0, WAN, &healthy.frame());
        let sent = rig.run_until(at_millis(step));
        arrived += sent.iter().filter(|(_, frame)| port_and_number(frame) == Some((7, 0))).count();
        assert!(rig.workers[0].queued() < pool as i64);
    }
    assert!(arrived == 3000 && rig.stats().queued > 1000);
    rig.run_until(at_millis(20_000));
    assert_eq!(rig.stats().queued, 0);
}

#[test]
fn a_slow_device_leaves_the_waiting_frames_in_the_pipeline() {
    let mut rig = Rig::new(&two_ports("pipeline = 'fifo'"));
    let frame = Datagram::new(ENDS[0].0, ENDS[0].1).frame();
    (0..900).for_each(|_| rig.receive(0, LAN, &frame));
    let mut poll = |accepts, times| {
        rig.devices.accepts = accepts;
        (0..times).for_each(|_| _ = rig.workers[0].poll(&mut rig.devices, rig.now));
        let stats = rig.stats();
        stats.queued as u64 - stats.ports["wan"].queue.as_ref().unwrap().backlog_packets
    };
    poll(1, 200);
    assert!((0..100).all(|_| poll(1, 1) <= 1));
    // A device that keeps up again soon gets whole bursts.
    poll(usize::MAX, 16);
    assert_eq!(rig.stats().queued, 0);
}
