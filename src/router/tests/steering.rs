//! TCP senders that only the receive window holds back, through the `edge` pipeline.

mod subscribers;
mod unusual;

use std::collections::VecDeque;

use etherparse::{SlicedPacket, TcpOptionElement as Opt, TransportSlice};

use super::{bridge::Wrapping, *};
use crate::{
    base::units::Duration,
    testing::Datagram,
    wire::{
        ip::Ecn,
        tcp::{ACK, SYN},
    },
};

const MSS: u32 = 1400;
/// The wait for each direction between the router and the senders.
const DELAY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Case {
    ends: (&'static str, &'static str),
    first_sequence: u32,
    /// What the sender and the receiver offer.
    shifts: [Option<u8>; 2],
    has_timestamps: bool,
    receiver_opens: bool,
    /// The bytes in the first SYN.
    syn_data: u32,
    /// The receiver's buffer.
    buffer: u64,
}

const USUAL: Case = Case {
    ends: ENDS[0],
    first_sequence: 1,
    shifts: [Some(7); 2],
    has_timestamps: true,
    receiver_opens: true,
    syn_data: 0,
    buffer: 1 << 21,
};

/// The urgent pointer of a segment that a test has slipped in.
const IGNORED: u16 = 1;

/// Such a segment belongs to no [`Connection`], nor does the reset with which the router answers a
/// SYN for itself.
fn is_ignored(frame: &[u8]) -> bool {
    let transport = SlicedPacket::from_ethernet(frame).unwrap().transport;
    matches!(transport, Some(TransportSlice::Tcp(tcp)) if tcp.rst() || tcp.urgent_pointer() == IGNORED)
}

/// Both ends of a connection. Positions count from the sender's first sequence number.
struct Connection {
    case: Case,
    port: u16,
    sent: u64,
    /// The right edge that the sender was shown, and the furthest that the receiver has offered.
    edge: u64,
    offered: u64,
    received: u64,
    /// The position beyond which the receiver has no room.
    full_at: u64,
    echoes: [u32; 2],
}

impl Connection {
    fn shift(&self) -> u8 {
        self.case.shifts[0].and(self.case.shifts[1]).unwrap_or(0)
    }

    /// A segment of the sender's (`end` 0) or the receiver's (1).
    fn frame(&mut self, end: usize, flags: u8, len: u32, now: Instant) -> Vec<u8> {
        let (syn, ack) = (flags & SYN != 0, flags & ACK != 0);
        let (source, destination) = self.case.ends;
        let at = |position: u64| self.case.first_sequence.wrapping_add(position as u32);
        let shift = if syn { 0 } else { self.shift() };
        let window = (self.full_at.saturating_sub(self.received) >> shift).min(0xffff);
        let (mut builder, acknowledged) =
            if end == 0 {
                (
                    Datagram { ecn: Ecn::Ect0, ..Datagram::new(source, destination) }
                        .headers()
                        .tcp(80, self.port, at(self.sent), 0xffff),
                    1,
                )
            } else {
                self.offered = self.offered.max(self.received.max(1) + (window << shift));
                let headers =
                    Datagram { to_mac: port_mac(WAN), ..Datagram::new(destination, source) }
                        .headers();
                (headers.tcp(self.port, 80, (!syn).into(), window as u16), at(self.received))
            };
        builder = if syn { builder.syn() } else { builder };
        builder = if ack { builder.ack(acknowledged) } else { builder };
        let stamp = Opt::Timestamp((now - Instant::START).as_millis_f64() as u32, self.echoes[end]);
        let scale = self.case.shifts[end].filter(|_| syn).map(Opt::WindowScale);
        let options: Vec<_> =
            self.case.has_timestamps.then_some(stamp).into_iter().chain(scale).collect();
        if end == 0 {
            self.sent += u64::from(len) + u64::from(syn);
        }
        let mut frame = Vec::new();
        builder.options(&options).unwrap().write(&mut frame, &vec![0; len as usize]).unwrap();
        frame
    }

