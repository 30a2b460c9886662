//! Paths that drop what is too long, or what has no checksum, and say nothing.

use etherparse::{SlicedPacket, TcpOptionElement, TransportSlice};

use super::*;

/// The bytes that a loop with a key adds over IPv4.
const OVERHEAD: u16 = 72;

/// A path that drops IP packets above `mtu`, and also `loss` of all.
fn narrow(mtu: u16, loss: f64) -> Path {
    let mut rng = fastrand::Rng::with_seed(mtu.into());
    dropping(ONE_WAY, move |_, frame| frame.len() - 14 > mtu.into() || rng.f64() < loss)
}

/// The MTU that the near router's host is told for a datagram of `len` bytes, and the MSS with
/// which its SYN arrives.
fn told_to_hosts(pair: &mut Pair, len: usize) -> (u16, u16) {
    let (mut syn, options) = (Vec::new(), [TcpOptionElement::MaximumSegmentSize(1460)]);
    outbound()
        .headers()
        .tcp(1, 2, 3, 4)
        .syn()
        .options(&options)
        .unwrap()
        .write(&mut syn, &[])
        .unwrap();
    pair.to_hosts.clear();
    for frame in [Datagram { len: 14 + len, ..outbound().port(1) }.frame(), syn] {
        pair.ends[NEAR].receive(0, LAN, &frame);
    }
    pair.run(300);
    let [error, syn] = &pair.to_hosts[..] else { panic!("{} frames", pair.to_hosts.len()) };
    let word = |bytes: &[u8]| u16::from_be_bytes(*bytes.last_chunk().unwrap());
    (word(&icmp_message(&error.frame)[..8]), word(&syn.frame))
}

#[test]
fn hosts_learn_the_loops_mtu_from_the_mss_and_by_icmp() {
    for (keys, mtu) in [("", 1444), ("mtu = 1400", 1344), ("mtu = 1400\nprotocol = 1", 1344)] {
        let mut pair = Pair { is_loaded: false, ..Pair::new(keys) };
        assert_eq!(told_to_hosts(&mut pair, 1500), (mtu, mtu - 40));
    }
}

#[test]
fn the_mtu_is_found_to_the_byte_without_icmp() {
    for (path_mtu, loss) in [(1499, 0.0), (1492, 0.02), (1400, 0.0), (1357, 0.05), (576, 0.0)] {
        let mut pair = Pair { is_loaded: false, path: narrow(path_mtu, loss), ..Pair::new(KEY) };
        pair.run(if loss == 0.0 { 500 } else { 2000 });
        let mtu = path_mtu - OVERHEAD;
        assert_eq!([NEAR, FAR].map(|end| pair.stats(end).mtu), [mtu; 2]);
        // Hosts are told no other on the way.
        assert_eq!(pair.events(NEAR)[1..], [LoopEvent::Mtu(mtu)]);
        pair.path = narrow(path_mtu, 0.0);
        assert_eq!(told_to_hosts(&mut pair, usize::from(mtu) + 1), (mtu, mtu - 40));

        // What fits exactly passes, and what may be fragmented is.
        pair.to_hosts.clear();
        for (len, dont_fragment) in [(usize::from(mtu), true), (usize::from(mtu) + 1, false)] {
            let datagram = Datagram { len: 14 + len, dont_fragment, ..outbound().port(1) };
            pair.ends[NEAR].receive(0, LAN, &datagram.frame());
        }
        pair.run(100);
        assert_eq!(pair.to_hosts.iter().map(|sent| sent.end).collect::<Vec<_>>(), [FAR; 3]);
    }
}

#[test]
fn a_change_of_the_mtu_is_followed_down_and_up() {
    let mut pair = Pair::offering(10, KEY, clean());
    pair.run(2000);
    pair.path = narrow(1300, 0.0);
    pair.run(1000);
    assert_eq!(pair.stats(NEAR).mtu, 1300 - OVERHEAD);

    for path_mtu in [1420, 1500] {
        pair.path = narrow(path_mtu, 0.0);
        for _ in 0..110 {
            pair.ends[NEAR].receive(0, LAN, &Datagram { len: 1200, ..outbound().port(1) }.frame());
            pair.run(100);
        }
        assert_eq!(pair.stats(NEAR).mtu, path_mtu - OVERHEAD);
    }
}

#[test]
fn a_lowered_mtu_rises_again_on_a_lossy_path() {
    let mut pair = Pair::offering(5, KEY, narrow(1400, 0.02));
    pair.run(3000);
    assert_eq!(pair.stats(NEAR).mtu, 1400 - OVERHEAD);
    // The loss of a probe would start a search by chance.
    let mut rng = fastrand::Rng::with_seed(1);
    pair.path = dropping(ONE_WAY, move |_, frame| kind(frame) == lgcc::DATA && rng.f64() < 0.02);
    pair.run(25_000);
    assert_eq!(pair.stats(NEAR).mtu, 1500 - OVERHEAD);
}

#[test]
fn loss_and_outages_do_not_lower_the_mtu() {
    let mut pair = Pair::offering(5, KEY, lossy(ONE_WAY, 0.05, 3));
    pair.run(60_000);
    pair.path = dropping(ONE_WAY, |_, _| true);
    pair.run(3000);
    pair.path = clean();
    pair.run(3000);
    assert!(!pair.events(NEAR).iter().any(|event| matches!(event, LoopEvent::Mtu(_))));
}

#[test]
fn an_ipv6_path_that_insists_on_udp_checksums_passes() {
    let has_no_checksum = |_, frame: &[u8]| {
        let packet = SlicedPacket::from_ethernet(frame).unwrap();
        let (Some(etherparse::NetSlice::Ipv6(ip)), Some(TransportSlice::Udp(udp))) =
            (packet.net, packet.transport)
        else {
            panic!("not UDP in IPv6")
        };
        let right = udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), udp.payload());
        udp.checksum() != right.unwrap()
    };
    for keys in ["", KEY, "protocol = 1"] {
        let keys = [NEAR, FAR].map(|end| format!("peer = '2001:db8:1::{}'\n{keys}", 2 - end));
        let mut pair = Pair::of(keys, dropping(ONE_WAY, has_no_checksum));
        pair.run(500);
        pair.assert_full(200, 0.02);
    }
}
