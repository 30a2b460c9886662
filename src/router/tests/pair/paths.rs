//! One loop over a path that loses, delays, repeats, rewrites and forges.

use super::*;

#[test]
fn the_rate_holds_with_30_percent_of_the_feedback_lost() {
    let (mut pair, mut rng) = (Pair::new(""), fastrand::Rng::with_seed(1));
    pair.path = Box::new(move |_, frame| {
        if kind(&frame) == lgcc::FEEDBACK && rng.f64() < 0.3 {
            vec![]
        } else {
            vec![(ONE_WAY, frame)]
        }
    });
    pair.run(300);
    let mbit = pair.run(5000);
    println!("{mbit} of {MBIT} Mbit/s");
    assert!(mbit > 0.95 * MBIT);
}

#[test]
fn late_repeated_and_reordered_messages_deliver_each_packet_once() {
    let (mut pair, mut rng) = (Pair::new(KEY), fastrand::Rng::with_seed(1));
    pair.path = Box::new(move |_, frame| {
        let copies = if rng.f64() < 0.1 { 2 } else { 1 };
        let mut delay = || {
            ONE_WAY + Duration::from_micros(if rng.f64() < 0.01 { 30_000 } else { rng.u64(..2000) })
        };
        (0..copies).map(|_| (delay(), frame.clone())).collect()
    });
    pair.run(300);
    pair.assert_full(3000, 0.1);
    pair.path = clean();
    pair.run(100);

    let count = pair.delivered.len();
    pair.delivered.sort_unstable();
    pair.delivered.dedup();
    assert_eq!((pair.delivered.len(), pair.stats(FAR).receiver.lost), (count, 0));
    assert!(pair.dropped(FAR, DropReason::Duplicate) > 1000);
}

#[test]
fn a_change_of_the_round_trip_is_followed() {
    let mut pair = Pair::new("");
    pair.run(500);
    for one_way in [40, 5] {
        pair.path = Box::new(move |_, frame| vec![(Duration::from_millis(one_way), frame)]);
        pair.run(1000);
        pair.assert_full(500, 0.02);
        let min_rtt = pair.stats(NEAR).sender.min_rtt_ms.unwrap();
        assert!((min_rtt - 2.0 * one_way as f64).abs() < 0.5, "{min_rtt} ms");
    }
}

#[test]
fn traffic_is_back_within_half_a_second_of_a_restart_or_an_outage() {
    for keys in ["", KEY, "protocol = 1"] {
        let mut pair = Pair::new(keys);
        pair.run(500);
        for (end, seed) in [(FAR, 10), (NEAR, 11)] {
            pair.ends[end] = router(end, &peered(end, keys), seed, pair.ends[end].now);
            pair.run(500);
            pair.assert_full(200, 0.02);
        }

        pair.path = Box::new(|_, _| vec![]);
        pair.run(200);
        let sent = pair.stats(NEAR).sender.packets;
        pair.run(4800);
        assert!(!pair.stats(NEAR).sender.up && pair.stats(NEAR).sender.packets == sent);
        pair.path = clean();
        pair.run(500);
        pair.assert_full(200, 0.02);
    }
}

#[test]
fn forged_feedback_changes_nothing_and_is_counted() {
    for keys in [KEY.into(), format!("{KEY}\nprotocol = 1")] {
        let mut pair = Pair::new(&keys);
        pair.run(500);
        // Ahead of each report comes a copy with a far higher number, and a rate of almost nothing.
        pair.path = Box::new(|_, frame| {
            let mut forged = frame.clone();
            if kind(&frame) != lgcc::FEEDBACK {
                return vec![(ONE_WAY, frame)];
            }
            rewrite(&mut forged, 50, [0x7f, 0]);
            rewrite(&mut forged, 94, [0, 0]);
            vec![(ONE_WAY / 2, forged), (ONE_WAY, frame)]
        });
        pair.assert_full(1000, 0.01);
        assert!(pair.dropped(NEAR, DropReason::Unauthenticated) > 150);
    }
}

#[test]
fn routers_with_different_keys_pass_nothing() {
    for far_keys in ["key = 'incorrect horse battery staple'", ""] {
        let mut pair = Pair::of([peered(NEAR, KEY), peered(FAR, far_keys)], clean());
        assert_eq!(pair.run(500), 0.0);
        assert!([NEAR, FAR].iter().all(|&end| pair.dropped(end, DropReason::Unauthenticated) > 5));
    }
}

