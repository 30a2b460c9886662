//! Classification, fair shares, overflow and marking, through whole pipelines.

mod edge;
mod schemes;
mod thinning;

use super::*;
use crate::{
    base::io::{Burst, HeapBuffer},
    dataplane::queue::Budget,
    testing::{Datagram, at_millis, port_and_number},
    wire::ip::Ecn,
};

const DUAL_RED: &str = include_str!("../../../pipelines/dual-red.toml");
const FQ_CODEL: &str = include_str!("../../../pipelines/fq-codel.toml");
const FIFO: &str = include_str!("../../../pipelines/fifo.toml");

fn pipeline_for(text: &str, receivers: Vec<(&str, u32)>) -> Pipeline<HeapBuffer> {
    let loops = receivers.into_iter().map(|(name, weight)| IncomingLoop { name, weight });
    let (receivers, rng) = (Receivers(loops.collect()), fastrand::Rng::with_seed(1));
    Pipeline::new(
        &toml::from_str(text).unwrap(),
        &receivers,
        LoopBacklogs::for_workers(&receivers, 1).remove(0),
        rng,
    )
}

fn pipeline(text: &str) -> Pipeline<HeapBuffer> {
    pipeline_for(text, Vec::new())
}

fn datagram(port: u16, len: usize) -> Datagram {
    Datagram { port, len, ..Datagram::new("198.18.0.2", "198.18.1.2") }
}

impl Pipeline<HeapBuffer> {
    fn put_from(&mut self, origin: Origin, datagram: Datagram, now: Instant) {
        self.put_frame(origin, &datagram.frame(), now);
    }

    fn put_frame(&mut self, origin: Origin, frame: &[u8], now: Instant) {
        self.enqueue(&mut Burst::from_iter([frame.into()]), origin, now, |_| ());
    }

    fn next(&mut self, now: Instant) -> Option<HeapBuffer> {
        let mut burst = Burst::new();
        self.dequeue(&mut burst, &mut Budget::new(0), now);
        burst.pop()
    }

    fn put(&mut self, datagram: Datagram, now: Instant) {
        self.put_from(Origin::NO_LOOP, datagram, now);
    }

    /// The source port, number and length of the next packet.
    fn take(&mut self, now: Instant) -> (u16, u32, usize) {
        let buffer = self.next(now).unwrap();
        let (port, number) = port_and_number(buffer.frame()).unwrap();
        (port, number, buffer.frame().len())
    }
}

fn is_ce(buffer: &HeapBuffer) -> bool {
    match etherparse::SlicedPacket::from_ethernet(buffer.frame()).unwrap().net.unwrap() {
        etherparse::NetSlice::Ipv4(ip) => ip.header().ecn().value() == 3,
        etherparse::NetSlice::Ipv6(ip) => ip.header().traffic_class() & 3 == 3,
        etherparse::NetSlice::Arp(_) => false,
    }
}

#[test]
fn dual_red_marks_backlog_over_max_th_of_the_packets() {
    let v6 = Datagram { len: 750, ecn: Ecn::Ect1, ..Datagram::new("2001:db8::2", "2001:db8:1::2") };
    for packet in [Datagram { ecn: Ecn::Ect0, ..datagram(1, 750) }, v6] {
        // Each packet of backlog is 1% of max_th.
        for (backlog, expected) in
            [(0, 0.0), (10, 0.1), (25, 0.25), (50, 0.5), (90, 0.9), (150, 1.0)]
        {
            let mut pipeline = pipeline(DUAL_RED);
            (0..backlog).for_each(|_| pipeline.put(packet, Instant::START));
            let marked = (0..50_000).filter(|_| {
                pipeline.put(packet, Instant::START);
                is_ce(&pipeline.next(Instant::START).unwrap())
            });
            let fraction = marked.count() as f64 / 50_000.0;
            println!("backlog {backlog}%: {:.2}% marked", 100.0 * fraction);
            assert!((fraction - expected).abs() < 0.01, "{fraction} marked at {expected}");
        }
    }
}

