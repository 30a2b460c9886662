//! Encryption, its handshake and repairs, none of which may make a worker allocate.

use std::{collections::VecDeque, thread};

use super::{super::allocation::Inline, *};

/// A long path that loses every twentieth frame.
struct Wire {
    now: Instant,
    frames: u32,
    on_the_way: VecDeque<(Instant, Inline)>,
}

impl Io for Wire {
    type Buffer = Inline;

    fn allocate(&mut self, len: usize) -> Option<Inline> {
        Some(Inline::new(&[0; 1536][..len]))
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<Inline>) {
        for frame in frames.drain(..).filter(|_| port == WAN) {
            self.frames += 1;
            if !self.frames.is_multiple_of(20) {
                self.on_the_way.push_back((self.now + Duration::from_millis(80), frame));
            }
        }
    }
}

#[test]
fn a_lossy_loop_with_a_key_causes_no_allocation() {
    let mut routers = [NEAR, FAR].map(|end| {
        let mut router = Router::new(&testing::config(&config(end, &peered(end, KEY))), end as u64);
        let server = router.detach_key_exchange().unwrap();
        thread::spawn(|| server.run());
        router
    });
    let mut wires = [NEAR, FAR].map(|_| Wire {
        now: Instant::START,
        frames: 0,
        on_the_way: VecDeque::with_capacity(4096),
    });
    let (datagram, mut burst) =
        (Datagram { len: 1000, ..outbound() }.frame(), Vec::with_capacity(1));

    let allocations = allocation_counter::measure(|| {
        for now in (0..130_000).map(testing::at_millis) {
            burst.push(Inline::new(&datagram));
            routers[NEAR].receive(LAN, &mut burst, &mut wires[NEAR], now);
            for end in [NEAR, FAR] {
                wires[end].now = now;
                while wires[1 - end].on_the_way.front().is_some_and(|(at, _)| *at <= now) {
                    burst.extend(wires[1 - end].on_the_way.pop_front().map(|(_, frame)| frame));
                    routers[end].receive(WAN, &mut burst, &mut wires[end], now);
                }
                // The virtual clock waits for the thread of the key exchange.
                while routers[end].poll(&mut wires[end], now) <= now
                    || !routers[end].stages.loops.resources.key_exchange.is_idle()
                {
                    thread::yield_now();
                }
            }
        }
    });

    assert_eq!(allocations.count_total, 0);
    let [near, far] = routers.map(|router| router.stats(wires[NEAR].now).loops["peer"].clone());
    assert!(near.sender.rekeys == 1 && near.sender.retransmissions > 0, "{near:?}");
    assert!(far.receiver.repair.by_parity > 1000, "{far:?}");
}