#[test]
fn recorded_messages_are_refused_also_after_a_restart() {
    for keys in [KEY.into(), format!("{KEY}\nprotocol = 1")] {
        let mut pair = Pair::new(&keys);
        let recorded = pair.record(NEAR, 1000);
        pair.run(20);
        assert!(recorded.iter().any(|frame| kind(frame) == lgcc::HELLO) && recorded.len() > 4000);
        for is_restarted in [false, true] {
            if is_restarted {
                pair.ends[FAR] = router(FAR, &peered(FAR, &keys), 10, pair.ends[FAR].now);
            }
            let before = pair.stats(FAR);
            recorded.iter().for_each(|frame| pair.ends[FAR].receive(0, WAN, frame));
            let after = pair.stats(FAR);
            assert_eq!(
                (after.receiver.packets, after.sender.reports),
                (before.receiver.packets, before.sender.reports)
            );
        }
    }
}

#[test]
fn a_stranger_and_a_dead_session_get_nothing_through() {
    let mut pair = Pair::new("");
    let data = pair.record(NEAR, 500).into_iter().rfind(|frame| kind(frame) == lgcc::DATA).unwrap();
    for (at, word, reason) in [
        (28, [1, 77], DropReason::UnknownLoop),
        (44, [0, 9], DropReason::UnknownLoop),
        (46, [0, 0], DropReason::StaleLoopMessage),
    ] {
        let (mut frame, before) = (data.clone(), pair.dropped(FAR, reason));
        rewrite(&mut frame, at, word);
        pair.ends[FAR].receive(0, WAN, &frame);
        assert_eq!(pair.dropped(FAR, reason), before + 1);
    }
}

#[test]
fn a_peer_behind_nat_dials_in_and_is_followed_to_a_new_port() {
    // The far router appears as 198.18.1.77, and only its present mapping leads back.
    let nat = |port: u16| -> Path {
        Box::new(move |end, mut frame| {
            let (address, udp_port) = if end == FAR { (28, 34) } else { (32, 36) };
            if end == NEAR && (frame[33], &frame[36..38]) != (77, &port.to_be_bytes()[..]) {
                return vec![];
            }
            rewrite(&mut frame, address, [1, if end == FAR { 77 } else { 2 }]);
            rewrite(
                &mut frame,
                udp_port,
                if end == FAR { port } else { lgcc::DEFAULT_UDP_PORT }.to_be_bytes(),
            );
            vec![(ONE_WAY, frame)]
        })
    };
    let mut pair = Pair::of([format!("local = '198.18.1.1'\n{KEY}"), peered(FAR, KEY)], clean());
    for port in [40_000, 50_000] {
        pair.path = nat(port);
        pair.run(800);
        pair.assert_full(200, 0.02);
        assert_eq!(pair.stats(NEAR).peer, format!("198.18.1.77:{port}").parse().ok());
    }
}

#[test]
fn a_dead_loop_further_on_does_not_hold_up_the_rest() {
    let dead = "[[loop]]\nname = 'dead'\npeer = '198.18.2.2'\n[[route]]\nprefix = '198.18.2.128/25'\nloop = 'dead'";
    let mut pair = Pair::of([peered(NEAR, ""), peered(FAR, dead)], clean());
    let doomed = Datagram { len: 1250, ..Datagram::new("198.18.0.2", "198.18.2.200") }.frame();
    for _ in 0..1000 {
        pair.run(1);
        pair.ends[NEAR].receive(0, LAN, &doomed);
    }
    assert!(pair.ends[FAR].stats().loops["dead"].queue.backlog_bytes > 200_000);
    pair.run(300);
    pair.assert_full(500, 0.02);
}

#[test]
fn a_pair_recovers_from_being_sent_to_dead_ports() {
    let mut pair = Pair::new(KEY);
    pair.run(300);
    let path = |is_tampered_with: bool| -> Path {
        Box::new(move |_, mut frame| {
            if is_tampered_with {
                rewrite(&mut frame, 34, [0, 9]);
            }
            if frame[36..38] == [0, 9] { vec![] } else { vec![(ONE_WAY, frame)] }
        })
    };
    pair.path = path(true);
    pair.run(600);
    pair.path = path(false);
    pair.run(800);
    pair.assert_full(200, 0.02);
}
