//! Cut-through against the queues: a burst that cuts through must give the same frames and counters
//! as its packets do if each is queued and dequeued alone.

use etherparse::TcpOptionElement::Timestamp;
use proptest::prelude::*;

use super::*;
use crate::{base::units::Duration, testing::Datagram, wire::ip::Ecn};

const PIPELINES: [&str; 8] =
    ["fifo", "fq-codel", "edge", "dual-red", "abc", "cltcp", "mcfc", "l4s"];
/// At the first rate only the first of a burst has credit, at the second a part, and at the last all.
const RATES: [&str; 3] = ["20mbit", "2gbit", "100gbit"];
const FLOWS: u16 = 12;
const DSCPS: [u8; 4] = [0, 0, 46, 8];

#[derive(Clone, Debug)]
enum Step {
    /// Packets of these flows and lengths. Those with even numbers are TCP.
    Burst(Vec<(u16, usize)>),
    /// Each TCP flow's receiver acknowledges all that was sent.
    Acks,
    Wait(Duration),
}

fn step() -> impl Strategy<Value = Step> {
    let packet = (0..FLOWS, prop_oneof![1..200_usize, Just(1400)]);
    let micros = prop::sample::select(vec![3, 30, 700, 9000, 40_000, 70_000]);
    prop_oneof![
        3 => prop::collection::vec(packet, 1..=64).prop_map(Step::Burst),
        1 => Just(Step::Acks),
        3 => micros.prop_map(|micros| Step::Wait(Duration::from_micros(micros))),
    ]
}

/// By flow, the next sequence number of its sender.
struct Hosts([u32; FLOWS as usize]);

impl Hosts {
    fn datagram(flow: u16, is_return: bool) -> Datagram {
        let (source, destination) = ENDS[usize::from(flow / 2 % 2)];
        let ecn = [Ecn::NotEct, Ecn::Ect0, Ecn::Ect1][usize::from(flow % 3)];
        match is_return {
            true => Datagram { to_mac: port_mac(WAN), ..Datagram::new(destination, source) },
            false => Datagram {
                ecn,
                dscp: DSCPS[usize::from(flow / 3)],
                ..Datagram::new(source, destination)
            },
        }
    }

    /// A TCP flow's first packet is its SYN.
    fn send(&mut self, flow: u16, len: usize, stamp: u32) -> Vec<u8> {
        let (datagram, sent) = (Self::datagram(flow, false), &mut self.0[usize::from(flow)]);
        if flow % 2 == 1 {
            return Datagram { len: 70 + len, ..datagram }.port(flow).frame();
        }
        let tcp = datagram.headers().tcp(flow, 80, *sent, u16::MAX);
        let (tcp, len) = if *sent == 0 { (tcp.syn(), 0) } else { (tcp.ack(1), len) };
        *sent += len.max(1) as u32;
        let mut frame = Vec::new();
        tcp.options(&[Timestamp(stamp, stamp)]).unwrap().write(&mut frame, &vec![0; len]).unwrap();
        frame
    }

    fn acknowledge(&self, flow: u16, stamp: u32) -> Option<Vec<u8>> {
        let sent = Some(self.0[usize::from(flow)]).filter(|&sent| sent > 0)?;
        let tcp = Self::datagram(flow, true).headers().tcp(80, flow, (sent > 1).into(), u16::MAX);
        let (tcp, mut frame) = (if sent == 1 { tcp.syn() } else { tcp }.ack(sent), Vec::new());
        tcp.options(&[Timestamp(stamp, stamp)]).unwrap().write(&mut frame, &[]).unwrap();
        Some(frame)
    }
}

