//! The same senders, through subscribers' circuits.

use super::{
    super::subscribers::{Files, node},
    *,
};
use crate::base::stats::QueueStats;

/// Receivers with addresses of their own.
const RECEIVERS: [&str; 3] = ["198.19.0.9", "198.19.0.10", "198.19.0.11"];

fn to(receiver: usize) -> Case {
    Case { ends: (ENDS[0].0, RECEIVERS[receiver]), ..USUAL }
}

#[test]
fn a_download_and_an_upload_are_held_to_their_plans_and_timed_on_each_side() {
    for (address, mbit, rtts) in [(RECEIVERS[0], 30.0, [6.0, 40.0]), (ENDS[0].0, 10.0, [40.0, 6.0])]
    {
        let files = Files::new("{}", &format!("0,,{address},,1,1,30,10"));
        let rig = Rig::with_workers(&two_ports(&format!("delay = '6ms'\n{}", files.table(""))), 2);
        let mut link = Link::through(rig, Wrapping::NONE, &[USUAL]);
        link.run(1000);
        let delivered = link.run(1100)[0];
        let circuit = &link.rig.subscribers().circuits["0"];
        let data = if mbit == 30.0 { circuit.download } else { circuit.upload };
        assert!(delivered > 0.93 * mbit && delivered < mbit, "{delivered} Mbit/s");
        assert!(data.delay_ms.unwrap() < 4.0 && data.ce_marked == 0, "{circuit:?}");
        for (found, expected) in
            [circuit.subscriber_rtt_ms, circuit.internet_rtt_ms].into_iter().zip(rtts)
        {
            assert!((found.unwrap() - expected).abs() < 0.5, "{circuit:?}");
        }
    }
}

#[test]
fn windows_follow_the_share_of_a_full_node_and_of_a_host() {
    let rows = format!(
        "0,AP,{} {},,1,1,200,200\n1,AP,{},,1,1,200,200",
        RECEIVERS[0], RECEIVERS[1], RECEIVERS[2]
    );
    let files = Files::new(&format!("{{{}}}", node("AP", 48.0, "")), &rows);
    let rig = Rig::with_workers(&two_ports(&files.table("")), 2);
    let mut link = Link::through(rig, Wrapping::NONE, &[0, 0, 0, 1, 2].map(to));
    link.run(1000);
    let (marked_at_start, delivered) = (link.rig.subscribers().download.ce_marked, link.run(1100));
    // Of each frame, 95.5% are data. A flow with a short queue sometimes misses its turn.
    assert!(delivered[..4].iter().sum::<f64>() > 0.94 * 24.0 && delivered[4] > 0.93 * 24.0);
    for (delivered, due) in delivered.iter().zip([4.0, 4.0, 4.0, 12.0, 24.0]) {
        assert!((delivered / due / 0.955 - 1.0).abs() < 0.1, "{delivered} of {due} Mbit/s");
    }
    for circuit in link.rig.subscribers().circuits.values() {
        assert!(circuit.download.delay_ms.unwrap() < 7.0, "{circuit:?}");
    }
    assert_eq!(link.rig.subscribers().download.ce_marked, marked_at_start);
}

/// Three subscribers with these `addresses`, behind a sector that is said to carry 120 Mbit/s. Its
/// radio is a drop-tail queue that `ports` gives one of the ports, ahead of the table with `keys`.
fn sector(ports: &str, keys: &str, addresses: [&str; 3], cases: [Case; 3]) -> Link {
    let rows = addresses.map(|address| format!("{address},AP,{address},,1,1,200,200\n"));
    let files = Files::new(&format!("{{{}}}", node("AP", 120.0, "")), &rows.concat());
    let rig = Rig::with_workers(&format!("{ports}\n{}", files.table(keys)), 2);
    Link { delays_acks: true, ..Link::through(rig, Wrapping::NONE, &cases) }
}

fn mean_wait(before: &QueueStats, after: &QueueStats) -> f64 {
    let [before, after] = [before, after].map(|queue| &queue.delay_histogram);
    (after.sum_ms - before.sum_ms)
        / (after.counts.last().unwrap() - before.counts.last().unwrap()) as f64
}

#[test]
fn an_auto_node_follows_a_sectors_download_and_keeps_its_queue_short() {
    let mean_waits = ["", "auto = ['AP']"].map(|keys| {
        let mut link = sector(
            &two_ports("rate = '60mbit'\ndelay = '8ms'"),
            keys,
            RECEIVERS,
            [0, 1, 2].map(|it| Case { buffer: 400_000, ..to(it) }),
        );
        [60, 25, 80].map(|mbit| {
            link.set_rate(mbit);
            link.run(1500);
            let (before, delivered) = (link.queue(), link.run(3000));
            let (wait, mbit) = (mean_wait(&before, &link.queue()), mbit as f64);
            println!("{keys}: {delivered:.1?} of {mbit} Mbit/s, {wait:.1} ms in the sector");
            assert!(keys.is_empty() || delivered.iter().all(|&own| own > 0.85 * mbit / 3.0));
            wait
        })
    });
    assert!(mean_waits[0].iter().all(|&wait| wait > 30.0), "{mean_waits:?}");
    assert!(mean_waits[1].iter().all(|&wait| wait < 10.0), "{mean_waits:?}");
}

#[test]
fn an_auto_node_follows_a_sectors_upload() {
    let senders = ["198.18.0.2", "198.18.0.3", "198.18.0.4"];
    let radio = "name = 'lan'\ningress = { rate = '30mbit', pipeline = 'fifo' }";
    let ports = bridged("delay = '10ms'").replace("name = 'lan'", radio);
    let cases =
        senders.map(|sender| Case { ends: (sender, RECEIVERS[0]), buffer: 400_000, ..USUAL });
    let [fixed, auto] = ["", "auto = ['AP']"].map(|keys| {
        let mut link = sector(&ports, keys, senders, cases);
        let queue = |link: &Link| link.rig.stats().ports["lan"].ingress_queue.clone().unwrap();
        link.run(3000);
        let (before, delivered) = (queue(&link), link.run(3000));
        let wait = mean_wait(&before, &queue(&link));
        println!("{keys}: {delivered:.1?} of 30 Mbit/s, {wait:.1} ms in the sector");
        assert!(keys.is_empty() || delivered.iter().all(|&own| own > 8.5));
        wait
    });
    assert!(fixed > 30.0 && auto < 10.0, "{fixed} and {auto} ms");
}
