//! A fast loop, whose bursts cut through its sender, against one that takes every packet through
//! the general path and the sender's queue.

use super::*;

const BURSTS: usize = 600;
const DELAY: Duration = Duration::from_micros(200);

/// What a load of random bursts gave.
struct Outcome {
    pair: Pair,
    /// The data messages, in their order.
    messages: Vec<Vec<u8>>,
    /// How many bursts left whole as they arrived, and how many in part.
    whole: usize,
    in_part: usize,
}

/// Loads a loop of 10 Gbit/s whose path loses one data message in `loses_one_in`.
fn load(keys: &str, loses_one_in: usize, is_fast: bool) -> Outcome {
    let messages = Rc::new(RefCell::new(Vec::new()));
    let seen = Rc::clone(&messages);
    let path = dropping(DELAY, move |_, frame| {
        let mut seen = seen.borrow_mut();
        seen.extend((kind(frame) == lgcc::DATA).then(|| frame.to_vec()));
        kind(frame) == lgcc::DATA && seen.len() % loses_one_in == 0
    });
    let ends = [NEAR, FAR].map(|end| {
        let config = config(end, &peered(end, keys)).replace(&format!("{MBIT}mbit"), "10gbit");
        let mut rig = Rig::seeded(&config, 1, end as u64);
        let stages = &mut rig.workers[0].stages;
        (stages.has_fast_path, stages.loops_cut_through) = (is_fast, is_fast);
        rig
    });
    let mut pair = Pair { ends, path, tick: Duration::from_micros(20), ..Pair::new(keys) };
    pair.run(50);
    pair.is_loaded = false;

    let (mut rng, mut whole, mut in_part) = (fastrand::Rng::with_seed(1), 0, 0);
    for _ in 0..BURSTS {
        let (count, longest) = (rng.usize(1..=64), rng.choice([100, 100, 1400]).unwrap());
        let mut datagram = || {
            pair.offered += 1;
            Datagram { number: pair.offered, len: rng.usize(70..=longest), ..outbound() }
        };
        let burst: Vec<_> = (0..count).map(|_| datagram().port(LOAD_PORT).frame()).collect();
        let before = pair.stats(NEAR).sender.packets;
        pair.ends[NEAR].receive_burst(LAN, &burst);
        let passed = (pair.stats(NEAR).sender.packets - before) as usize;
        whole += usize::from(passed == count);
        in_part += usize::from((1..count).contains(&passed));
        (0..rng.usize(1..6)).for_each(|_| pair.step());
    }
    pair.tick = Duration::from_millis(1);
    Outcome { pair, messages: messages.take(), whole, in_part }
}

#[test]
fn a_burst_that_cuts_through_gives_the_messages_of_one_that_is_queued() {
    for keys in ["", "protocol = 1"] {
        let [cutting, queueing] = [true, false].map(|is_fast| load(keys, usize::MAX, is_fast));
        let Outcome { whole, in_part, .. } = cutting;
        assert!(whole > BURSTS / 4 && in_part > BURSTS / 20, "{whole} and {in_part}");
        assert_eq!((queueing.whole, queueing.in_part), (0, 0));
        assert_eq!(cutting.messages.len(), queueing.messages.len());
        let difference = cutting.messages.iter().zip(&queueing.messages).find(|(a, b)| a != b);
        assert_eq!(difference, None);
        for end in [NEAR, FAR] {
            let [ours, theirs] = [&cutting, &queueing].map(|it| it.pair.stats(end));
            assert_eq!(serde_json::json!(ours), serde_json::json!(theirs));
        }
    }
}

#[test]
fn packets_that_cut_through_are_encrypted_and_repaired_in_order() {
    let Outcome { mut pair, messages, whole, .. } = load(KEY, 997, true);
    assert!(whole > BURSTS / 10, "{whole}");
    let has_host =
        |frame: &Vec<u8>| frame.windows(8).any(|it| it == [198, 18, 0, 2, 198, 18, 2, 2]);
    assert!(!messages.iter().any(has_host));
    pair.assert_complete();
    assert!(pair.stats(NEAR).sender.retransmissions > 10);
}

#[test]
fn a_message_for_no_loop_is_refused_wherever_it_is_in_a_burst() {
    // The sender's address, the UDP port, and the loop's identifier.
    for (at, word, reason) in [
        (28, [1, 77], DropReason::UnknownLoop),
        (36, [0, 9], DropReason::NoListener),
        (44, [0, 9], DropReason::UnknownLoop),
    ] {
        for position in [0, 3, 7] {
            let mut pair = Pair::offering(10, "", clean());
            pair.run(200);
            pair.path = dropping(ONE_WAY, |_, _| true);
            let mut burst = pair.record(NEAR, 15);
            burst.retain(|frame| kind(frame) == lgcc::DATA);
            rewrite(&mut burst[position], at, word);
            let before = pair.stats(FAR).receiver.packets;
            pair.ends[FAR].receive_burst(WAN, &burst[..8]);
            let receiver = pair.stats(FAR).receiver;
            assert_eq!(receiver.packets - before + receiver.repair.waiting_packets, 7);
            assert_eq!(pair.ends[FAR].drops("wan"), [(reason, 1)]);
        }
    }
}