    /// What `end` sends when it gets `frame`.
    fn answer(&mut self, end: usize, frame: &[u8], now: Instant) -> Vec<Vec<u8>> {
        let packet = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(TransportSlice::Tcp(tcp)) = &packet.transport else { panic!("not TCP") };
        for option in tcp.options_iterator() {
            if let Ok(Opt::Timestamp(stamp, _)) = option {
                self.echoes[end] = stamp;
            }
        }
        if end == 1 {
            assert_eq!(
                tcp.sequence_number(),
                self.case.first_sequence.wrapping_add(self.received as u32),
                "loss"
            );
            self.received += tcp.payload().len() as u64 + u64::from(tcp.syn());
            return vec![self.frame(1, if tcp.ack() { ACK } else { SYN | ACK }, 0, now)];
        }

        let checksum = match packet.net.as_ref().unwrap() {
            etherparse::NetSlice::Ipv4(ip) => {
                tcp.calc_checksum_ipv4(ip.header().source(), ip.header().destination())
            }
            etherparse::NetSlice::Ipv6(ip) => {
                tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination())
            }
            etherparse::NetSlice::Arp(_) => unreachable!(),
        };
        assert_eq!(tcp.checksum(), checksum.unwrap());
        if !tcp.ack() {
            self.edge = 1 + u64::from(tcp.window_size());
            return vec![self.frame(0, SYN | ACK, 0, now)];
        }
        let sent = self.case.first_sequence.wrapping_add(self.sent as u32);
        let acked = self.sent - u64::from(sent.wrapping_sub(tcp.acknowledgment_number()));
        let edge =
            acked + (u64::from(tcp.window_size()) << if tcp.syn() { 0 } else { self.shift() });
        // A receiver whose buffer fills rounds its own edge back by less than one unit.
        let rounding =
            if edge + (1 << self.shift()) > self.full_at { 1 << self.shift() } else { 0 };
        assert!(edge + rounding >= self.edge, "the edge moved back from {} to {edge}", self.edge);
        assert!(edge <= self.offered, "the window was raised");
        self.edge = edge;
        let segments = self.edge.saturating_sub(self.sent) / u64::from(MSS);
        (0..segments).map(|_| self.frame(0, ACK, MSS, now)).collect()
    }
}

struct Link {
    rig: Rig,
    connections: Vec<Connection>,
    delay: Duration,
    /// Whether receivers acknowledge only every second segment, as most hosts do.
    delays_acks: bool,
    /// What the frames have around them while they pass the router.
    wrapping: Wrapping,
    /// Frames on their way from the senders to the router, and back.
    wires: [VecDeque<(Instant, Vec<u8>)>; 2],
}

impl Link {
    fn new(cases: &[Case], workers: usize) -> Self {
        let rig = Rig::with_workers(&two_ports("rate = '100mbit'\npipeline = 'edge'"), workers);
        Self::through(rig, Wrapping::NONE, cases)
    }

    fn through(rig: Rig, wrapping: Wrapping, cases: &[Case]) -> Self {
        let (connections, wires) = Default::default();
        let mut link = Self { rig, connections, delay: DELAY, delays_acks: false, wrapping, wires };
        cases.iter().for_each(|&case| link.open(case));
        link
    }

    fn open(&mut self, case: Case) {
        let port = self.connections.len() as u16;
        let mut connection = Connection {
            case,
            port,
            sent: 0,
            edge: 0,
            offered: 0,
            received: 0,
            full_at: case.buffer,
            echoes: [0; 2],
        };
        let syn = connection.frame(case.receiver_opens.into(), SYN, case.syn_data, self.rig.now);
        self.connections.push(connection);
        if case.receiver_opens {
            self.rig.receive(0, WAN, &self.wrapping.wrap(&syn));
        } else {
            self.wires[0].push_back((self.rig.now + self.delay, syn));
        }
    }

    fn connection(&mut self, frame: &[u8]) -> &mut Connection {
        let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ethernet(frame).unwrap().transport
        else {
            panic!()
        };
        &mut self.connections[usize::from(tcp.source_port() ^ tcp.destination_port() ^ 80)]
    }

    /// Runs on with receivers that read at once, and returns each one's Mbit/s meanwhile.
    fn run(&mut self, millis: u64) -> Vec<f64> {
        self.run_with(millis, |connection| {
            connection.full_at = connection.received + connection.case.buffer
        })
    }

