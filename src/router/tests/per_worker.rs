//! A port with a pipeline on each worker, which share its rate.

use super::*;
use crate::{base::units::Duration, testing::Datagram};

const PER_WORKER: &str = "rate = '100mbit'\npipeline = 'fq-codel'\nper_worker = true";
const LEN: usize = 1250;
const TICK: Duration = Duration::from_micros(50);

/// What one worker is offered: so many flows, with a frame in every so many ticks of 200 Mbit/s.
/// It polls in every so many ticks.
#[derive(Clone, Copy)]
struct Load {
    flows: u16,
    frame_every: u32,
    poll_every: u32,
}

const FULL: Load = Load { flows: 10, frame_every: 1, poll_every: 1 };
const NONE: Load = Load { flows: 0, ..FULL };

/// Runs for a second, and returns the Mbit/s of each worker's flows in the second half of it.
fn rates<const N: usize>(rig: &mut Rig, loads: [Load; N]) -> [f64; N] {
    let mut mbit = [0.0; N];
    for tick in 0..20_000_u32 {
        rig.now = rig.now + TICK;
        for (worker, Load { flows, frame_every, poll_every }) in loads.into_iter().enumerate() {
            if flows > 0 && tick % frame_every == 0 {
                let port = 1000 * worker as u16 + (tick / frame_every) as u16 % flows;
                let datagram = Datagram { len: LEN, ..Datagram::new(ENDS[0].0, ENDS[0].1) };
                rig.receive(worker, LAN, &datagram.port(port).frame());
            }
            if tick % poll_every == 0 {
                rig.workers[worker].poll(&mut rig.devices, rig.now);
            }
            let frames = rig.devices.sent.drain(..).filter(|_| tick >= 10_000);
            mbit[worker] += frames.map(|(_, frame)| frame.len()).sum::<usize>() as f64 * 16e-6;
        }
    }
    mbit
}

#[test]
fn the_workers_keep_the_rate_together_and_share_it_by_their_flows() {
    let mut rig = Rig::with_workers(&two_ports(PER_WORKER), 3);
    for (loads, expected) in [
        ([FULL, FULL, NONE], [50.0, 50.0, 0.0]),
        ([NONE, FULL, NONE], [0.0, 100.0, 0.0]),
        ([FULL, Load { flows: 30, ..FULL }, FULL], [20.0, 60.0, 20.0]),
        ([FULL, Load { poll_every: 20, ..FULL }, NONE], [50.0, 50.0, 0.0]),
        ([Load { frame_every: 20, ..FULL }, FULL, NONE], [10.0, 90.0, 0.0]),
    ] {
        // The queues of the last load drain.
        rates(&mut rig, loads);
        let found = rates(&mut rig, loads);
        assert!((found.iter().sum::<f64>() - 100.0).abs() < 0.5, "{found:?}");
        let is_near = |(found, expected): (&f64, f64)| (found - expected).abs() < 7.0;
        assert!(found.iter().zip(expected).all(is_near), "{found:?} is not {expected:?}");
    }
    let port = &rig.stats().ports["wan"];
    let queue = port.queue.as_ref().unwrap();
    assert_eq!((port.rate_bps, queue.classes[0].packets), (Some(100_000_000), port.tx_packets));
    assert_eq!(queue.delay_histogram.counts.last(), Some(&port.tx_packets));
}

#[test]
fn a_reload_reaches_every_workers_pipeline() {
    let mut rig = Rig::with_workers(&two_ports(PER_WORKER), 2);
    rates(&mut rig, [FULL; 2]);
    rig.reload(&two_ports(&PER_WORKER.replace("100", "40").replace("fq-codel", "fifo"))).unwrap();
    let found = rates(&mut rig, [FULL; 2]);
    assert!((found[0] + found[1] - 40.0).abs() < 0.2 && found[0].min(found[1]) > 18.0, "{found:?}");
    let refusal = rig.reload(&two_ports("rate = '40mbit'")).unwrap_err();
    assert!(refusal.contains("`per_worker`"), "{refusal}");
}
