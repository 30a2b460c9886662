use super::{
    robustness::{handshake, reflect, with_loops},
    subscribers::Files,
    *,
};
use crate::{base::units::Duration, testing::Datagram, wire::ip::Ecn};

/// A buffer that is its own memory, so that making one allocates nothing.
pub(super) struct Inline {
    bytes: [u8; 1664],
    range: std::ops::Range<usize>,
}

impl Inline {
    pub fn new(frame: &[u8]) -> Self {
        let mut buffer = Self { bytes: [0; 1664], range: 128..128 + frame.len() };
        buffer.frame_mut().copy_from_slice(frame);
        buffer
    }
}

impl Buffer for Inline {
    fn frame(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
    fn frame_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.range.clone()]
    }
    fn prepend(&mut self, count: usize) -> bool {
        self.range.start -= count;
        true
    }
    fn strip(&mut self, count: usize) {
        self.range.start += count;
    }
    fn truncate(&mut self, len: usize) {
        self.range.end = self.range.start + len;
    }
}

/// Keeps the loop's messages, to play them back as the peer's.
struct Reflector(Vec<Inline>);

impl Io for Reflector {
    type Buffer = Inline;

    fn allocate(&mut self, len: usize) -> Option<Inline> {
        Some(Inline::new(&[0; 1536][..len]))
    }

    fn transmit(&mut self, _: usize, frames: &mut Vec<Inline>) {
        for mut frame in
            frames.drain(..).filter(|frame| frame.frame()[36..38] == 7467_u16.to_be_bytes())
        {
            reflect(frame.frame_mut());
            self.0.push(frame);
        }
    }
}

#[test]
fn no_packet_causes_an_allocation() {
    let [v4, v6] = ENDS.map(|(source, destination)| Datagram::new(source, destination));
    let mut frames: Vec<_> =
        (0..20).map(|port| Datagram { port, ecn: Ecn::Ect0, ..v4 }.frame()).collect();
    let others = [
        Datagram { ttl: 1, ..v4 },
        Datagram { ttl: 4, ..Datagram::new("198.18.0.2", "198.19.7.7") },
        Datagram::new("198.18.0.2", "198.18.1.99"),
        Datagram::new("198.18.0.3", "198.18.0.2"),
        v6,
    ];
    frames.extend(others.map(|datagram| datagram.frame()));

    frames.extend(handshake());

    let files = Files::new("{}", "0,,198.18.0.3,2001:db8::2,1,1,1,1\n1,,198.18.0.2,,1,1,100,100");
    // The fair pipelines are overloaded, so that they mark and drop.
    let shaped = |name, mbit| format!("pipeline = '{name}'\nrate = '{mbit}mbit'\ndelay = '1ms'");
    for wan_keys in [
        String::new(),
        "ingress.rate = '300mbit'".into(),
        shaped("fifo", 300),
        shaped("fq-codel", 100),
        shaped("edge", 100),
        shaped("dual-red", 100),
        files.table("limit = 4096\nunknown = '200mbit'"),
    ] {
        let config = testing::config(&with_loops(&wan_keys));
        let mut workers =
            Router::workers(&config, &Placement { workers: 2, ..Placement::detached(&config, 1) });
        let (mut reflector, mut burst) =
            (Reflector(Vec::with_capacity(4096)), Vec::with_capacity(4096));
        let mut now = Instant::START;

        let allocations = allocation_counter::measure(|| {
            for round in 0..40_000 {
                now = now + Duration::from_micros(100);
                let worker = &mut workers[round % 2];
                burst.append(&mut reflector.0);
                worker.receive(WAN, &mut burst, &mut reflector, now);
                burst.extend(frames.iter().map(|frame| Inline::new(frame)));
                worker.receive(LAN, &mut burst, &mut reflector, now);
                while worker.poll(&mut reflector, now) <= now {}
            }
        });

        assert_eq!(allocations.count_total, 0, "with {wan_keys:?}");
        let stats = workers[1].stats(now);
        assert!(stats.ports["wan"].tx_packets > 300_000, "{stats:?}");
        assert!(stats.loops["back"].receiver.packets > 1000, "{stats:?}");
    }
}