    fn run_with(&mut self, millis: u64, read: fn(&mut Connection)) -> Vec<f64> {
        let before: Vec<_> =
            self.connections.iter().map(|connection| connection.received).collect();
        for step in 0..millis as usize * 10 {
            let (now, worker) =
                (self.rig.now + Duration::from_micros(100), step / 1000 % self.rig.workers.len());
            for (port, frame) in self.rig.run_until(now) {
                let frame = self.wrapping.unwrap(&frame);
                if is_ignored(&frame) {
                    continue;
                } else if port == LAN {
                    self.wires[1].push_back((now + self.delay, frame));
                } else {
                    read(self.connection(&frame));
                    let ack = self.connection(&frame).answer(1, &frame, now).remove(0);
                    let segments = self.connection(&frame).received / u64::from(MSS);
                    if !self.delays_acks || segments.is_multiple_of(2) {
                        self.rig.receive(worker, WAN, &self.wrapping.wrap(&ack));
                    }
                }
            }
            while let Some((_, frame)) = self.wires[0].pop_front_if(|(due, _)| *due <= now) {
                self.rig.receive(0, LAN, &self.wrapping.wrap(&frame));
            }
            while let Some((_, frame)) = self.wires[1].pop_front_if(|(due, _)| *due <= now) {
                let sent = self.connection(&frame).answer(0, &frame, now);
                self.wires[0].extend(sent.into_iter().map(|frame| (now + self.delay, frame)));
            }
        }
        let mbit = |(connection, before): (&Connection, u64)| {
            (connection.received - before) as f64 / 125.0 / millis as f64
        };
        self.connections.iter().zip(before).map(mbit).collect()
    }

    fn set_rate(&mut self, mbit: u64) {
        let now = self.rig.now;
        self.rig
            .workers
            .iter_mut()
            .for_each(|worker| _ = worker.set_rate(WAN, Rate::from_bps(mbit * 1_000_000), now));
    }

    fn queue(&self) -> crate::base::stats::QueueStats {
        self.rig.stats().ports["wan"].queue.clone().unwrap()
    }

    /// Checks that the link is full of data, and that its queue is short.
    #[track_caller]
    fn assert_full_and_short(&mut self, mbit: f64) {
        let delivered: f64 = self.run(500).iter().sum();
        let wait_ms = self.queue().backlog_bytes as f64 / 125.0 / mbit;
        assert!(
            delivered > 0.93 * mbit && wait_ms < 5.0,
            "{delivered} of {mbit} Mbit/s, {wait_ms} ms"
        );
    }
}

#[test]
fn the_window_follows_the_capacity_without_a_mark_or_a_loss() {
    for case in [
        USUAL,
        Case { ends: ENDS[1], receiver_opens: false, ..USUAL },
        Case { first_sequence: 0x7fff_ff00, has_timestamps: false, ..USUAL },
        Case { first_sequence: 0xffff_ff00, has_timestamps: false, receiver_opens: false, ..USUAL },
        Case { shifts: [Some(0), Some(10)], ..USUAL },
    ] {
        let mut link = Link::new(&[case], 1);
        for mbit in [100, 20, 150] {
            link.set_rate(mbit);
            link.run(if mbit == 20 { 350 } else { 200 });
            link.assert_full_and_short(mbit as f64);
        }
        assert_eq!(link.queue().ce_marked(), 0);
    }
}

#[test]
fn a_bridge_steers_inside_tags_and_pppoe() {
    for (wrapping, ends) in Wrapping::ALL.into_iter().zip(ENDS.into_iter().cycle()) {
        let rig = Rig::with_workers(&bridged("rate = '20mbit'\npipeline = 'edge'"), 2);
        let mut link = Link::through(rig, wrapping, &[Case { ends, ..USUAL }]);
        link.run(500);
        link.assert_full_and_short(20.0);
        assert_eq!(link.queue().ce_marked(), 0, "{wrapping:?}");
    }
}

#[test]
fn any_scaling_is_read_as_the_hosts_read_it() {
    for shifts in
        [[None, None], [None, Some(7)], [Some(7), None], [Some(7), Some(0)], [Some(7), Some(14)]]
    {
        let mut link = Link::new(&[Case { shifts, ..USUAL }], 1);
        link.set_rate(5);
        link.run(500);
        assert!(link.run(200)[0] > 4.6, "with {shifts:?}");
        assert!(link.queue().steering.unwrap().windows_lowered > 100, "with {shifts:?}");
    }
}

#[test]
fn a_zero_window_reopens() {
    let mut link = Link::new(&[USUAL], 1);
    link.run(300);
    link.run_with(500, |_| ());
    assert_eq!(link.run_with(100, |_| ()), [0.0]);

    let now = link.rig.now;
    link.connections[0].full_at += 1 << 21;
    let update = link.connections[0].frame(1, ACK, 0, now);
    link.rig.receive(0, WAN, &update);
    link.run(100);
    link.assert_full_and_short(100.0);
}

