//! The number of each flow's last packet, so that the next can name it as its predecessor.

use crate::wire::{
    View,
    flow::{Flow, Hasher},
    ip, tcp,
};

/// The table has room for 16,384 flows. One that is pushed out loses its order for one packet.
const SETS: usize = 4096;
const WAYS: usize = 4;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The bits of the flow's hash that did not choose its set. It is never zero.
    tag: u32,
    number: u32,
}

pub(super) struct FlowOrder {
    hasher: Hasher,
    /// Each set has its most recent flow first.
    sets: Box<[[Entry; WAYS]]>,
}

impl FlowOrder {
    pub fn new(hasher: Hasher) -> Self {
        Self { hasher, sets: vec![[Entry::default(); WAYS]; SETS].into() }
    }

    /// Notes that `frame` is packet `number` of the loop in `slot`. Returns how many numbers back
    /// its predecessor is, or zero if it need not wait for any.
    pub fn follow(&mut self, frame: &[u8], slot: u16, number: u32) -> u16 {
        let hash = Flow::read(
            frame,
            None,
            #[inline(always)]
            |flow, transport| {
                needs_order(flow.protocol, transport.bytes).then(|| self.hasher.flow(flow))
            },
        );
        let Some(hash) = hash.map(|hash| self.hasher.mix(hash, slot.into())) else { return 0 };
        let (set, tag) = (&mut self.sets[hash as usize % SETS], (hash >> 32) as u32 | 1);
        // Each entry before the flow's own moves back by one.
        let (mut moving, mut distance) = (Entry { tag, number }, 0);
        for entry in set {
            moving = std::mem::replace(entry, moving);
            if moving.tag == tag {
                distance = number.wrapping_sub(moving.number);
                break;
            }
        }
        u16::try_from(distance).unwrap_or(0)
    }
}

/// ICMP messages stand alone. A TCP acknowledgment says all that those before it said, and holding
/// it back would stall the data that flow the other way.
fn needs_order(protocol: u8, transport: &[u8]) -> bool {
    match protocol {
        ip::ICMP | ip::ICMPV6 => false,
        ip::TCP => tcp::Header::split(transport).is_none_or(|(header, _)| {
            header.header_len() < transport.len() || header.has(tcp::SYN | tcp::FIN | tcp::RST)
        }),
        _ => true,
    }
}
