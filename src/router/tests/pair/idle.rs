//! A loop that carries nothing, and one whose peer is gone.

use super::*;

const HOUR_MILLIS: u64 = 3_600_000;
const HOURS_IN_A_MONTH: usize = 31 * 24;

/// The far router dials in to the near one.
fn idle_pair(path: Path) -> Pair {
    let mut pair = Pair::of([format!("local = '198.18.1.1'\n{KEY}"), peered(FAR, KEY)], path);
    pair.run(1000);
    (pair.is_loaded, pair.tick) = (false, Duration::from_millis(10));
    pair.run(300_000);
    pair
}

fn megabytes_in_a_month(hour: &[Sent]) -> usize {
    hour.iter().map(|sent| sent.frame.len()).sum::<usize>() * HOURS_IN_A_MONTH / 1_000_000
}

#[test]
fn an_idle_loop_sends_under_50_megabytes_a_month_and_keeps_a_nat_open() {
    let mut pair = idle_pair(clean());
    let hour = pair.capture(HOUR_MILLIS);
    let from_inside: Vec<_> = hour.iter().filter(|sent| sent.end == FAR).collect();
    let longest_silence = from_inside.windows(2).map(|two| two[1].at - two[0].at).max().unwrap();
    println!("{} MB a month, silent for {longest_silence}", megabytes_in_a_month(&hour));
    assert!(megabytes_in_a_month(&hour) < 50 && longest_silence < Duration::from_secs(30));
    assert!([NEAR, FAR].iter().all(|&end| pair.stats(end).sender.up));

    pair.ends[NEAR].receive(0, LAN, &outbound().port(1).frame());
    pair.run(30);
    assert_eq!(pair.to_hosts.len(), 1);
}

#[test]
fn lost_keepalives_do_not_make_it_loud() {
    let megabytes = megabytes_in_a_month(&idle_pair(lossy(ONE_WAY, 0.02, 1)).capture(HOUR_MILLIS));
    assert!(megabytes < 50, "{megabytes} MB");
}

#[test]
fn a_learned_peer_that_has_gone_is_forgotten_and_may_come_back() {
    let mut pair = idle_pair(clean());
    pair.path = dropping(ONE_WAY, |_, _| true);
    pair.run(150_000);
    assert!(pair.stats(NEAR).peer.is_some());
    pair.run(31_000);
    assert_eq!((pair.stats(NEAR).peer, pair.stats(NEAR).protocol), (None, None));
    assert_eq!(pair.events(NEAR).last(), Some(&LoopEvent::PeerExpired));

    pair.run(HOUR_MILLIS / 3);
    let hour = pair.capture(HOUR_MILLIS);
    assert!(hour.iter().all(|sent| sent.end == FAR) && megabytes_in_a_month(&hour) < 50);

    // A packet makes the far router call again soon.
    pair.path = clean();
    pair.ends[FAR].receive(0, LAN, &Datagram::new("198.18.2.2", "198.18.0.2").port(1).frame());
    pair.run(1000);
    assert_eq!((pair.to_hosts.len(), pair.stats(NEAR).sender.up), (1, true));
}

#[test]
fn an_idle_end_notices_its_peers_restart_within_a_second() {
    let mut pair = idle_pair(clean());
    pair.ends[FAR] = router(FAR, &peered(FAR, KEY), 10, pair.now());
    pair.run(900);
    pair.ends[NEAR].receive(0, LAN, &outbound().port(1).frame());
    pair.run(30);
    assert_eq!(pair.to_hosts.len(), 1);
}