#[test]
fn flows_share_equally_and_a_longer_path_is_noticed() {
    let mut link = Link::new(&[USUAL], 1);
    link.run(500);
    (0..3).for_each(|_| link.open(USUAL));
    link.run(1500);
    assert!(link.run(500).iter().all(|mbit| (mbit / 23.9 - 1.0).abs() < 0.03));
    link.assert_full_and_short(100.0);

    link.delay = DELAY * 2;
    link.run(5000);
    link.assert_full_and_short(100.0);
}

#[test]
fn hosts_share_equally_whatever_their_flows() {
    let to_other = Case { ends: (USUAL.ends.0, "198.19.0.10"), ..USUAL };
    let from_other = Case { ends: ("198.18.0.3", USUAL.ends.1), ..USUAL };
    for (mbit, many, lone) in [(20, 16, to_other), (100, 16, from_other), (5, 4, to_other)] {
        let config = bridged(&format!("rate = '{mbit}mbit'\npipeline = 'edge'"));
        let mut link = Link::through(Rig::new(&config), Wrapping::NONE, &vec![USUAL; many]);
        link.run(1000);
        link.open(lone);
        link.run(1500);
        let marks = link.queue().ce_marked();
        let rates = link.run(1000);
        let (total, queue) = (rates.iter().sum::<f64>(), link.queue());
        assert!(
            (rates[many] / total - 0.5).abs() < 0.03 && total > 0.94 * mbit as f64,
            "{rates:?}"
        );
        // Each flow may keep two frames, beside a few milliseconds of the link.
        let allowed = 2 * 1500 * rates.len() as u64 + 5 * 125 * mbit;
        assert!(queue.backlog_bytes < allowed && queue.ce_marked() == marks, "{queue:?}");
    }
}

#[test]
fn both_directions_of_a_thousand_connections_find_their_state() {
    for workers in [1, 2] {
        let mut link = Link::new(&[], workers);
        for _ in 0..1000 {
            link.open(Case { buffer: 4000, ..USUAL });
            link.run_with(1, |_| ());
        }
        link.run_with(200, |_| ());
        let steering = link.queue().steering.unwrap();
        assert_eq!(
            (steering.connections, steering.steered_packets, steering.unsteered_packets),
            (1000, 2000, 0)
        );
    }
}

#[test]
fn a_flood_of_syns_does_not_push_a_connection_out() {
    let mut link = Link::new(&[USUAL], 1);
    link.run(300);
    for number in 0..200_000_u32 {
        let source = std::net::Ipv4Addr::from_bits(0xc613_0000 + (number >> 8)).into();
        let to_router = Datagram::new(ENDS[0].1, "198.18.1.1");
        let headers = Datagram { source, to_mac: port_mac(WAN), ..to_router }.headers();
        let mut syn = Vec::new();
        headers.tcp(number as u16 & 0xff, 80, 0, 1000).syn().write(&mut syn, &[]).unwrap();
        link.rig.receive(0, WAN, &syn);
    }
    assert_eq!(link.queue().steering.unwrap().connections, 65_536);
    link.set_rate(20);
    link.run(350);
    link.assert_full_and_short(20.0);
}

#[test]
fn a_connection_whose_handshake_was_missed_is_forwarded_untouched() {
    let mut rig = Rig::new(&two_ports("rate = '1mbit'\npipeline = 'edge'"));
    let (host, server) = ENDS[0];
    let ack = |datagram: Datagram| {
        let mut frame = Vec::new();
        datagram.headers().tcp(1, 80, 5, 0xffff).ack(7).write(&mut frame, &[]).unwrap();
        frame
    };
    let frame = ack(Datagram { to_mac: port_mac(WAN), ..Datagram::new(server, host) });
    assert_eq!(only(LAN, rig.exchange(WAN, &frame))[34..], frame[34..]);
}

#[test]
fn a_window_too_coarse_to_shrink_leaves_the_flow_to_codel() {
    let mut link = Link::new(&[Case { shifts: [Some(7), Some(11)], ..USUAL }], 1);
    link.run(300);
    link.set_rate(20);
    link.run(700);
    assert!(link.queue().ce_marked() > 0);
}