/// Keeps flows 0, 1 and 2 backlogged with packets of very different sizes, and checks their
/// shares of the bytes. `origin` says where a flow's packets come from.
fn assert_shares(mut pipeline: Pipeline<HeapBuffer>, origin: fn(u16) -> Origin, weights: [u32; 3]) {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut put = |pipeline: &mut Pipeline<_>, flow: u16| {
        let len = rng.usize([1200..1515, 64..1515, 64..200][usize::from(flow)].clone());
        pipeline.put_from(origin(flow), datagram(flow, len), Instant::START);
    };
    (0..30).for_each(|packet| put(&mut pipeline, packet % 3));
    let mut bytes = [0.0; 3];
    for _ in 0..50_000 {
        let (flow, _, len) = pipeline.take(Instant::START);
        bytes[usize::from(flow)] += len as f64;
        put(&mut pipeline, flow);
    }
    let per_weight = bytes.iter().sum::<f64>() / f64::from(weights.iter().sum::<u32>());
    for (bytes, weight) in bytes.into_iter().zip(weights) {
        let error = bytes / f64::from(weight) / per_weight - 1.0;
        println!("weight {weight}: off by {:.4}%", 100.0 * error);
        assert!(error.abs() < 0.001, "weight {weight} of {weights:?} is off by {error}");
    }
}

fn weighted_classes([a, b, c]: [u32; 3]) -> Pipeline<HeapBuffer> {
    pipeline(&format!(
        "class = [{{ name = 'a', weight = {a}, match.port = [0] }},
                  {{ name = 'b', weight = {b}, match.port = [1] }},
                  {{ name = 'c', weight = {c} }}]"
    ))
}

#[test]
fn classes_share_bytes_by_weight_whatever_their_packet_sizes() {
    for weights in [[1, 2, 4], [4, 2, 1], [171, 170, 100]] {
        assert_shares(weighted_classes(weights), |_| Origin::NO_LOOP, weights);
    }
}

#[test]
fn receivers_share_bytes_by_weight() {
    let pipeline = pipeline_for(FQ_CODEL, vec![("a", 1), ("b", 2), ("c", 4)]);
    assert_shares(pipeline, Origin::of_loop, [1, 2, 4]);
}

#[test]
fn flows_share_bytes_equally() {
    assert_shares(pipeline(FQ_CODEL), |_| Origin::NO_LOOP, [1, 1, 1]);
}

#[test]
fn a_class_that_returns_from_idle_has_saved_no_credit() {
    let mut pipeline = weighted_classes([171, 171, 1]);
    (0..900).for_each(|_| pipeline.put(datagram(0, 1000), Instant::START));
    (0..500).for_each(|_| _ = pipeline.take(Instant::START));
    (0..100).for_each(|_| pipeline.put(datagram(1, 1000), Instant::START));
    let order: Vec<_> = (0..6).map(|_| pipeline.take(Instant::START).0).collect();
    assert_eq!(order, [1, 0, 1, 0, 1, 0]);
}

#[test]
fn a_sparse_flow_overtakes_bulk_flows() {
    let mut pipeline = pipeline(FQ_CODEL);
    (0..400).for_each(|packet| pipeline.put(datagram(packet % 4, 1514), Instant::START));
    (0..8).for_each(|_| _ = pipeline.take(Instant::START));
    pipeline.put(datagram(77, 100), Instant::START);
    assert_eq!(pipeline.take(Instant::START).0, 77);
}

#[test]
fn a_full_fifo_drops_the_newest_and_full_flow_queues_the_longest() {
    let (mut fifo, mut fair) = (pipeline(FIFO), pipeline(FQ_CODEL));
    for pipeline in [&mut fifo, &mut fair] {
        (0..5000).for_each(|number| {
            pipeline.put(Datagram { number, ..datagram(1, 100) }, Instant::START)
        });
        pipeline.put(datagram(2, 100), Instant::START);
    }
    let drain = |mut pipeline: Pipeline<_>| -> Vec<_> {
        assert_eq!(pipeline.drops().total() as usize + pipeline.packets(), 5001);
        (0..pipeline.packets()).map(|_| pipeline.take(Instant::START)).collect()
    };
    assert_eq!(drain(fifo), (0..1000).map(|number| (1, number, 100)).collect::<Vec<_>>());
    let survivors = drain(fair);
    assert_eq!((survivors.len(), survivors[0].1), (4096, 905));
    assert!(survivors.contains(&(2, 0, 100)));
}

