//! How `edge` shares a link among classes, hosts and flows that do not slow down.

use super::*;
use crate::{
    dataplane::queue::{Backlog, Pacer},
    wire::flow::Flow,
};

pub(super) const EDGE: &str = include_str!("../../../../pipelines/edge.toml");
const SECONDS: u64 = 4;

/// Sends a datagram at a steady rate.
#[derive(Clone, Copy)]
struct Source {
    datagram: Datagram,
    kbit: u64,
    /// When it starts and stops, in microseconds.
    span: [u64; 2],
}

const ALWAYS: [u64; 2] = [0, u64::MAX];

/// Host `n` is in a network that is not private.
fn host(n: u8) -> String {
    format!("198.18.0.{n}")
}

/// `count` flows that each want 1.5 Mbit/s, or a lone one that wants the whole of 10.
fn bulk(from: &str, to: &str, count: usize) -> Vec<Source> {
    let kbit = (11_000 / count as u64).max(1500);
    light(from, to, 1500, kbit).repeat(count)
}

fn light(from: &str, to: &str, len: usize, kbit: u64) -> Vec<Source> {
    vec![Source { datagram: Datagram { len, ..Datagram::new(from, to) }, kbit, span: ALWAYS }]
}

fn marked(dscp: u8, mut sources: Vec<Source>) -> Vec<Source> {
    sources.iter_mut().for_each(|source| source.datagram.dscp = dscp);
    sources
}

/// What a group of sources got, after the first second.
#[derive(Debug, Default)]
struct Outcome {
    /// The fraction of the link, and of its own packets.
    share: f64,
    delivered: f64,
    longest_wait_ms: f64,
    /// Its least flow's bytes over its largest's.
    evenness: f64,
}

/// Each source gets its index as its port.
fn run<const N: usize>(
    mut pipeline: Pipeline<HeapBuffer>,
    mbit: u64,
    groups: [Vec<Source>; N],
) -> [Outcome; N] {
    let (sources, mut pacer) = (groups.concat(), Pacer::new(Rate::from_bps(mbit * 1_000_000)));
    let mut rng = fastrand::Rng::with_seed(3);
    let mut due: Vec<_> = sources.iter().map(|it| it.span[0] + rng.u64(..10_000)).collect();
    let (mut bytes, mut waits) = (vec![0.0; sources.len()], vec![0; sources.len()]);
    pipeline.set_capacity(pacer.rate());
    for micros in (0..SECONDS * 1_000_000).step_by(50) {
        let now = Instant::START + Duration::from_micros(micros);
        for ((port, source), due) in (0..).zip(&sources).zip(&mut due).filter(|it| *it.1 <= micros)
        {
            pipeline.put(Datagram { port, number: micros as u32, ..source.datagram }, now);
            *due += source.datagram.len as u64 * 8000 / source.kbit;
            *due = if *due < source.span[1] { *due } else { u64::MAX };
        }
        pacer.advance(now);
        let (mut burst, mut budget) = (Burst::new(), pacer.budget());
        pipeline.dequeue(&mut burst, &mut budget, now);
        pacer.settle(budget);
        pacer.end_burst(Backlog::waiting_if(!pipeline.is_empty()));
        for frame in burst.iter().map(Buffer::frame).filter(|_| micros >= 1_000_000) {
            let (port, sent) = port_and_number(frame).unwrap();
            bytes[usize::from(port)] += frame.len() as f64;
            waits[usize::from(port)] = waits[usize::from(port)].max(micros - u64::from(sent));
        }
    }
    let mut end = 0;
    groups.map(|group| {
        let own = end..end + group.len();
        end = own.end;
        let bytes = || bytes[own.clone()].iter().copied();
        let kbit = bytes().sum::<f64>() / 125.0 / (SECONDS - 1) as f64;
        Outcome {
            share: kbit / 1000.0 / mbit as f64,
            delivered: kbit / group.iter().map(|source| source.kbit).sum::<u64>() as f64,
            longest_wait_ms: *waits[own.clone()].iter().max().unwrap() as f64 / 1e3,
            evenness: bytes().fold(f64::MAX, f64::min) / bytes().fold(0.0, f64::max),
        }
    })
}

/// Checks each group's share of 10 Mbit/s, and that its flows share that evenly.
#[track_caller]
fn assert_split<const N: usize>(
    pipeline: Pipeline<HeapBuffer>,
    groups: [Vec<Source>; N],
    shares: [f64; N],
) {
    let outcomes = run(pipeline, 10, groups);
    let holds = |(got, due): (&Outcome, f64)| (got.share - due).abs() < 0.02 && got.evenness > 0.8;
    assert!(outcomes.iter().zip(shares).all(holds), "{outcomes:#?}");
}

fn reversed(mut sources: Vec<Source>) -> Vec<Source> {
    for Source { datagram, .. } in &mut sources {
        std::mem::swap(&mut datagram.source, &mut datagram.destination);
    }
    sources
}

#[test]
fn two_hosts_get_half_each_whoever_their_peers_are_and_whichever_way_they_send() {
    let from_many = || (10..26).flat_map(|n| bulk(&host(n), &host(1), 8).pop()).collect::<Vec<_>>();
    for groups in [
        [bulk(&host(10), &host(1), 16), bulk(&host(10), &host(2), 1)],
        [bulk(&host(10), &host(1), 100), bulk(&host(11), &host(2), 3)],
        [from_many(), bulk(&host(30), &host(2), 1)],
        [from_many(), bulk(&host(10), &host(2), 2)],
        [bulk("2001:db8::a", "2001:db8::1", 16), bulk("2001:db8::a", "2001:db8::2", 1)],
    ] {
        assert_split(pipeline(EDGE), groups.clone().map(reversed), [0.5; 2]);
        assert_split(pipeline(EDGE), groups, [0.5; 2]);
    }
}

