//! New files for a router that has packets queued.

use super::*;
use crate::dataplane::subscribers::Direction;

#[test]
fn a_reload_loses_no_packet_and_leaves_unchanged_circuits_alone() {
    let network = |name| format!("{{{},{}}}", node(name, 50.0, ""), node("B", 50.0, ""));
    let old = [
        row(0, "A", 1.0, 4.0),
        row(1, "A", 1.0, 4.0),
        row(2, "A", 1.0, 4.0),
        row(3, "B", 1.0, 4.0),
    ];
    // Circuit 0 goes with its node, 1 moves, 2 moves and gets faster, and 4 is new.
    let new = [row(4, "C", 1.0, 4.0), old[3].clone(), row(2, "C", 1.0, 8.0), row(1, "B", 1.0, 4.0)];
    let (old, new) =
        (Files::new(&network("A"), &old.concat()), Files::new(&network("C"), &new.concat()));
    let run = |reloads: bool| {
        let mut rig = Rig::with_workers(&old.bridge(""), 2);
        for (number, circuit) in (0..30).flat_map(|number| (0..4).map(move |it| (number, it))) {
            rig.receive(
                0,
                WAN,
                &Datagram { number, ..download(circuit).port(circuit as u16) }.frame(),
            );
        }
        let mut log = HashMap::<_, Vec<_>>::new();
        for millis in 1..200 {
            if reloads && millis == 20 {
                let lines = rig.reload(&new.bridge("")).unwrap();
                assert_eq!(lines[0], "nodes: 1 added, 0 changed, 1 removed");
                assert_eq!(lines[1], "circuits: 1 added, 2 changed, 1 removed");
            }
            for (_, frame) in rig.run_until(at_millis(millis)) {
                let (circuit, number) = port_and_number(&frame).unwrap();
                log.entry(circuit).or_default().push((number, millis));
            }
        }
        (log, rig.subscribers().circuits)
    };
    let ((before, _), (after, circuits)) = (run(false), run(true));
    assert!((0..4).all(|circuit| after[&circuit].iter().map(|it| it.0).eq(0..30)), "{after:?}");
    assert_eq!(after[&3], before[&3]);
    assert!(after[&2][29].1 < 60 && before[&2][29].1 > 80);
    let packets: Vec<_> = circuits.iter().map(|(id, it)| (&**id, it.download.packets)).collect();
    assert_eq!(packets, [("1", 30), ("2", 30), ("3", 30), ("4", 0)]);
}

#[test]
fn a_slot_that_is_used_again_starts_with_no_counts() {
    let files = |circuit| Files::new("{}", &row(circuit, "", 1.0, 4.0));
    let mut rig = Rig::new(&files(0).bridge(""));
    for circuit in 1..5 {
        only(LAN, rig.exchange(WAN, &download(circuit - 1).frame()));
        rig.run_until(rig.now + Duration::from_millis(50));
        rig.reload(&files(circuit).bridge("")).unwrap();
        assert_eq!(rig.subscribers().circuits[&circuit.to_string()].download.packets, 0);
    }
    assert_eq!(rig.subscribers().download.packets, 4);
}

#[test]
fn a_rate_that_was_set_live_lasts_until_the_file_changes_it() {
    let files =
        |mbit| Files::new(&format!("{{{}}}", node("AP", mbit, "")), &row(0, "AP", 1.0, 99.0));
    let mut greedy = Greedy::new(&files(50.0).bridge(""), 1);
    greedy.add(download(0), 4);
    greedy.rig.workers[0].set_node_rate(
        0,
        Direction::Download,
        Rate::from_bps(20_000_000),
        Instant::START,
    );
    for (in_file, expected) in [(50.0, 20.0), (60.0, 60.0)] {
        greedy.rig.reload(&files(in_file).bridge("")).unwrap();
        assert_near(&greedy.run(1000), &[expected], 0.01);
    }
}

#[test]
fn a_circuit_that_moves_below_an_auto_node_of_another_worker_loses_no_packet() {
    let network = format!("{{{},{}}}", node("A", 50.0, ""), node("B", 50.0, ""));
    let files = |parent| Files::new(&network, &(row(0, "A", 1.0, 4.0) + &row(1, parent, 1.0, 4.0)));
    let mut rig = Rig::with_workers(&files("B").bridge("auto = ['A', 'B']"), 2);
    (0..10).for_each(|_| rig.receive(1, WAN, &download(1).frame()));
    rig.reload(&files("A").bridge("auto = ['A', 'B']")).unwrap();
    (0..10).for_each(|_| rig.receive(1, WAN, &download(1).frame()));
    assert_eq!(rig.run_until(at_millis(100)).len(), 20);
    assert_eq!(rig.subscribers().nodes["A"].download.bytes, 10 * 1514);
    assert!(rig.reload(&files("A").bridge("auto = ['A']")).unwrap_err().contains("`auto`"));
}

#[test]
fn only_a_restart_adds_subscribers_or_resizes_their_tables() {
    let files = Files::new("{}", "");
    for old in [bridged(""), files.bridge("limit = 1000")] {
        let error = Rig::new(&old).reload(&files.bridge("")).unwrap_err();
        assert!(
            error.contains("a restart is needed") && error.contains("[subscribers]"),
            "{error}"
        );
    }
}
