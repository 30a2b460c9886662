//! The fast path against the general one: the same bursts must give the same frames and counters.

use proptest::prelude::*;

use super::{neighbors::arp, robustness::reflect, *};
use crate::{
    base::units::Duration,
    testing::Datagram,
    wire::{View, ip::Ecn, ipv4},
};

/// Every kind of next hop: gateways on a plain port, on a shaped one and on a VLAN, equal paths,
/// hosts on the link, a loop, and routes that drop.
fn config(wan_keys: &str) -> String {
    format!(
        "route = [{{ prefix = '198.19.0.0/24', via = '198.18.1.2' }},
                  {{ prefix = '198.19.1.0/24', via = ['198.18.1.2', '198.18.3.2'] }},
                  {{ prefix = '198.19.2.0/24', type = 'prohibit' }},
                  {{ prefix = '198.19.7.0/24', loop = 'out' }},
                  {{ prefix = '2001:db8:9::/48', via = '2001:db8:1::2' }}]
        neighbor = [{{ address = '198.18.0.2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.0.3', mac = '02:00:00:00:01:03' }},
                    {{ address = '2001:db8::2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.1.2', mac = '02:00:00:00:02:02' }},
                    {{ address = '2001:db8:1::2', mac = '02:00:00:00:02:02' }},
                    {{ address = '198.18.3.2', mac = '02:00:00:00:03:03' }}]
        loop = [{{ name = 'out', peer = '198.18.1.2', id = 1 }},
                {{ name = 'back', peer = '198.18.1.2', id = 2 }}]
        [[port]]\nname = 'lan'\ndevice = 'tap:lan'\naddresses = ['198.18.0.1/24', '2001:db8::1/64']
        [[port]]\nname = 'wan'\ndevice = 'tap:wan'\naddresses = ['198.18.1.1/24', '2001:db8:1::1/64']
        mtu = 1400\n{wan_keys}
        [[port]]\nname = 'vlan'\ndevice = 'vlan:lan:5'\naddresses = ['198.18.3.1/24']"
    )
}

/// Where a loop's message over IPv4 states its kind.
const KIND_OFFSET: usize = 43;

const WAN_KEYS: [&str; 3] =
    ["", "rate = '20mbit'\npipeline = 'edge'", "rate = '20mbit'\npipeline = 'dual-red'"];

/// The first of each list is the usual one.
const SOURCES: [&[&str]; 2] = [
    &["198.18.0.2", "198.18.0.1", "198.18.0.255", "127.0.0.1", "0.0.0.0", "224.0.0.5"],
    &["2001:db8::2", "2001:db8::1", "fe80::2", "::", "ff02::1"],
];
const DESTINATIONS: [&[&str]; 2] = [
    &[
        "198.19.0.9",
        "198.19.1.9",
        "198.19.2.9",
        "198.19.7.9",
        "198.19.99.9",
        "198.18.0.1",
        "198.18.0.2",
        "198.18.0.3",
        "198.18.1.7",
        "198.18.1.255",
        "198.18.3.2",
        "224.0.0.5",
    ],
    &["2001:db8:9::9", "2001:db8:8::9", "2001:db8::1", "2001:db8::2", "2001:db8:1::7", "fe80::9"],
];

/// What is done to a sound frame.
#[derive(Clone, Copy, Debug)]
enum Edit {
    None,
    Pad(usize),
    Cut(usize),
    /// Overwrites a byte of the headers, and perhaps leaves the IPv4 checksum wrong.
    Overwrite {
        at: usize,
        value: u8,
        mends_checksum: bool,
    },
}

impl Edit {
    fn apply(self, frame: &mut Vec<u8>) {
        match self {
            Self::None => {}
            Self::Pad(bytes) => frame.resize(frame.len() + bytes, 0),
            Self::Cut(bytes) => frame.truncate(frame.len().saturating_sub(bytes)),
            Self::Overwrite { at, value, mends_checksum } => {
                frame[at] = value;
                if let Some((header, options)) = ipv4::Header::split_mut(&mut frame[14..])
                    && header.version_and_len >> 4 == 4
                    && mends_checksum
                {
                    header.fill_checksum(options);
                }
            }
        }
    }
}

fn edit() -> impl Strategy<Value = Edit> {
    let value = prop_oneof![any::<u8>(), prop::sample::select(vec![0, 1, 0x46, 0xff])];
    prop_oneof![
        12 => Just(Edit::None),
        1 => (1..30_usize).prop_map(Edit::Pad),
        1 => (1..70_usize).prop_map(Edit::Cut),
        3 => (0..54_usize, value, prop::bool::weighted(0.8))
            .prop_map(|(at, value, mends_checksum)| Edit::Overwrite { at, value, mends_checksum }),
    ]
}

