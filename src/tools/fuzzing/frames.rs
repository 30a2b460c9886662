//! Frames of any content, through the offload code and through a router with two workers.

use std::sync::LazyLock;

use etherparse::{
    ArpHardwareId, ArpOperation, ArpPacket, EtherType, PacketBuilder,
    TcpOptionElement::{MaximumSegmentSize, Timestamp, WindowScale},
};

use super::{
    Input,
    harness::{Harness, fix_checksums},
};
use crate::{
    Config, Rate,
    testing::{self, Datagram, HOST_MAC, port_mac},
    wire::{
        ethernet::{self, HEADER_LEN},
        ip::{Ecn, Packet},
        offload::{self, Segments},
    },
};

const MTUS: [usize; 2] = [1500, 1300];
/// Stands for `edge` on a port that finds its own rates. The loop then has another port.
const AUTO: &str = "auto";
const PIPELINES: [&str; 9] =
    ["edge", "fq-codel", "l4s", "dual-red", "abc", "cltcp", "mcfc", "dctcp", AUTO];

fn config(pipeline: &str) -> Config {
    let (keys, peer) = match pipeline {
        AUTO => {
            ("rate = 'auto'\ningress.rate = 'auto'\nprobe = ['198.19.0.9']".into(), "198.18.3.2")
        }
        _ => (format!("rate = '5mbit'\npipeline = '{pipeline}'"), "198.18.1.2"),
    };
    testing::config(&format!(
        "route = [{{ prefix = '198.19.0.0/17', via = ['198.18.1.2', '198.18.3.2'] }},
                  {{ prefix = '198.19.1.0/24', type = 'prohibit' }},
                  {{ prefix = '2000::/3', via = '2001:db8:1::2' }},
                  {{ prefix = '198.19.7.0/24', loop = 'far' }}]
        neighbor = [{{ address = '198.18.0.2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.3.2', mac = '02:00:00:00:03:03' }},
                    {{ address = '2001:db8::2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.1.2', mac = '02:00:00:00:02:02' }},
                    {{ address = '2001:db8:1::2', mac = '02:00:00:00:02:02' }}]
        [[port]]\nname = 'lan'\ndevice = 'tap:lan'\naddresses = ['198.18.0.1/24', '2001:db8::1/64']
        [[port]]\nname = 'wan'\ndevice = 'tap:wan'\naddresses = ['198.18.1.1/24', '2001:db8:1::1/64']
        mtu = {}\n{keys}
        [[port]]\nname = 'one'\ndevice = 'vlan:lan:1'\naddresses = ['198.18.3.1/24']\nrate = '1mbit'
        [[port]]\nname = 'two'\ndevice = 'vlan:lan:1:1'\naddresses = ['198.18.4.1/24']
        [[loop]]\nname = 'far'\npeer = '{peer}'",
        MTUS[1]
    ))
}

/// Valid frames of every kind that the router tells apart, as material for damage.
fn samples() -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    macro_rules! add {
        ($builder:expr $(, $argument:expr)*) => {{
            let mut frame = Vec::new();
            $builder.write(&mut frame $(, $argument)*).unwrap();
            frames.push(frame);
        }};
    }
    for [host, router, absent, server] in [
        ["198.18.0.2", "198.18.0.1", "198.18.1.7", "198.19.0.9"],
        ["2001:db8::2", "2001:db8::1", "2001:db8:1::7", "2001:db8:9::9"],
    ] {
        let to = |address| {
            Datagram { ecn: Ecn::Ect1, dont_fragment: false, ..Datagram::new(host, address) }
                .headers()
        };
        let back = || Datagram { to_mac: port_mac(1), ..Datagram::new(server, host) }.headers();
        for (address, len) in [(router, 40), (absent, 40), (server, 40), (server, 1400)] {
            add!(to(address).udp(1, 9), &vec![0; len]);
        }
        for (builder, len) in [
            (to(server).tcp(1, 2, 0, 9000).syn(), 0),
            (back().tcp(2, 1, 0, 9000).syn().ack(1), 0),
            (to(server).tcp(1, 2, 1, 9000).ack(1), 1000),
            (back().tcp(2, 1, 1, 9000).ack(1001), 0),
        ] {
            let options = [MaximumSegmentSize(1460), WindowScale(7), Timestamp(1, 1)];
            add!(builder.options(&options).unwrap(), &vec![0; len]);
        }
        add!(to(server), 253.into(), &[17, 1, 0, 0, 0x4b, 0x80, 0, 0, 0, 1, 0, 9, 0, 8, 0, 0]);
        add!(to(router).tcp(1, 2, 0, 9000).syn(), &[]);
        match host.contains(':') {
            true => add!(to(router).icmpv6_echo_request(1, 1), &[0; 1400]),
            false => add!(to(router).icmpv4_echo_request(1, 1), &[0; 1400]),
        }
    }
    let on_wan = |source, destination| {
        Datagram { to_mac: port_mac(1), ttl: 255, ..Datagram::new(source, destination) }.headers()
    };
    for (kind, target) in [(135, 1), (136, 7)] {
        let target = std::net::Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, target).octets();
        let message = on_wan("2001:db8:1::7", "2001:db8:1::1").icmpv6_raw(kind, 0, [0; 4]);
        add!(message, &[&target[..], &[kind - 134, 1], &HOST_MAC].concat());
    }
    let (link, network) = (ArpHardwareId::ETHERNET, EtherType::IPV4);
    let [sender, target] = [7, 1].map(|host| [198, 18, 1, host]);
    let request =
        ArpPacket::new(link, network, ArpOperation::REQUEST, &HOST_MAC, &sender, &[0; 6], &target);
    add!(PacketBuilder::ethernet2(HOST_MAC, port_mac(1)).arp(request.unwrap()));
    add!(Datagram::new("198.18.0.2", "198.19.7.7").headers().udp(1, 9), &[0; 1400]);
    let hello = [1, 3, 0, 1, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8];
    add!(on_wan("198.18.1.2", "198.18.1.1").udp(7467, 7467), &hello);
    frames
}

