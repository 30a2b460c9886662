//! Within one circuit.

use super::*;

#[test]
fn hosts_share_a_circuit_equally_and_flows_their_hosts_part() {
    let files = Files::new("{}", "0,,100.64.0.0/29,2001:db8:7::/56,1,1,24,24");
    let in_v6 = Datagram::new("2001:db8:9::9", "2001:db8:7::1");
    let mut greedy = Greedy::new(&files.bridge(""), 1);
    (0..16).for_each(|port| greedy.add(download(1).port(port), 4));
    greedy.add(Datagram { len: 300, ..download(2) }, 40);
    (0..2).for_each(|port| {
        greedy.add(Datagram { len: 1000, to_mac: port_mac(WAN), port, ..in_v6 }, 8)
    });
    greedy.run(100);
    assert_near(&greedy.run(5000), &[&[0.5; 16][..], &[8.0, 4.0, 4.0]].concat(), 0.02);
}

/// Sends a `flood` each millisecond for five seconds, and a ping to circuit 0 each 100 ms.
/// Returns the longest delay of a ping, which must all arrive.
fn longest_ping(rig: &mut Rig, flood: impl Fn(u16) -> Vec<Datagram>) -> Duration {
    let mut delays = Vec::new();
    for millis in 0..5000 {
        let ping = Datagram { len: 100, number: millis, ..download(0).port(7) };
        let pings = (millis % 100 == 50).then_some(ping);
        for datagram in flood(millis as u16).into_iter().chain(pings) {
            rig.receive(0, WAN, &datagram.frame());
        }
        for (_, frame) in rig.run_until(at_millis(u64::from(millis) + 1)) {
            if let Some((7, sent @ ..5000)) = port_and_number(&frame) {
                delays.push(rig.now - at_millis(sent.into()));
            }
        }
    }
    assert_eq!(delays.len(), 50);
    delays.into_iter().max().unwrap()
}

#[test]
fn a_ping_passes_a_flood_in_its_own_circuit() {
    let mut rig = Rig::new(&Files::new("{}", &row(0, "", 1.0, 12.0)).bridge(""));
    assert!(longest_ping(&mut rig, |_| vec![download(0); 3]) <= Duration::from_millis(2));
    let (stats, drops) = (&rig.subscribers().circuits["0"].download, rig.drops("wan"));
    assert!(matches!(drops[..], [(DropReason::QueueFull, 1..), (DropReason::Aqm, 1..)]));
    assert_eq!(stats.dropped, drops[0].1 + drops[1].1);
    assert_near(&[stats.rate_bps as f64], &[12e6], 0.01);
    assert!(stats.delay_ms.unwrap() > 20.0 && stats.backlog_bytes <= 380_000, "{stats:?}");
}

#[test]
fn floods_on_other_circuits_take_neither_the_buffers_nor_the_turn_of_a_quiet_one() {
    let rows: String = (0..40).map(|circuit| row(circuit, "AP", 0.1, 100.0)).collect();
    let files = Files::new(&format!("{{{}}}", node("AP", 12.0, "")), &rows);
    let mut rig = Rig::new(&files.bridge("limit = 256"));
    let flood = |millis| (1..40).map(|circuit| download(circuit).port(millis + 8)).collect();
    // Its minimum lets it pass the others' excess, but not the 39 minimums that may be due too.
    assert!(longest_ping(&mut rig, flood) <= Duration::from_millis(41));
    assert!((150..=256).contains(&rig.stats().queued));
}

#[test]
fn codel_marks_what_can_take_a_mark() {
    let mut greedy = Greedy::new(&Files::new("{}", &row(0, "", 1.0, 10.0)).bridge(""), 1);
    greedy.add(download(0), 30);
    greedy.add(upload(0), 3);
    greedy.run(2500);
    let circuit = &greedy.rig.subscribers().circuits["0"];
    assert!(circuit.download.ce_marked > 50 && circuit.download.dropped == 0, "{circuit:?}");
    assert_eq!(circuit.upload.ce_marked, 0);
    // A frame takes 1.21 ms at 10 Mbit/s.
    assert_near(
        &[circuit.download, circuit.upload].map(|it| it.delay_ms.unwrap()),
        &[36.3, 3.63],
        0.01,
    );
}

#[test]
fn marked_traffic_gets_the_share_of_its_class_unless_marks_are_ignored() {
    let files = Files::new("{}", &row(0, "", 1.0, 21.0));
    for (keys, expected) in [("", [5.0, 15.0, 1.0]), ("ignore_dscp = true", [7.0; 3])] {
        let mut greedy = Greedy::new(&files.bridge(keys), 1);
        for dscp in [46, 0, 8] {
            greedy.add(Datagram { dscp, ..download(0).port(dscp.into()) }, 8);
        }
        assert_near(&greedy.run(3000), &expected, 0.01);
    }
}

#[test]
fn a_thin_stream_does_not_wait_for_a_round_of_bulk_flows() {
    let mut rig = Rig::new(&Files::new("{}", &row(0, "", 1.0, 12.0)).bridge(""));
    // A round of the 100 flows takes 100 ms, in which the stream has the ping and ten more packets.
    let flood = |millis: u16| {
        let bulk = (0..2).map(|it| download(0).port(100 + (2 * millis + it) % 100));
        let stream = Datagram { len: 100, number: u32::MAX, ..download(0).port(7) };
        bulk.chain((millis % 10 == 5).then_some(stream)).collect()
    };
    assert!(longest_ping(&mut rig, flood) <= Duration::from_millis(3));
}

#[test]
fn acks_that_fill_an_upload_are_thinned_and_the_newest_arrives() {
    let mut rig = Rig::new(&Files::new("{}", &row(0, "", 0.1, 0.1)).bridge(""));
    let ack = |number: u32| {
        let mut frame = Vec::new();
        upload(0)
            .headers()
            .tcp(1000, 80, 1, 500)
            .ack(1400 * number)
            .write(&mut frame, &[])
            .unwrap();
        frame
    };
    let mut sent = Vec::new();
    for number in 1..=1000 {
        rig.receive(0, LAN, &ack(number));
        sent.extend(rig.run_until(at_millis(number.into())));
    }
    // The upload carries 231 ACKs a second, and would take over three more for the rest.
    sent.extend(rig.run_until(at_millis(1050)));
    assert_eq!(sent.last().unwrap().1, ack(1000));
    assert_eq!(rig.drops("lan"), [(DropReason::RedundantAck, 1000 - sent.len() as u64)]);
}
