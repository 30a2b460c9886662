//! Loss on the path, which the hosts must not see.

use super::*;
use crate::wire::lgcc::v2;

const LONG_WAY: Duration = Duration::from_millis(150);

fn is_repair(frame: &[u8]) -> bool {
    [v2::RETRANSMISSION, v2::PARITY].contains(&kind(frame))
}

#[test]
fn every_packet_arrives_once_and_in_order() {
    for (keys, fraction, run) in [(KEY, 0.001, 1), ("", 0.01, 1), (KEY, 0.05, 1), (KEY, 0.01, 10)] {
        let mut pair = Pair::offering(10, keys, lossy(ONE_WAY, fraction, run));
        pair.run(10_000);
        pair.assert_complete();

        // Each loss has cost one retransmission, or two where loss is heavy, and no parity.
        let (sender, receiver) = (pair.stats(NEAR).sender, pair.stats(FAR).receiver);
        assert!(receiver.repair.by_retransmission as f64 > 5000.0 * fraction, "{receiver:?}");
        let copies = if fraction < 0.05 { 1 } else { 2 };
        assert!(sender.retransmissions <= copies * receiver.lost, "{sender:?}, {receiver:?}");
        assert_eq!((sender.parity_packets, receiver.repair.unrepaired), (0, 0));
        assert!(copies > 1 || receiver.repair.redundant == 0, "{receiver:?}");
    }
}

#[test]
fn a_clean_path_gets_no_repairs() {
    for one_way in [ONE_WAY, LONG_WAY] {
        let mut pair = Pair { path: dropping(one_way, |_, _| false), ..Pair::new(KEY) };
        assert!(!pair.record(NEAR, 3000).iter().any(|frame| is_repair(frame)));
        assert!(pair.delivered.len() > 1000);
    }
}

#[test]
fn a_device_that_pauses_holds_the_loop_back_and_loses_nothing() {
    let mut pair = Pair::offering(20, KEY, dropping(LONG_WAY, |_, _| false));
    pair.run(10_000);
    let before = pair.delivered.len();
    pair.ends[NEAR].devices.accepts = 0;
    pair.run(400);
    pair.ends[NEAR].devices.accepts = usize::MAX;
    assert!(!pair.ends[NEAR].workers[0].ports[WAN as u16].has_room_for_burst());
    assert!(pair.stats(NEAR).queue.classes[0].backlog_packets > 200);
    pair.run(3000);
    assert_eq!(pair.dropped(NEAR, DropReason::TxFull), 0);
    assert!(pair.delivered[before..].windows(2).all(|two| two[1] == two[0] + 1));
    assert_eq!(pair.stats(NEAR).sender.retransmissions, 0);
}

#[test]
fn the_last_packet_before_a_pause_is_repaired_too() {
    let mut pair = Pair { is_loaded: false, ..Pair::new(KEY) };
    pair.run(500);
    pair.path = dropping(ONE_WAY, |_, frame| kind(frame) == lgcc::DATA);
    pair.ends[NEAR].receive(0, LAN, &outbound().port(1).frame());
    // A report gap until the probe, and then the probe's, the report's and the repair's way.
    pair.run(5 + 30 + 2);
    assert_eq!(pair.to_hosts.len(), 1);
}

#[test]
fn a_call_never_waits_for_another_flows_loss() {
    let mut rng = fastrand::Rng::with_seed(1);
    let loses_bulk = move |_, frame: &[u8]| frame.len() > 1000 && rng.f64() < 0.05;
    let mut pair = Pair::offering(10, KEY, dropping(ONE_WAY, loses_bulk));
    // The sender first slows down once, to see whether this is congestion.
    pair.run(3000);
    let mut waits_seen = 0;
    for _ in 0..200 {
        let sent = pair.now();
        pair.ends[NEAR].receive(0, LAN, &outbound().port(1).frame());
        pair.run(20);
        // It shares the FIFOs with the other flow, but a repair would add two more one-way times.
        let took = pair.to_hosts.pop().unwrap().at - sent;
        assert!(took < ONE_WAY * 2, "{took}");
        waits_seen += u32::from(pair.stats(FAR).receiver.repair.waiting_packets > 0);
    }
    assert!(waits_seen > 100, "{waits_seen}");
}

#[test]
fn repairs_stay_inside_the_loops_rate() {
    for one_way in [ONE_WAY, LONG_WAY] {
        let mut pair = Pair { path: lossy(one_way, 0.05, 1), ..Pair::new("max_rate = '10mbit'") };
        pair.tick = Duration::from_micros(500);
        pair.run(10_000);
        let frames = pair.record(NEAR, 5000);
        let counted = frames.iter().filter(|frame| kind(frame) == lgcc::DATA || is_repair(frame));
        let mbit = counted.map(|frame| frame.len() - 56).sum::<usize>() as f64 * 8.0 / 5e6;
        assert!((9.0..10.02).contains(&mbit), "{mbit} Mbit/s");
        assert!(frames.iter().filter(|frame| is_repair(frame)).count() > 200);
    }
}