/// Frames of a few flows that differ only in their ports. Long runs take the fast path's
/// shortest way, on which one decision serves a whole burst.
fn run() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let ends = prop_oneof![3 => Just(0_usize), 1 => Just(1)].prop_flat_map(|version| {
        let sources = SOURCES[version];
        let source = prop_oneof![6 => Just(sources[0]), 1 => prop::sample::select(sources)];
        (source, prop::sample::select(DESTINATIONS[version]))
    });
    let ttl = prop_oneof![6 => Just(64), 1 => 0..3_u8];
    // Around the MTU of the loop, and of the second port.
    let len = prop_oneof![3 => 66..200_usize, 1 => 1356..1361_usize, 1 => 1412..1417_usize];
    let count = prop_oneof![4 => 1..4_u16, 1 => 4..80_u16];
    (ends, ttl, len, any::<bool>(), edit(), count).prop_map(
        |((source, destination), ttl, len, dont_fragment, edit, count)| {
            let usual = Datagram::new(source, destination);
            let datagram = Datagram { ttl, len, dont_fragment, ecn: Ecn::Ect1, ..usual };
            let frame = |port| {
                let mut frame = datagram.port(port % 8).frame();
                edit.apply(&mut frame);
                frame
            };
            (0..count).map(frame).collect()
        },
    )
}

#[derive(Clone, Debug)]
enum Step {
    Burst(Vec<Vec<u8>>),
    /// The host 198.18.1.7 says that its MAC ends in this byte.
    Arp(u8),
    Wait(Duration),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => prop::collection::vec(run(), 1..6).prop_map(|runs| Step::Burst(runs.concat())),
        1 => (1..3_u8).prop_map(Step::Arp),
        // The longest outlasts a neighbour's entry.
        2 => prop::sample::select(vec![1, 1, 20, 20, 20, 1500, 31_000]).prop_map(|millis| Step::Wait(Duration::from_millis(millis))),
    ]
}

impl Rig {
    /// Takes a step, and returns what the router sent. The loops' messages come back to it.
    fn take(&mut self, step: &Step) -> Vec<(usize, Vec<u8>)> {
        let mut end = self.now;
        match step {
            Step::Burst(frames) => self.receive_burst(LAN, frames),
            &Step::Arp(last) => {
                self.receive(0, WAN, &arp(2, ([2, 0, 0, 0, 7, last], 7), (port_mac(WAN), 1)));
            }
            &Step::Wait(time) => end = end + time,
        }
        let mut all = Vec::new();
        for _ in 0..3 {
            let sent = self.run_until(end);
            let is_message = |(port, frame): &&(usize, Vec<u8>)| {
                *port == WAN && frame.get(30..34) == Some(&[198, 18, 1, 2])
            };
            let mut messages: Vec<_> =
                sent.iter().filter(is_message).map(|(_, frame)| frame.clone()).collect();
            messages.iter_mut().for_each(|message| reflect(message));
            // The fast path answers a burst's hellos before it routes the burst's inner packets,
            // so each kind of message gets a burst of its own.
            for burst in messages.chunk_by(|a, b| a.get(KIND_OFFSET) == b.get(KIND_OFFSET)) {
                self.receive_burst(WAN, burst);
            }
            all.extend(sent);
        }
        all
    }

    pub(super) fn receive_burst(&mut self, port: usize, frames: &[Vec<u8>]) {
        let mut burst = frames.iter().map(|frame| frame[..].into()).collect();
        self.workers[0].receive(port, &mut burst, &mut self.devices, self.now);
    }
}

proptest! {
    #![proptest_config(testing::seeded())]

    #[test]
    fn the_fast_path_and_the_general_one_give_the_same_frames_and_counters(
        wan_keys in prop::sample::select(&WAN_KEYS[..]),
        steps in prop::collection::vec(step(), 1..24),
    ) {
        let [mut fast, mut general] = [(); 2].map(|()| Rig::new(&config(wan_keys)));
        general.workers[0].stages.has_fast_path = false;
        for step in &steps {
            prop_assert_eq!(fast.take(step), general.take(step));
            let [fast, general] = [&fast, &general].map(|rig| serde_json::json!(rig.stats()));
            prop_assert_eq!(fast, general);
        }
    }
}

/// Guards the test above, which would also pass if its loop carried nothing.
#[test]
fn the_loop_in_this_comparison_carries_packets() {
    let mut rig = Rig::new(&config(""));
    rig.take(&Step::Wait(Duration::from_millis(1)));
    rig.take(&Step::Burst(vec![Datagram::new("198.18.0.2", "198.19.7.9").frame(); 3]));
    rig.take(&Step::Wait(Duration::from_millis(20)));
    assert_eq!(rig.stats().loops["back"].receiver.packets, 3);
}