/// Runs both routers through `steps`, and returns the counters of their second port.
fn compare(pipeline: &str, rate: &str, steps: &[Step]) -> Result<serde_json::Value, TestCaseError> {
    let config = two_ports(&format!("rate = '{rate}'\npipeline = '{pipeline}'"));
    let [mut cutting, mut queueing] = [(); 2].map(|()| Rig::new(&config));
    queueing.workers[0].ports[WAN as u16].egress().unwrap().may_cut_through = false;
    let mut hosts = Hosts(Default::default());
    // The connections are opened first, so that there is something to steer.
    let each = |len| Step::Burst((0..FLOWS).map(|flow| (flow, len)).collect());
    let pause = || Step::Wait(Duration::from_millis(20));
    let opening = [each(1), pause(), Step::Acks, pause(), each(1000), pause(), Step::Acks];
    for (stamp, step) in (0..).zip(opening.iter().chain(steps)) {
        let (mut end, mut sent) = (cutting.now, Vec::new());
        match step {
            Step::Burst(packets) => {
                let frames: Vec<_> =
                    packets.iter().map(|&(flow, len)| hosts.send(flow, len, stamp)).collect();
                cutting.receive_burst(LAN, &frames);
                frames.iter().for_each(|frame| sent.extend(queueing.exchange(LAN, frame)));
            }
            Step::Acks => {
                let acks: Vec<_> =
                    (0..FLOWS).filter_map(|flow| hosts.acknowledge(flow, stamp)).collect();
                [&mut cutting, &mut queueing]
                    .into_iter()
                    .for_each(|rig| rig.receive_burst(WAN, &acks));
            }
            &Step::Wait(time) => end = end + time,
        }
        sent.extend(queueing.run_until(end));
        prop_assert_eq!(cutting.run_until(end), sent);
        let [ours, theirs] = [&cutting, &queueing].map(|rig| {
            serde_json::json!([rig.stats(), rig.workers[0].flows_page(0..usize::MAX, rig.now).0])
        });
        prop_assert_eq!(ours, theirs);
    }
    Ok(serde_json::json!(cutting.stats().ports["wan"]))
}

proptest! {
    #![proptest_config(testing::seeded())]

    #[test]
    fn a_burst_that_cuts_through_fares_as_its_packets_would_one_by_one(
        pipeline in prop::sample::select(&PIPELINES[..]),
        rate in prop::sample::select(&RATES[..]),
        steps in prop::collection::vec(step(), 1..24),
    ) {
        compare(pipeline, rate, &steps)?;
    }

    /// The flows take each other's queues. Dual1 soon marks or drops most packets, which must
    /// count for their own flows.
    #[test]
    fn so_it_does_with_fewer_queues_than_flows(
        rate in prop::sample::select(&RATES[..]),
        steps in prop::collection::vec(step(), 1..24),
    ) {
        let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
        let pipeline = "version = 1\n[[class]]\nname = 'all'\nqueue_by = 'flow'\nflows = 8
            marker.dual1 = { gain = 1000.0, utilization = '0.001%' }";
        std::fs::write(&file, pipeline).unwrap();
        compare(file.path().to_str().unwrap(), rate, &steps)?;
    }
}

/// Guards the test above, which would also pass if nothing cut through, or was marked or steered.
#[test]
fn in_this_comparison_packets_cut_through_and_are_marked_and_steered() {
    let mut rig = Rig::new(&two_ports("rate = '100gbit'\npipeline = 'edge'"));
    rig.now = rig.now + Duration::from_millis(1);
    rig.receive_burst(LAN, &vec![Hosts::datagram(1, false).frame(); 64]);
    let queue = rig.stats().ports["wan"].queue.clone().unwrap();
    assert_eq!((queue.backlog_packets, queue.delay_histogram.counts[0]), (0, 64));

    let burst = Step::Burst((0..48).map(|at| (at % FLOWS, 1400)).collect());
    let steps = [burst, Step::Wait(Duration::from_millis(40)), Step::Acks];
    let steps: Vec<_> = steps.iter().cycle().take(30).cloned().collect();
    let edge = compare("edge", RATES[0], &steps).unwrap();
    assert!(edge["queue"]["steering"]["windows_lowered"].as_u64() > Some(10), "{edge}");
    let abc = compare("abc", RATES[0], &steps).unwrap();
    assert!(abc["ce_marked"].as_u64() > Some(10), "{abc}");
}