#[test]
fn on_a_long_path_parity_repairs_before_a_retransmission_could() {
    for fraction in [0.01, 0.05] {
        let mut pair = Pair::offering(10, KEY, lossy(LONG_WAY, fraction, 1));
        pair.run(10_000);
        let (before, mut rng) = (pair.stats(FAR).receiver.repair, fastrand::Rng::with_seed(1));
        // Packets of all lengths share the blocks.
        let others: Vec<_> = (0..400)
            .map(|number| {
                Datagram { number, len: rng.usize(60..1400), ..outbound().port(1) }.frame()
            })
            .collect();
        for frame in &others {
            pair.ends[NEAR].receive(0, LAN, frame);
            pair.run(50);
        }
        let after = pair.stats(FAR).receiver.repair;
        let by_parity = after.by_parity - before.by_parity;
        assert!(by_parity as f64 > 15_000.0 * fraction, "{after:?}");
        assert!(after.by_retransmission - before.by_retransmission < by_parity / 20, "{after:?}");
        pair.assert_complete();
        let payloads = pair.to_hosts.iter().map(|sent| &sent.frame[34..]);
        assert!(payloads.eq(others.iter().map(|frame| &frame[34..])));
    }
}

#[test]
fn a_flow_waits_a_bounded_time_for_a_repair_that_never_comes() {
    let mut pair = Pair::offering(10, KEY, clean());
    pair.run(500);
    let mut is_first = true;
    pair.path = dropping(ONE_WAY, move |_, frame| {
        is_repair(frame) || kind(frame) == lgcc::DATA && std::mem::take(&mut is_first)
    });
    pair.run(20);
    // It waits for two round trips and 200 ms, and then has 240 ms of packets to catch up on.
    assert_eq!(pair.run(220), 0.0);
    assert!(pair.run(20) > 0.0);
    pair.run(100);
    let (sender, repair) = (pair.stats(NEAR).sender, pair.stats(FAR).receiver.repair);
    assert_eq!((sender.retransmissions, repair.unrepaired, repair.waiting_packets), (8, 1, 0));
    assert!(pair.delivered.is_sorted() && pair.delivered.len() as u32 > pair.offered - 15);
}

#[test]
fn packets_that_have_waited_get_out_beside_a_flow_that_fills_the_link() {
    let mut pair = Pair::offering(MBIT as u64, KEY, clean());
    pair.run(2000);
    let mut is_first = true;
    pair.path = dropping(ONE_WAY, move |_, it| it.len() > 1400 && std::mem::take(&mut is_first));
    for number in 0..100 {
        pair.ends[NEAR].receive(
            0,
            LAN,
            &Datagram { number, len: 1400, ..outbound().port(1) }.frame(),
        );
    }
    pair.run(400);
    assert_eq!((pair.to_hosts.len(), pair.stats(FAR).receiver.repair.by_retransmission), (100, 1));
}

#[test]
fn a_damaged_packet_number_stops_a_loop_without_a_key_only_until_the_next_probe() {
    let (mut pair, mut is_first) = (Pair::offering(10, "", clean()), true);
    pair.run(500);
    pair.path = Box::new(move |_, mut frame| {
        if kind(&frame) == lgcc::DATA && std::mem::take(&mut is_first) {
            rewrite(&mut frame, MESSAGE + std::mem::offset_of!(v2::Data, number), [0x10, 0]);
        }
        vec![(ONE_WAY, frame)]
    });
    pair.run(300);
    assert!(pair.stats(FAR).receiver.repair.redundant > 0);
    assert!(pair.run(200) > 9.9);
}

#[test]
fn reordering_is_undone_and_is_soon_not_taken_for_loss() {
    let mut rng = fastrand::Rng::with_seed(1);
    let path: Path =
        Box::new(move |_, frame| vec![(ONE_WAY + Duration::from_micros(rng.u64(..4000)), frame)]);
    let mut pair = Pair::offering(20, KEY, path);
    pair.run(5000);
    pair.assert_complete();
    let sender = pair.stats(NEAR).sender;
    assert!(sender.retransmissions < sender.packets / 200, "{sender:?}");
}

#[test]
fn without_repair_the_hosts_see_the_loss() {
    for keys in [["repair = false", ""], ["", "repair = false"]] {
        let keys = [NEAR, FAR].map(|end| peered(end, keys[end]));
        let mut pair = Pair::of(keys, lossy(ONE_WAY, 0.01, 1));
        assert!(!pair.record(NEAR, 1000).iter().any(|frame| is_repair(frame)));
        let repair = pair.stats(FAR).receiver.repair;
        assert!(repair.unrepaired > 20 && repair.waiting_packets == 0, "{repair:?}");
    }
}

#[test]
fn packets_that_wait_are_accounted_for_when_their_session_or_their_loop_ends() {
    let waiting = || {
        let mut pair = Pair::offering(10, KEY, lossy(LONG_WAY, 0.3, 1));
        while pair.stats(FAR).receiver.repair.waiting_packets < 5 {
            pair.run(1);
        }
        (pair.stats(FAR).receiver.repair.waiting_packets, pair)
    };
    let (count, mut pair) = waiting();
    pair.ends[FAR].reload(&config(FAR, &peered(FAR, "id = 2"))).unwrap();
    assert_eq!(
        (pair.dropped(FAR, DropReason::UnknownLoop), pair.ends[FAR].stats().queued),
        (count, 0)
    );

    let (count, mut pair) = waiting();
    let before = pair.delivered.len();
    (pair.ends[NEAR], pair.path) = (router(NEAR, &peered(NEAR, KEY), 10, pair.now()), clean());
    pair.on_the_way.clear();
    pair.is_loaded = false;
    pair.run(200);
    assert_eq!((pair.delivered.len() - before, pair.ends[FAR].stats().queued), (count as usize, 0));
}
