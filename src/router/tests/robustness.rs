use super::{
    neighbors::{arp, ndp},
    *,
};
use crate::{testing::Datagram, units::Duration, wire::View};

/// A loop to the gateway, which carries what is sent to 198.19.7.0/24.
pub(super) fn with_loop(wan_keys: &str) -> String {
    two_ports(&format!("{wan_keys}\n[[loop]]\nname = 'far'\npeer = '198.18.1.2'"))
        .replace("route = [", "route = [{ prefix = '198.19.7.0/24', loop = 'far' },")
}

/// Turns a loop message that the router sent into one from its peer, by swapping the addresses,
/// and those of the packet that it carries.
pub(super) fn reflect(frame: &mut [u8]) {
    frame[..12].rotate_left(6);
    frame[26..34].rotate_left(4);
    if frame[42..44] == [1, 0] && frame.len() >= 86 {
        frame[78..86].rotate_left(4);
    }
}

#[test]
fn no_damaged_frame_panics_a_worker_or_goes_uncounted() {
    let mut rig =
        Rig::with_workers(&with_loop("mtu = 1400\nrate = '20mbit'\npipeline = 'dual-red'"), 2);
    let mut seeds = vec![
        arp(1, (GATEWAY_MAC, 7), ([0xff; 6], 1)),
        ndp(135, 0, ("2001:db8:1::7", "2001:db8:1::1"), "2001:db8:1::1", GATEWAY_MAC),
        Datagram { len: 1514, dont_fragment: false, ..Datagram::new("198.18.0.2", "198.19.7.7") }
            .frame(),
        Datagram::new("198.18.0.2", "198.18.0.1").frame(),
    ];
    seeds.extend(ENDS.map(|(source, destination)| Datagram::new(source, destination).frame()));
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
            if sent.len() >= 60 {
                reflect(&mut sent);
                rig.receive(0, WAN, &sent);
            }
            seeds[rng.usize(6..12)] = sent;
        }
    }
    let stats = rig.stats();
    assert!(
        stats.loops["far"].sender.reports > 100 && stats.loops["far"].receiver.packets > 100,
        "{stats:?}"
    );
}