#[test]
fn more_flows_than_queues_all_get_through_in_order() {
    let mut pipeline = pipeline("[[class]]\nname = 'a'\nqueue_by = 'flow'\nflows = 8");
    for number in 0..900 {
        pipeline.put(Datagram { number, ..datagram(number as u16 % 100, 100) }, Instant::START);
    }
    let mut next: Vec<u32> = (0..100).collect();
    for _ in 0..900 {
        let (port, number, _) = pipeline.take(Instant::START);
        assert_eq!(number, next[usize::from(port)]);
        next[usize::from(port)] += 100;
    }
    assert!(pipeline.is_empty());
}

/// The times at which CoDel acts on a standing queue that is served once a millisecond.
fn codel_signals(ecn: Ecn) -> (Vec<u64>, Pipeline<HeapBuffer>) {
    let mut pipeline = pipeline(FQ_CODEL);
    (0..1000).for_each(|number| {
        pipeline.put(Datagram { number, ecn, ..datagram(1, 1000) }, Instant::START)
    });
    let mut expected = 0;
    let times = (0..450).filter(|&millis| {
        let buffer = pipeline.next(at_millis(millis)).unwrap();
        let (_, number) = port_and_number(buffer.frame()).unwrap();
        std::mem::replace(&mut expected, number + 1) != number || is_ce(&buffer)
    });
    (times.collect(), pipeline)
}

#[test]
fn codel_picks_the_packets_that_rfc_8289_does() {
    // Above the target at 5 ms, for an interval at 105 ms, and then every 100 ms / sqrt(count).
    let expected = [105, 205, 276, 334, 384, 429];
    for (ecn, drops, marks) in [(Ecn::NotEct, 6, 0), (Ecn::Ect0, 0, 6), (Ecn::Ect1, 0, 6)] {
        let (times, pipeline) = codel_signals(ecn);
        assert_eq!(times, expected);
        assert_eq!((pipeline.drops().total(), pipeline.stats().ce_marked()), (drops, marks));
    }
}

#[test]
fn a_packet_joins_the_first_class_whose_keys_all_match() {
    let text = "class = [
        { name = 'voice', match = { dscp = [46], protocol = ['udp'], port = ['5000-5100'] } },
        { name = 'lab', match = { source = ['2001:db8::/32'], destination = ['2001:db8:1::/48'] } },
        { name = 'loop_name', match = { loop = ['far'] } },
        { name = 'tcp', match = { protocol = [6] } },
        { name = 'rest' },
    ]";
    for (packet, origin, expected) in [
        (Datagram { dscp: 46, ..datagram(5100, 100) }, Origin::of_loop(1), "voice"),
        (Datagram { dscp: 46, ..datagram(5101, 100) }, Origin::NO_LOOP, "rest"),
        (datagram(5100, 100), Origin::of_loop(0), "rest"),
        (datagram(5100, 100), Origin::of_loop(1), "loop_name"),
        (Datagram::new("2001:db8::2", "2001:db8:1::2"), Origin::NO_LOOP, "lab"),
        (Datagram::new("2001:db8::2", "2001:db8:2::2"), Origin::NO_LOOP, "rest"),
    ] {
        let mut pipeline = pipeline_for(text, vec![("near", 1), ("far", 1)]);
        pipeline.put_from(origin, packet, Instant::START);
        let class = pipeline.stats().classes.into_iter().find(|class| class.backlog_packets == 1);
        assert_eq!(class.unwrap().name, expected);
    }
}
