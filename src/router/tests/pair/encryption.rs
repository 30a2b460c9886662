//! A loop with a key, against someone on its path.

use std::collections::BTreeSet;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::*;
use crate::wire::lgcc::v2;

fn contains(frame: &[u8], bytes: &[u8]) -> bool {
    frame.windows(bytes.len()).any(|window| window == bytes)
}

/// A long path that loses frames, so that every kind of message crosses it.
fn with_every_kind(keys: &str) -> (Pair, Vec<Sent>) {
    let mut pair = Pair { path: lossy(Duration::from_millis(80), 0.05, 1), ..Pair::new(keys) };
    pair.tick = Duration::from_millis(1);
    let frames = pair.capture(8000);
    (pair, frames)
}

#[test]
fn a_capture_holds_none_of_the_hosts_addresses_or_bytes() {
    let kinds = |frames: &[Sent], wanted: &dyn Fn(&[u8]) -> bool| -> BTreeSet<_> {
        frames.iter().filter(|sent| wanted(&sent.frame)).map(|sent| kind(&sent.frame)).collect()
    };
    let shows_hosts = |frame: &[u8]| {
        [&[198, 18, 0, 2][..], &[198, 18, 2, 2], &[0xa5; 6]]
            .iter()
            .any(|bytes| contains(frame, bytes))
    };
    // Megabytes of ciphertext now and then hold an address by chance, but only a leak repeats.
    let [first, second, third] = [(); 3].map(|()| {
        let (pair, frames) = with_every_kind(KEY);
        assert!(pair.delivered.len() > 3000 && pair.stats(NEAR).encrypted);
        assert_eq!(kinds(&frames, &|_| true), (0..=10).collect());
        kinds(&frames, &shows_hosts)
    });
    assert_eq!(&(&first & &second) & &third, BTreeSet::new());

    let (pair, frames) = with_every_kind("");
    assert!(!kinds(&frames, &shows_hosts).is_empty() && !pair.stats(NEAR).encrypted);
}

#[test]
fn a_message_with_any_byte_altered_is_a_named_drop() {
    let (mut pair, frames) = with_every_kind(KEY);
    let of_each_kind: BTreeMap<_, _> =
        frames.iter().map(|sent| (kind(&sent.frame), sent)).collect();
    for sent in of_each_kind.values() {
        let to = 1 - sent.end;
        for at in 0..sent.frame.len() - MESSAGE {
            let mut message = sent.frame[MESSAGE..].to_vec();
            message[at] ^= 0x10;
            let reason = match at {
                0 | 1 => DropReason::Malformed,
                2 | 3 => DropReason::UnknownLoop,
                4..8 if !(lgcc::HELLO..=v2::RESPONSE).contains(&kind(&sent.frame)) => {
                    DropReason::StaleLoopMessage
                }
                _ => DropReason::Unauthenticated,
            };
            let before = pair.dropped(to, reason);
            pair.ends[to].receive(0, WAN, &frame_for(to, &message));
            assert_eq!(pair.dropped(to, reason), before + 1, "{} at {at}", kind(&sent.frame));
        }
    }
}

#[test]
fn replayed_and_reflected_messages_are_named_drops() {
    let (mut pair, frames) = with_every_kind(KEY);
    (pair.path, pair.is_loaded) = (dropping(Duration::from_millis(80), |_, _| false), false);
    let arrived: Vec<_> =
        pair.capture(3000).into_iter().filter(|sent| sent.at + ONE_WAY * 9 < pair.now()).collect();
    // A hello is answered, with a welcome that nobody waits for.
    let not_hello = |sent: &&Sent| kind(&sent.frame) != lgcc::HELLO;
    let replays = arrived.iter().filter(not_hello).map(|sent| (1 - sent.end, sent));
    let reflections = frames.iter().filter(not_hello).map(|sent| (sent.end, sent));
    assert!(arrived.len() > 10);
    for (to, sent) in replays.chain(reflections) {
        let refused = |pair: &Pair| {
            [DropReason::Duplicate, DropReason::StaleLoopMessage, DropReason::HandshakeLimit]
                .map(|reason| pair.dropped(to, reason))
                .iter()
                .sum::<u64>()
        };
        // So is an initiation that its sender has not followed up, with the response that it had.
        let may_repeat = kind(&sent.frame) == v2::INITIATION && to != sent.end;
        let handled = |pair: &Pair| {
            refused(pair) + if may_repeat { pair.ends[to].stats().generated } else { 0 }
        };
        let before = handled(&pair);
        pair.ends[to].receive(0, WAN, &frame_for(to, &sent.frame[MESSAGE..]));
        assert_eq!(handled(&pair), before + 1, "kind {}", kind(&sent.frame));
    }
}

