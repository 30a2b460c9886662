//! Which version of the protocol two routers agree on.

use super::*;
use crate::wire::lgcc::Version;

fn with_versions(keys: &str, versions: [&str; 2]) -> Pair {
    Pair::of([NEAR, FAR].map(|end| peered(end, &format!("{keys}\n{}", versions[end]))), clean())
}

#[test]
fn a_peer_of_protocol_1_gets_a_loop_that_says_it_is_not_encrypted() {
    for (keys, has_key) in [("", false), (KEY, true)] {
        for versions in [["", "protocol = 1"], ["protocol = 1", ""]] {
            let mut pair = with_versions(keys, versions);
            assert!(pair.capture(500).iter().all(|sent| version(&sent.frame) == 1));
            pair.assert_full(200, 0.02);
            for end in [NEAR, FAR] {
                assert_eq!((pair.stats(end).protocol, pair.stats(end).encrypted), (Some(1), false));
                assert_eq!(
                    pair.events(end),
                    [LoopEvent::Protocol { version: Version::One, has_key }]
                );
            }
        }
    }
}

#[test]
fn a_setting_refuses_protocol_1() {
    let mut pair = with_versions(KEY, ["protocol = 2", "protocol = 1"]);
    assert!(pair.capture(1000).iter().all(|sent| kind(&sent.frame) >= lgcc::HELLO));
    assert_eq!((pair.stats(NEAR).protocol, pair.events(NEAR)), (None, vec![LoopEvent::Refused]));
    assert!(pair.dropped(NEAR, DropReason::RefusedProtocol) > 30);
}

#[test]
fn a_peer_is_followed_up_and_down_within_a_second() {
    let mut pair = with_versions(KEY, ["", "protocol = 1"]);
    pair.run(500);
    for (seed, (setting, expected)) in (10..).zip([("", 2), ("protocol = 1", 1), ("", 2)]) {
        pair.ends[FAR] = router(FAR, &peered(FAR, &format!("{KEY}\n{setting}")), seed, pair.now());
        pair.run(800);
        pair.assert_full(200, 0.02);
        assert_eq!([NEAR, FAR].map(|end| pair.stats(end).protocol), [Some(expected); 2]);
    }
}

#[test]
fn nobody_on_the_path_can_force_two_new_routers_down() {
    // These are authentic, from before the upgrade.
    let old = with_versions(KEY, ["protocol = 1"; 2]).capture(200);
    let mut pair = Pair::new(KEY);
    pair.ends = [NEAR, FAR].map(|end| router(end, &peered(end, KEY), 10 + end as u64, pair.now()));
    let replays: Vec<_> = old.into_iter().filter(|sent| kind(&sent.frame) >= lgcc::HELLO).collect();
    // All of version 2 is lost. Each hello also arrives without its version, and old greetings come.
    pair.path = Box::new(move |end, frame| {
        assert!(kind(&frame) >= lgcc::HELLO, "a session has begun");
        let mut copies = Vec::new();
        if kind(&frame) == lgcc::HELLO {
            let mut stripped = frame.clone();
            rewrite(&mut stripped, MESSAGE + 6, [0, 0]);
            copies.push(stripped);
            copies.extend(
                replays.iter().filter(|sent| sent.end == end).map(|sent| sent.frame.clone()),
            );
        }
        copies.extend((version(&frame) == 1).then_some(frame));
        copies.into_iter().map(|frame| (ONE_WAY, frame)).collect()
    });
    pair.tick = Duration::from_millis(1);
    assert_eq!(pair.run(30_000), 0.0);

    pair.path = clean();
    assert!(pair.run(1000) > 0.0 && pair.stats(NEAR).encrypted);
}
