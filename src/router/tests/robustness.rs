use super::{
    neighbors::{arp, ndp},
    *,
};
use crate::{base::units::Duration, testing::Datagram, wire::View};

/// Two loops to the gateway. The first carries what is sent to 198.19.7.0/24.
pub(super) fn with_loops(wan_keys: &str) -> String {
    let table = |name, id| format!("\n[[loop]]\nname = '{name}'\npeer = '198.18.1.2'\nid = {id}");
    two_ports(&format!("{wan_keys}{}{}", table("out", 1), table("back", 2)))
        .replace("route = [", "route = [{ prefix = '198.19.7.0/24', loop = 'out' },")
}

/// Makes a message of one loop look like one from the peer of the other, by swapping the
/// identifiers and the addresses, also those of the packet that it carries.
pub(super) fn reflect(frame: &mut [u8]) {
    use crate::wire::lgcc::{DATA, v2::RETRANSMISSION};

    frame[..12].rotate_left(6);
    frame[26..34].rotate_left(4);
    if let [.., high, low, _, kind, 0, id] = &mut frame[..46] {
        let mut checksum = [*high, *low];
        crate::wire::checksum::update(&mut checksum, [0, *id], [0, *id ^ 3]);
        *id ^= 3;
        if *kind != DATA {
            [*high, *low] = checksum;
        }
        if let (DATA | RETRANSMISSION, Some(addresses)) = (*kind, frame.get_mut(82..90)) {
            addresses.rotate_left(4);
        }
    }
}

/// A SYN with options, its answer, and an ACK.
pub(super) fn handshake() -> [Vec<u8>; 3] {
    use etherparse::TcpOptionElement::{MaximumSegmentSize, Timestamp, WindowScale};

    let (host, server) = ENDS[0];
    let out = || Datagram::new(host, server).headers();
    let back = Datagram { to_mac: port_mac(WAN), ..Datagram::new(server, host) }.headers();
    [
        out().tcp(1, 2, 0, 9000).syn(),
        back.tcp(2, 1, 0, 9000).syn().ack(1),
        out().tcp(1, 2, 1, 9000).ack(1),
    ]
    .map(|builder| {
        let (options, mut frame) =
            ([MaximumSegmentSize(1460), WindowScale(7), Timestamp(1, 1)], Vec::new());
        builder.options(&options).unwrap().write(&mut frame, &[0; 20]).unwrap();
        frame
    })
}

#[test]
fn no_damaged_frame_panics_a_worker_or_goes_uncounted() {
    let mut rig =
        Rig::with_workers(&with_loops("mtu = 1400\nrate = '60mbit'\npipeline = 'edge'"), 2);
    let mut seeds = vec![
        arp(1, (GATEWAY_MAC, 7), ([0xff; 6], 1)),
        ndp(135, 0, ("2001:db8:1::7", "2001:db8:1::1"), "2001:db8:1::1", GATEWAY_MAC),
        Datagram { len: 1514, dont_fragment: false, ..Datagram::new("198.18.0.2", "198.19.7.7") }
            .frame(),
        Datagram::new("198.18.0.2", "198.18.0.1").frame(),
    ];
    seeds.extend(ENDS.map(|(source, destination)| Datagram::new(source, destination).frame()));
    seeds.extend(handshake());
    seeds.extend(vec![seeds[0].clone(); 6]);

    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..300_000 {
        let mut frame = rng.choice(&seeds).unwrap().clone();
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..frame.len().min(110));
            frame[at] = if rng.bool() {
                rng.u8(..)
            } else {
                rng.choice([0, 1, 44, 58, 0x46, 0xff]).unwrap()
            };
        }
        // Most damage must get past the first checksum to be of interest.
        if let Some((header, options)) = crate::wire::ipv4::Header::split_mut(&mut frame[14..])
            && header.version_and_len >> 4 == 4
        {
            header.fill_checksum(options);
        }
        if rng.u8(..10) == 0 {
            frame.truncate(rng.usize(..frame.len()));
        }
        rig.receive(rng.usize(..2), usize::from(frame.get(5) != Some(&1)), &frame);

        // What the router sends comes back as new material, loop messages included.
        for (_, mut sent) in rig.run_until(rig.now + Duration::from_micros(200)) {
            if sent.len() >= 58 {
                reflect(&mut sent);
                rig.receive(0, WAN, &sent);
            }
            seeds[rng.usize(9..15)] = sent;
        }
    }
    let stats = rig.stats();
    assert!(
        stats.loops["out"].sender.reports > 100 && stats.loops["back"].receiver.packets > 100,
        "{stats:?}"
    );
}