#[test]
fn a_host_gains_nothing_by_flows_that_come_and_go() {
    let mut many = bulk(&host(10), &host(1), 16 + 80);
    for (source, start) in many[16..].iter_mut().zip((0..).step_by(50_000)) {
        (source.span, source.kbit) = ([start, start + 20_000], 6000);
    }
    let [_, one] = run(pipeline(EDGE), 10, [many, bulk(&host(10), &host(2), 1)]);
    assert!(one.share > 0.47, "{one:?}");
}

#[test]
fn light_flows_cost_their_host_only_what_they_take() {
    let calls = (20..30).flat_map(|n| light(&host(n), &host(2), 200, 50));
    let calls = calls.chain(light(&host(10), &host(2), 200, 500)).collect();
    let groups = [bulk(&host(10), &host(1), 16), bulk(&host(10), &host(2), 1), calls];
    let [many, one, calls] = run(pipeline(EDGE), 10, groups);
    assert!((many.share - 0.5).abs() < 0.03 && one.share > 0.37, "{many:?} {one:?}");
    assert!(calls.delivered > 0.99 && calls.longest_wait_ms < 3.0, "{calls:?}");
}

#[test]
fn local_hosts_with_one_server_do_not_share_one_part() {
    let groups = |local: fn(u8) -> String| {
        [(10, 1, 8), (10, 2, 1), (11, 3, 2)].map(|(from, to, n)| bulk(&host(from), &local(to), n))
    };
    let with = |hosts| pipeline(&EDGE.replace("\"both\"", hosts));
    assert_split(pipeline(EDGE), groups(|n| format!("192.168.1.{n}")), [1.0 / 3.0; 3]);
    assert_split(with("'destination'"), groups(host), [1.0 / 3.0; 3]);
    assert_split(with("'source'"), groups(host), [4.0 / 9.0, 0.5 / 9.0, 0.5]);
    // With nothing to tell the sides apart, the server counts as a host.
    assert_split(pipeline(EDGE), groups(host), [0.25, 0.25, 0.5]);
}

#[test]
fn hosts_behind_a_known_nat_are_told_apart_in_both_directions() {
    let (table, groups) =
        (Arc::new(NatTable::default()), [16, 1].map(|n| bulk(&host(1), &host(9), n)));
    for port in 0..17 {
        let outside = Flow::of_frame(&groups[0][0].datagram.port(port).frame(), None);
        let host = [192, 168, 0, u8::from(port < 16)].into();
        table.insert(&Translation { outside, host });
        // These stand for the answers, which come from the ports that the sources get.
        let answer = Flow { source: outside.destination, destination: outside.source, ..outside };
        table.insert(&Translation { outside: answer.reversed(), host });
    }
    assert_split(pipeline(EDGE), groups.clone(), [16.0 / 17.0, 1.0 / 17.0]);
    for groups in [groups.clone().map(reversed), groups] {
        assert_split(pipeline(EDGE).behind_nat(Arc::clone(&table)), groups, [0.5; 2]);
    }
}

#[test]
fn an_urgent_game_waits_for_one_frame_at_most() {
    for (dscp, bulk_flows) in [(46, 40), (48, 200), (0, 10)] {
        let game = marked(dscp, light(&host(9), &host(1), 250, 256));
        let [_, game] = run(pipeline(EDGE), 5, [bulk(&host(9), &host(1), bulk_flows), game]);
        // A full frame takes 2.4 ms.
        assert!(game.delivered > 0.99 && game.longest_wait_ms < 2.5, "DSCP {dscp}: {game:?}");
    }
}

#[test]
fn a_mark_gets_a_bounded_share_unless_it_is_ignored() {
    let groups = |dscp, n| [marked(dscp, bulk(&host(9), &host(1), n)), bulk(&host(9), &host(2), 1)];
    assert_split(pipeline(EDGE), groups(46, 20), [0.25, 0.75]);
    assert_split(pipeline(EDGE), groups(8, 4), [1.0 / 16.0, 15.0 / 16.0]);
    assert_split(pipeline(EDGE), [marked(1, bulk(&host(9), &host(1), 1))], [1.0]);
    let ignoring = EDGE.replace("ignore_dscp = false", "ignore_dscp = true");
    assert_split(pipeline(&ignoring), groups(8, 4), [0.5; 2]);
}

#[test]
fn a_cleared_mark_still_chooses_the_class_and_leaves_ecn_alone() {
    for (from, to) in [("198.18.0.2", "198.18.1.2"), ("2001:db8::2", "2001:db8:1::2")] {
        let mut pipeline = pipeline(&EDGE.replace("clear_dscp = false", "clear_dscp = true"));
        let plain = Datagram { ecn: Ecn::Ect0, ..Datagram::new(from, to) };
        pipeline.put(Datagram { dscp: 46, ..plain }, Instant::START);
        assert_eq!(pipeline.next(Instant::START).unwrap().frame(), plain.frame());
        assert_eq!(pipeline.stats().classes[0].packets, 1);
    }
}

#[test]
fn the_target_grows_to_a_frame_and_a_half_on_a_slow_link() {
    // That is 71 ms at 256 kbit/s.
    for (kbit, wait_ms, drops) in [(256, 65, false), (256, 75, true), (4000, 6, true)] {
        let mut pipeline = pipeline(EDGE);
        pipeline.set_capacity(Rate::from_bps(kbit * 1000));
        for millis in 0..1000 {
            pipeline.put(datagram(1, 1000), at_millis(millis));
            if millis >= wait_ms {
                pipeline.next(at_millis(millis));
            }
        }
        assert_eq!(pipeline.drops().total() > 0, drops, "{wait_ms} ms at {kbit} kbit/s");
    }
}
