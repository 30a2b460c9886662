//! Two routers with a loop between them, on a path that loses, repeats and damages its messages.

use std::sync::LazyLock;

use super::{
    Input,
    harness::{Harness, fix_checksums},
};
use crate::{
    Config,
    base::units::Duration,
    dataplane::loops::Key,
    testing::{self, Datagram},
    wire::{
        View, ethernet,
        ip::Packet,
        lgcc::{self, Message},
        udp,
    },
};

const LAN: usize = 0;
const WAN: usize = 1;
const SECRET: &str = "sixteen or more characters";
const MAX_RATE_BPS: u64 = 80_000_000;

/// What can differ between loops: the keys of the port that carries them, and their own.
const KINDS: [(&str, &str); 7] = [
    ("", ""),
    ("rate = 'auto'", "weight = 'flows'\nsharing = 'virtual-queue'"),
    ("rate = '30mbit'", "weight = 'cost'\nsharing = 'equilibrium'\nlgcc.algorithm = 'primal-dual'"),
    ("", "key = 'sixteen or more characters'"),
    ("", "key = 'sixteen or more characters'\nprotocol = 1"),
    ("rate = 'auto'", "protocol = 1"),
    // A path that is long enough for parity.
    ("delay = '70ms'", "pipeline = 'fifo'"),
];

/// The config of router `own`, 1 or 2, whose hosts are in 198.19.`own`.0/24.
fn config(own: u8, (wan_keys, loop_keys): (&str, &str)) -> Config {
    let other = 3 - own;
    testing::config(&format!(
        "route = [{{ prefix = '198.19.{other}.0/24', loop = 'peer' }}]
        neighbor = [{{ address = '198.18.1.{other}', mac = '02:00:00:00:00:02' }},
                    {{ address = '198.19.{own}.2', mac = '02:00:00:00:01:01' }}]
        [[port]]\nname = 'lan'\ndevice = 'tap:lan'\naddresses = ['198.19.{own}.1/24']
        rate = '20mbit'\npipeline = 'fq-codel'
        [[port]]\nname = 'wan'\ndevice = 'tap:wan'\naddresses = ['198.18.1.{own}/24']\n{wan_keys}
        [[loop]]\nname = 'peer'\npeer = '198.18.1.{other}'\nmax_rate = '{MAX_RATE_BPS}bit'\n{loop_keys}"
    ))
}

/// Overwrites parts of the loop message in `frame`, and of the packet in that. Returns whether
/// it still has a valid checksum.
fn damage(frame: &mut [u8], input: &mut Input) -> bool {
    let Some(packet) = Packet::of_frame(frame) else { return false };
    let start = ethernet::HEADER_LEN + packet.header_len + udp::Header::LEN;
    let Some(message) = frame.get_mut(start..) else { return false };
    // Any kind of message can be made of any other.
    if let ([_, kind, ..], 0) = (&mut *message, input.below(4)) {
        *kind = *kind & lgcc::TAGGED | input.below(16) as u8;
    }
    input.damage(message);
    // The parsers behind a tag get their share too.
    if input.below(2) == 0 {
        retag(message);
    }
    fix_checksums(frame)
}

/// Gives a `message` that is tagged, and not encrypted, the right tag for what it now holds.
fn retag(message: &mut [u8]) {
    let (Some((_, rest)), Some(key)) = (Message::parse(message), Key::new(SECRET.as_bytes()))
    else {
        return;
    };
    let (is_tagged, header_len) = (message[1] & lgcc::TAGGED != 0, message.len() - rest.len());
    let (header, rest) = message.split_at_mut(header_len);
    if let Some((tag, body)) = rest.split_first_chunk_mut().filter(|_| is_tagged) {
        key.sign(header, body, tag);
    }
}

/// Loop messages of any content, at any time. Both ends must stay within their bounds.
pub fn loops(bytes: &[u8]) {
    run(&mut Input(bytes));
}

/// Returns how many packets crossed the loop.
pub(super) fn run(input: &mut Input) -> u64 {
    static CONFIGS: LazyLock<[[Config; 2]; KINDS.len()]> =
        LazyLock::new(|| KINDS.map(|kind| [1, 2].map(|own| config(own, kind))));
    let mut harnesses =
        CONFIGS[input.below(KINDS.len())].each_ref().map(|config| Harness::new(config, 1));
    let data = [("198.19.1.2", "198.19.2.2"), ("198.19.2.2", "198.19.1.2")]
        .map(|(from, to)| Datagram { len: 1400, ..Datagram::new(from, to) }.frame());
    let mut recorded = Vec::new();
    while !input.is_empty() {
        let (own, pause) = (input.below(2), input.pause());
        harnesses[own].receive(0, LAN, &data[own], input.below(8));
        for own in [own, 1 - own] {
            for (_, mut frame) in harnesses[own].run(pause).into_iter().filter(|sent| sent.0 == WAN)
            {
                let copies = match input.below(16) {
                    12 => 0,
                    13 => 2,
                    14 => {
                        std::mem::swap(&mut frame, &mut recorded);
                        1
                    }
                    15 => damage(&mut frame, input).into(),
                    _ => 1,
                };
                harnesses[1 - own].receive(0, WAN, &frame, copies);
            }
        }
    }
    let audit = |harness: &mut Harness| {
        harness.run(Duration::from_millis(1));
        let ends = &harness.audit().loops["peer"];
        let is_fraction = |number| (0.0..=1.0).contains(&number);
        assert!(ends.sender.rate_bps <= MAX_RATE_BPS, "{ends:?}");
        assert!(
            is_fraction(ends.sender.mark_fraction) && is_fraction(ends.receiver.share),
            "{ends:?}"
        );
        assert!((504..=1444).contains(&ends.mtu), "{ends:?}");
        ends.receiver.packets
    };
    harnesses.iter_mut().map(audit).sum()
}
