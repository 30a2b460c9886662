//! Segments that do not fit their connection, and connections that open in unusual ways.

use etherparse::TcpHeader;

use super::*;
use crate::wire::tcp::{FIN, RST};

const SENDER: usize = 0;
const RECEIVER: usize = 1;
/// Further from the connection's sequence numbers than any window reaches.
const FAR: u32 = 1 << 30;

/// A segment from this `end` of the first connection, which [`is_ignored`] by the other.
fn segment(end: usize, flags: u8, [sequence, ack]: [u32; 2], options: &[u8], len: u32) -> Vec<u8> {
    let (host, server) = USUAL.ends;
    let (datagram, ports) = match end {
        SENDER => (Datagram::new(host, server), [80, 0]),
        _ => (Datagram { to_mac: port_mac(WAN), ..Datagram::new(server, host) }, [0, 80]),
    };
    let mut tcp = TcpHeader::new(ports[0], ports[1], sequence, 0xffff);
    [tcp.syn, tcp.ack, tcp.fin, tcp.rst] = [SYN, ACK, FIN, RST].map(|flag| flags & flag != 0);
    (tcp.acknowledgment_number, tcp.urgent_pointer) = (ack, IGNORED);
    tcp.set_options_raw(options).unwrap();
    let mut frame = Vec::new();
    datagram.headers().tcp_header(tcp).write(&mut frame, &vec![0; len as usize]).unwrap();
    frame
}

impl Link {
    /// A link whose one connection has filled it.
    fn busy() -> Self {
        let mut link = Self::new(&[USUAL], 1);
        link.run(300);
        link
    }

    fn inject(&mut self, end: usize, flags: u8, numbers: [u32; 2], len: u32) {
        self.rig.receive(0, [LAN, WAN][end], &segment(end, flags, numbers, &[], len));
    }

    /// The sequence number that the first receiver expects.
    fn expected(&self) -> u32 {
        USUAL.first_sequence + self.connections[0].received as u32
    }

    #[track_caller]
    fn assert_follows_a_fall(&mut self) {
        self.set_rate(20);
        self.run(350);
        self.assert_full_and_short(20.0);
        assert_eq!(self.queue().ce_marked(), 0);
    }
}

#[test]
fn steering_outlives_what_the_hosts_ignore() {
    for end in [SENDER, RECEIVER] {
        for flags in [RST, RST | ACK, SYN, SYN | ACK, FIN | ACK, ACK] {
            for number in [FAR, 3 * FAR] {
                println!("flags {flags:#x} and number {number:#x} from end {end}");
                let mut link = Link::busy();
                link.inject(end, flags, [number; 2], if flags == ACK { MSS } else { 0 });
                link.assert_follows_a_fall();
            }
        }
    }
}

#[test]
fn a_stray_acknowledgment_of_zero_is_not_taken_for_data_that_passed_unseen() {
    let mut link = Link::new(&[Case { first_sequence: 3 * FAR, ..USUAL }], 1);
    link.run(300);
    link.inject(RECEIVER, ACK, [1, 0], 0);
    link.assert_follows_a_fall();
}

#[test]
fn a_fin_that_the_receiver_ignores_does_not_end_the_state() {
    for flags in [FIN | ACK, FIN] {
        let mut link = Link::busy();
        link.inject(SENDER, flags, [link.expected() + 1_000_000, 1], 0);
        link.run(300);
        assert_eq!(link.queue().steering.unwrap().connections, 1);
    }
}

#[test]
fn a_reset_that_the_hosts_obey_ends_the_state() {
    let connections = |link: &mut Link| {
        link.rig.run_until(link.rig.now + Duration::from_millis(20));
        link.queue().steering.unwrap().connections
    };
    let mut link = Link::busy();
    link.inject(RECEIVER, RST, [2, 0], 0);
    assert_eq!(link.queue().steering.unwrap().connections, 1, "in the window, but not exact");
    link.inject(RECEIVER, RST, [1, 0], 0);
    assert_eq!(connections(&mut link), 0);

    let mut link = Link::busy();
    link.inject(SENDER, RST, [link.expected(), 0], 0);
    assert_eq!(connections(&mut link), 0);

    for (opener, refuser) in [(SENDER, RECEIVER), (RECEIVER, SENDER)] {
        let mut link = Link::new(&[], 1);
        link.inject(opener, SYN, [77, 0], 0);
        assert_eq!(connections(&mut link), 1);
        link.inject(refuser, RST | ACK, [0, FAR], 0);
        assert_eq!(connections(&mut link), 1);
        link.inject(refuser, RST | ACK, [0, 78], 0);
        assert_eq!(connections(&mut link), 0);
    }
}

#[test]
fn ports_that_are_used_again_after_a_missed_end_are_steered() {
    for receiver_opens in [false, true] {
        let mut link = Link::new(&[Case { receiver_opens: !receiver_opens, ..USUAL }], 1);
        link.run(300);
        link.rig.run_until(link.rig.now + Duration::from_secs(2));
        (link.connections, link.wires) = Default::default();
        link.open(Case { first_sequence: FAR, receiver_opens, ..USUAL });
        link.run(300);
        link.assert_follows_a_fall();
    }
}

#[test]
fn the_edge_stays_where_a_fast_open_with_data_put_it() {
    // The hosts check each window. On so slow a link, the first is far above the share.
    let mut link = Link::new(&[], 1);
    link.set_rate(1);
    link.open(Case { receiver_opens: false, syn_data: 1000, ..USUAL });
    link.run(1000);
    assert!(link.run(500)[0] > 0.9 && link.queue().steering.unwrap().windows_lowered > 50);
}

#[test]
fn a_retransmission_in_each_of_two_short_queues_passes() {
    let mut link = Link::busy();
    for _ in 0..2 {
        link.set_rate(70);
        link.run(40);
        assert!(link.queue().backlog_bytes > 70 * 125 * 10, "under 10 ms of queue");
        link.inject(SENDER, ACK, [link.expected() - MSS, 1], MSS);
        link.run(100);
        link.set_rate(100);
        link.run(500);
    }
    assert_eq!(link.rig.drops("wan"), []);
}

#[test]
fn multipath_tcp_keeps_its_window_unless_the_server_declines_it() {
    const MP_CAPABLE: &[u8] = &[30, 4, 0x01, 0x01];
    for (opener, other) in [(SENDER, RECEIVER), (RECEIVER, SENDER)] {
        for (answer, is_steered) in [(MP_CAPABLE, false), (&[], true)] {
            let mut rig = Rig::new(&two_ports("rate = '1mbit'\npipeline = 'edge'"));
            let mut pass = |end, flags, numbers, options, len| {
                rig.receive(0, [LAN, WAN][end], &segment(end, flags, numbers, options, len));
                let sent = rig.run_until(rig.now + Duration::from_millis(20));
                TcpHeader::from_slice(&only([WAN, LAN][end], sent)[34..]).unwrap().0.window_size
            };
            let mut windows = vec![
                pass(opener, SYN, [0, 0], MP_CAPABLE, 0),
                pass(other, SYN | ACK, [0, 1], answer, 0),
                pass(opener, ACK, [1, 1], &[], 0),
            ];
            for next in (1..).step_by(1000).take(5) {
                pass(SENDER, ACK, [next, 1], &[], 1000);
                windows.push(pass(RECEIVER, ACK, [1, next + 1000], &[], 0));
            }
            assert_eq!(windows.iter().any(|&window| window < 0xffff), is_steered, "{windows:?}");
        }
    }
}