#[test]
fn a_router_whose_messages_all_come_back_forms_no_loop_with_itself() {
    let mut near = router(NEAR, &peered(NEAR, KEY), 1, Instant::START);
    for _ in 0..1000 {
        for (_, frame) in near.run_until(near.now + Duration::from_millis(1)) {
            near.receive(0, WAN, &frame_for(NEAR, &frame[MESSAGE..]));
        }
    }
    assert_eq!(near.stats().loops["peer"].protocol, None);
    assert_eq!(near.drops("wan"), [(DropReason::StaleLoopMessage, 21)]);
}

#[test]
fn only_a_new_and_authentic_message_moves_the_peer() {
    let mut pair = Pair::new(KEY);
    let (recorded, peer) = (pair.record(FAR, 1000), pair.stats(NEAR).peer);
    pair.run(20);
    for frame in recorded {
        let mut replayed = frame;
        rewrite(&mut replayed, 34, [0, 9]);
        let mut forged = replayed.clone();
        rewrite(&mut forged, MESSAGE + 8, [0x10, 0]);
        for frame in [replayed, forged] {
            pair.ends[NEAR].receive(0, WAN, &frame);
            assert_eq!(pair.stats(NEAR).peer, peer);
        }
    }
}

/// The sessions of the data messages among `frames`.
fn sessions(frames: &[Vec<u8>]) -> BTreeSet<&[u8]> {
    let data = frames.iter().filter(|frame| kind(frame) == lgcc::DATA);
    data.map(|frame| &frame[MESSAGE + 4..MESSAGE + 8]).collect()
}

#[test]
fn no_packet_is_lost_in_a_rekey() {
    // Messages under the old keys arrive after the first under the new ones.
    let mut rng = fastrand::Rng::with_seed(1);
    let path: Path = Box::new(move |_, frame| {
        let is_late = kind(&frame) == lgcc::DATA && rng.bool();
        vec![(ONE_WAY + Duration::from_millis(if is_late { 6 } else { 0 }), frame)]
    });
    let mut pair = Pair::offering(2, &format!("{KEY}\nrepair = false"), path);
    let before = [NEAR, FAR].map(|end| pair.ends[end].drops("wan"));
    let frames = pair.record(NEAR, 250_000);
    assert_eq!((sessions(&frames).len(), pair.stats(NEAR).sender.rekeys), (3, 2));
    assert!(!frames.iter().any(|frame| kind(frame) == lgcc::HELLO));
    pair.is_loaded = false;
    pair.run(100);
    assert_eq!([NEAR, FAR].map(|end| pair.ends[end].drops("wan")), before);
    pair.delivered.sort_unstable();
    pair.assert_complete();
}

#[test]
fn keys_that_cannot_be_renewed_do_not_stay_in_use() {
    let mut pair = Pair::offering(1, KEY, clean());
    pair.path = dropping(ONE_WAY, |_, frame| kind(frame) == v2::INITIATION);
    assert!(pair.run(175_000) > 0.99);
    pair.run(10_000);
    assert_eq!(pair.run(1000), 0.0);
    pair.path = clean();
    pair.run(1000);
    assert!(pair.run(1000) > 0.99);
}

#[test]
fn a_flood_of_handshakes_is_bounded_and_disturbs_neither_traffic_nor_a_rekey() {
    let mut pair = Pair::new(KEY);
    let is_greeting = |frame: &Vec<u8>| [lgcc::HELLO, v2::INITIATION].contains(&kind(frame));
    let mut flood: Vec<_> = pair.record(NEAR, 500).into_iter().filter(is_greeting).collect();
    flood.iter_mut().for_each(|frame| rewrite(frame, 34, [0, 9]));
    (pair.is_loaded, pair.tick) = (false, Duration::from_millis(10));
    pair.run(119_000);
    (pair.is_loaded, pair.tick) = (true, Duration::from_micros(100));
    pair.run(200);

    let (mut answers, mut mbit) = (0, 0.0);
    for _ in 0..2000 {
        flood.iter().cycle().take(50).for_each(|frame| pair.ends[FAR].receive(0, WAN, frame));
        let before = pair.delivered.len();
        answers += pair.record(FAR, 1).iter().filter(|frame| frame[36..38] == [0, 9]).count();
        mbit += (pair.delivered.len() - before) as f64 * 10.0 / 2000.0;
    }
    assert!((1..=208).contains(&answers) && mbit > 0.99 * MBIT, "{answers} answers, {mbit} Mbit/s");
    assert!(pair.dropped(FAR, DropReason::HandshakeLimit) > 99_000);
    assert_eq!(pair.stats(NEAR).sender.rekeys, 1);
}