/// Puts options into the IPv4 header in `frame`, or an extension header behind the IPv6 one.
fn extend_header(frame: &mut Vec<u8>, input: &mut Input) {
    let (units, choice) = (input.below(10), input.below(4));
    let (len_at, at, mut added) = match frame[HEADER_LEN..] {
        [ref mut first @ 0x45, ..] => {
            *first += 1 + units as u8;
            (2, 20, vec![0; 4 + 4 * units])
        }
        [0x60..=0x6f, _, _, _, _, _, ref mut next, ..] => {
            let mut added = vec![0; 8 + 8 * units];
            added[..2].copy_from_slice(&[*next, units as u8]);
            *next = [0, 43, 44, 60][choice];
            (4, 40, added)
        }
        _ => return,
    };
    let free = &mut added[if at == 40 { 2 } else { 0 }..];
    let content = input.bytes(free.len());
    free[..content.len()].copy_from_slice(content);
    let len = frame[HEADER_LEN + len_at..].first_chunk_mut().expect("samples are whole");
    *len = (u16::from_be_bytes(*len) + added.len() as u16).to_be_bytes();
    frame.splice(HEADER_LEN + at..HEADER_LEN + at, added);
}

/// Does to `frame` what a device does for a sender with offloads. No data may get lost in that.
fn offload(frame: &mut [u8], segment_size: usize) {
    offload::finish_checksum_if_unfinished(frame);
    let Some((whole, segments)) =
        Packet::of_frame(frame).zip(Segments::new(frame, segment_size, None))
    else {
        return;
    };
    // A segment past the last one has only the headers.
    let (headers_len, mut data) = (segments.frame_len(segments.count()), Vec::new());
    for index in 0..segments.count() {
        let mut segment = vec![0; segments.frame_len(index)];
        if segments.emit_frame(index, &mut segment).is_err() {
            return;
        }
        // An IPv4 header that claims to be too short overlaps the transport's.
        if whole.header_len >= 20 {
            assert!(Packet::of_frame(&segment).is_some_and(|part| part.transport_sum().is_valid()));
        }
        data.extend_from_slice(&segment[headers_len..]);
    }
    assert_eq!(data, frame[headers_len..ethernet::header_len(frame) + whole.total_len()]);
}

/// Damaged frames, among changes of rate and link, stalled devices and an empty pool.
pub fn frames(bytes: &[u8]) {
    run(&mut Input(bytes));
}

/// Returns how many frames the router sent.
pub(super) fn run(input: &mut Input) -> u64 {
    static CONFIGS: LazyLock<[Config; PIPELINES.len()]> = LazyLock::new(|| PIPELINES.map(config));
    static SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(samples);
    let mut harness = Harness::new(&CONFIGS[input.below(PIPELINES.len())], 2);
    while !input.is_empty() {
        let mut frame = SAMPLES[input.below(SAMPLES.len())].clone();
        let (port, mut copies) = (usize::from(frame[..6] == port_mac(1)), 1);
        match input.below(16) {
            0..4 => (0..=input.below(2)).for_each(|_| extend_header(&mut frame, input)),
            4 => copies += input.below(32),
            5 => harness.devices.is_stalled ^= true,
            6 => harness.devices.is_out_of_buffers ^= true,
            7 => {
                let rate = Rate::from_bps((1 << input.below(42)) - 1);
                harness
                    .workers
                    .iter_mut()
                    .for_each(|worker| _ = worker.set_rate(1, rate, harness.now));
            }
            // A new routing table takes long, so it is rare.
            8 if input.byte() == 0xff => harness.set_links(&[(); 4].map(|()| input.below(2) == 0)),
            _ => {}
        }
        input.damage(&mut frame);
        fix_checksums(&mut frame);
        match input.below(16) {
            0 => frame.truncate(input.below(256)),
            1 => input.damage(&mut frame),
            2 => offload(&mut frame, 8 * input.below(256)),
            3 | 4 => {
                for kind in [[0x81, 0], [0x88, 0xa8]].into_iter().cycle().take(1 + input.below(3)) {
                    frame.splice(12..12, kind.into_iter().chain([0, input.byte() % 3]));
                }
            }
            _ => {}
        }
        harness.receive(input.below(2), port, &frame, copies);
        for (port, frame) in harness.run(input.pause()) {
            assert!(ethernet::payload(&frame).len() <= MTUS[port], "{frame:x?}");
        }
    }
    harness.audit().ports.values().map(|port| port.tx_packets).sum()
}
