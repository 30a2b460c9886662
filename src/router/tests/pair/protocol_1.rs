//! Protocol 1, held to IP packets that two routers of commit a2d33e8 sent each other. They had the
//! configs of this folder's routers, and its key. The near one's host sent one datagram.

use std::ops::Range;

use super::*;

const HELLO: &str = "\
    4501003c000040004011ac88c6120101c61201021d2b1d2b0028fdc5\
    01830001000000006cdcd497b38e74182da881dfa6d5098c6379aee66a6ff201";
const WELCOME: &str = "\
    4501003c000040004011ac88c6120102c61201011d2b1d2b00287ea7\
    0184000100f6fb226cdcd497b38e74184ec78782827e192536eb77437af0b6b2";
const PROBE: &str = "\
    45010048000040004011ac7cc6120101c61201021d2b1d2b00346942\
    0181000100f6fb2200000001000000000000763e000009c4000000000fe69c570b54d537427d4ce99169a28d";
const PROBE_REPORT: &str = "\
    45010064000040004011ac60c6120102c61201011d2b1d2b00501b24\
    0182000100f6fb2200000001000000000000763e001ecac4001ecac400000000000000000000000000000000\
    00000000000000e8d4a510003a8acbd94067796c57f73a1e54dc8553";
const DATA: &str = "\
    4501006c000040004011ac58c6120101c61201021d2b1d2b00580000\
    0180000100f6fb220000000a00000032001f4e43000001070000000041175692a07585d3b629b24cf0b708ca\
    45000024329940003f117b07c6120002c612020203e800090010c0167265636f72646564";
const DATA_REPORT: &str = "\
    45010064000040004011ac60c6120102c61201011d2b1d2b00505768\
    0182000100f6fb220000000a00000032001f4e43003da4f9003da4f900000032000000010000000000000000\
    000000000000000002faf0806d13aaee7a6873beac9b948959e0b3e3";

/// Where fields are in a message.
const SESSION: Range<usize> = 4..8;
const NONCE: Range<usize> = 8..16;
const SEQUENCE: Range<usize> = 8..12;
const REPORT_GAP: Range<usize> = 22..24;
/// The outer IP and UDP headers.
const OUTER: usize = 28;

fn bytes(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

/// A `recorded` packet with other values in some `fields`, and the tag and checksum to match.
fn with(recorded: &str, fields: &[(Range<usize>, &[u8])]) -> Vec<u8> {
    let mut packet = bytes(recorded);
    let (outer, message) = packet.split_at_mut(OUTER);
    fields.iter().for_each(|(range, value)| message[range.clone()].copy_from_slice(value));
    let header_len = [28, 28, 56, 16, 16][usize::from(message[1] & 0x7f)];
    let tag = tag(&[&message[..header_len], &message[header_len + 16..]].concat());
    message[header_len..][..16].copy_from_slice(&tag);
    if outer[26..] != [0, 0] {
        let frame = frame_for(usize::from(outer[19]) - 1, message);
        outer[26..].copy_from_slice(&frame[40..42]);
    }
    packet
}

/// Gives `router` an IP packet on `port`, when its clock shows `micros`. Returns the IP packets that
/// it sends at once, apart from its own hellos.
fn exchange(router: &mut Rig, micros: u64, port: usize, packet: &[u8]) -> Vec<Vec<u8>> {
    router.run_until(Instant::START + Duration::from_micros(micros));
    let frame = [&port_mac(port)[..], &testing::HOST_MAC, &[8, 0], packet].concat();
    let sent = router.exchange(port, &frame).into_iter();
    let others = sent.filter(|(port, frame)| *port == LAN || kind(frame) != lgcc::HELLO);
    others.map(|(_, frame)| frame[14..].to_vec()).collect()
}

/// The datagram in [`DATA`], after `hops` routers.
fn datagram(hops: u8) -> Vec<u8> {
    let mut packet = bytes(DATA).split_off(72);
    let (header, _) = ipv4::Header::split_mut(&mut packet).unwrap();
    header.ttl = 64 - hops;
    header.fill_checksum(&[]);
    packet
}

#[test]
fn the_recording_has_the_tags_and_checksums_that_the_specification_gives() {
    for recorded in [HELLO, WELCOME, PROBE, PROBE_REPORT, DATA, DATA_REPORT] {
        assert_eq!(with(recorded, &[]), bytes(recorded));
    }
}

#[test]
fn an_old_sender_gets_the_answers_of_an_old_receiver() {
    let mut far = router(FAR, &peered(FAR, KEY), 1, Instant::START);
    let welcome = exchange(&mut far, 0, WAN, &bytes(HELLO));
    let session = || (SESSION, &welcome[0][OUTER..][SESSION]);
    assert_eq!(welcome, [with(WELCOME, &[session()])]);

    let report = exchange(&mut far, 0x1e_cac4, WAN, &with(PROBE, &[session()]));
    assert_eq!(report, [with(PROBE_REPORT, &[session()])]);

    // The recording has more probes before the data.
    let fields = [session(), (SEQUENCE, &[0, 0, 0, 2])];
    let sent = exchange(&mut far, 0x3d_a4f9, WAN, &with(DATA, &fields));
    assert_eq!(sent, [datagram(2), with(DATA_REPORT, &fields)]);
}

#[test]
fn an_old_receiver_gets_the_messages_of_an_old_sender() {
    // The hello asks for version 2 in a field that the old router does not read.
    for (setting, version) in [("", 2), ("protocol = 1", 0)] {
        let mut near = router(NEAR, &peered(NEAR, &format!("{KEY}\n{setting}")), 1, Instant::START);
        let hello = only(WAN, near.run_until(Instant::START)).split_off(14);
        let nonce = || (NONCE, &hello[OUTER..][NONCE]);
        assert_eq!(hello, with(HELLO, &[(SESSION, &[0, 0, 0, version]), nonce()]));

        let probe = exchange(&mut near, 0x763e, WAN, &with(WELCOME, &[nonce()]));
        assert_eq!(probe, [bytes(PROBE)]);
        exchange(&mut near, 0x763e + 10_000, WAN, &bytes(PROBE_REPORT));

        let data = exchange(&mut near, 200_000, LAN, &datagram(0));
        let (timestamp, gap) = (200_000_u32.to_be_bytes(), &data[0][OUTER..][REPORT_GAP]);
        let fields = [(SEQUENCE, &[0, 0, 0, 2][..]), (16..20, &timestamp), (REPORT_GAP, gap)];
        assert_eq!(data, [with(DATA, &fields)]);

        exchange(&mut near, 210_000, WAN, &bytes(DATA_REPORT));
        let sender = &near.stats().loops["peer"].sender;
        assert_eq!((sender.reports, sender.in_flight_bytes), (2, 0));
        assert_eq!(sender.echoed_rate_bps, Some(50_000_000));
    }
}