#[test]
fn marks_on_the_path_reach_an_encrypted_loop() {
    let mut pair = Pair::new(KEY);
    let mut count = 0;
    pair.path = Box::new(move |_, mut frame| {
        assert_eq!(frame[15] & 3, 1, "it is not ECT(1)");
        count += u32::from(kind(&frame) == lgcc::DATA);
        if count % 4 == 0 {
            crate::wire::ip::set_ecn(&mut frame[14..], crate::wire::ip::Ecn::Ce);
        }
        vec![(ONE_WAY, frame)]
    });
    pair.run(4000);
    let (sender, receiver) = (pair.stats(NEAR).sender, pair.stats(FAR).receiver);
    assert_eq!(receiver.ce_packets, receiver.packets / 4);
    assert!((sender.mark_fraction - 0.25).abs() < 0.05, "{sender:?}");
}

/// Plays the sender by docs/loop-protocol.md alone, with none of the router's code.
#[test]
fn a_sender_written_from_the_specification_is_understood() {
    let mut far = router(FAR, &peered(FAR, KEY), 1, Instant::START);
    let mut exchange = |message: &[u8], answer_kind: u8| {
        far.receive(0, WAN, &frame_for(FAR, message));
        let sent = far.run_until(far.now + Duration::from_millis(1));
        let to_hosts = sent.iter().find(|(port, _)| *port == LAN).map(|(_, frame)| frame.clone());
        let is_answer =
            |(port, frame): &&(usize, Vec<u8>)| *port == WAN && kind(frame) == answer_kind;
        (sent.iter().find(is_answer).unwrap().1[MESSAGE..].to_vec(), to_hosts)
    };
    let tagged = |message: Vec<u8>| [message.clone(), tag(&message)].concat();
    let nonce = *b"anything";

    let (welcome, _) = exchange(&tagged([&[1, 0x83, 0, 1, 0, 0, 0, 2][..], &nonce].concat()), 4);
    let session = &welcome[4..8];
    assert_eq!(welcome, tagged([&[2, 0x84, 0, 1], session, &nonce].concat()));

    let psk: [u8; 32] = hmac(b"lotka loop 2 psk").try_into().unwrap();
    let prologue = [&b"lotka loop 2"[..], &[0, 1], session, &nonce, &[0; 4]].concat();
    let builder = snow::Builder::new("Noise_NNpsk0_25519_AESGCM_SHA256".parse().unwrap());
    let builder = builder.psk(0, &psk).unwrap().prologue(&prologue).unwrap();
    let (mut noise, mut first) = (builder.build_initiator().unwrap(), [0; 48]);
    noise.write_message(&[], &mut first).unwrap();
    let initiation = [&[2, 0x85, 0, 1], session, &nonce, &[0; 4], &first].concat();
    let (response, _) = exchange(&tagged(initiation), 6);
    assert_eq!(
        response,
        tagged([&[2, 0x86, 0, 1], session, &nonce, &[0; 4], &response[20..68]].concat())
    );
    noise.read_message(&response[20..68], &mut []).unwrap();
    let [outward, back] = <[_; 2]>::from(noise.dangerously_get_raw_split())
        .map(|key| LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).unwrap()));

    let packet = outbound().frame()[14..].to_vec();
    let envelope: [u8; 12] =
        [&[2, 0x80, 0, 1], session, &[0, 0, 0, 1]].concat().try_into().unwrap();
    let [offset, timestamp, number] = [100, 12_345, 1].map(u32::to_be_bytes);
    let mut rest = [&offset[..], &timestamp, &number, &[0, 10, 0, 0], &packet].concat();
    let (nonce, aad) = (Nonce::assume_unique_for_key(envelope), Aad::from(envelope));
    let tag = outward.seal_in_place_separate_tag(nonce, aad, &mut rest).unwrap();
    let (report, delivered) = exchange(&[&envelope, tag.as_ref(), &rest].concat(), 2);
    assert_eq!(delivered.unwrap()[34..], packet[20..]);

    let envelope: [u8; 12] = report[..12].try_into().unwrap();
    assert_eq!(envelope[..], [&[2, 0x82, 0, 1], session, &[0, 0, 0, 1]].concat());
    let (nonce, aad) = (Nonce::assume_unique_for_key(envelope), Aad::from(envelope));
    let mut sealed = [&report[28..], &report[12..28]].concat();
    let report = back.open_in_place(nonce, aad, &mut sealed).unwrap();
    let counts = [100, 1, 0, 0].map(u32::to_be_bytes).concat();
    assert_eq!(
        (&report[..4], &report[4..8], &report[16..32]),
        (&offset[..], &timestamp[..], &counts[..])
    );
    assert_eq!((&report[44..48], &report[52..]), (&[0, 0, 0, 1][..], &[0, 86][..]));
}
