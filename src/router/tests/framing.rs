//! A shaped port at each size of frame, against what such a link would carry.

use super::*;
use crate::{base::units::Duration, config::Source, testing::Datagram};

/// The bytes that each IP packet of `ip_len` is charged, going by the time that 200 of them take.
fn charged(rig: &mut Rig, [from, to]: [usize; 2], ip_len: usize) -> f64 {
    let frame = Datagram { len: 14 + ip_len, ..Datagram::new(ENDS[0].0, ENDS[0].1) }.frame();
    rig.run_until(rig.now + Duration::from_secs(1));
    (0..=200).for_each(|_| rig.receive(0, from, &frame));
    let (start, mut sent) = (rig.now, 0);
    while sent <= 200 {
        let frames = rig.run_until(rig.now + Duration::from_micros(10));
        sent += frames.iter().filter(|(port, _)| *port == to).count();
    }
    // At 8 Mbit/s, a byte takes a microsecond.
    (rig.now - start).as_micros() as f64 / 200.0
}

fn atm(bytes: usize) -> f64 {
    (bytes.div_ceil(48) * 53) as f64
}

/// What a packet with so many bytes of IP takes on a link.
type Cost = fn(usize) -> f64;

#[test]
fn each_type_of_link_is_shaped_within_a_thousandth_at_every_size() {
    // The bytes around IP are those of tc-cake(8), with Ethernet's padding where the link has it.
    let links: [(&str, Cost); 13] = [
        ("", |ip| (ip + 14).max(60) as f64),
        ("overhead = -4", |ip| (ip + 10).max(56) as f64),
        ("overhead = -14\nmin_size = 100", |ip| ip.max(100) as f64),
        ("framing = 'raw-ip'", |ip| ip as f64),
        ("framing = 'ethernet'", |ip| (ip + 38).max(84) as f64),
        ("framing = 'Ethernet'\noverhead = 4", |ip| (ip + 42).max(88) as f64),
        ("framing = 'docsis'", |ip| (ip + 18).max(64) as f64),
        ("framing = 'pppoe-ptm'", |ip| (ip + 30).max(68) as f64 * 65.0 / 64.0),
        ("framing = 'bridged-ptm'", |ip| (ip + 22).max(68) as f64 * 65.0 / 64.0),
        ("framing = 'pppoa-vcmux'", |ip| atm(ip + 10)),
        ("framing = 'ipoa-llcsnap'", |ip| atm(ip + 16)),
        ("framing = 'pppoe-llcsnap'", |ip| atm(ip + 40)),
        ("framing = 'atm'\noverhead = 18", |ip| atm(ip.max(46) + 32)),
    ];
    for (keys, cost) in links {
        let mut rig = Rig::new(&bridged(&format!("rate = '8mbit'\n{keys}")));
        for ip_len in [32, 38, 39, 46, 56, 57, 64, 65, 86, 87, 576, 1500] {
            let (charged, cost) = (charged(&mut rig, [LAN, WAN], ip_len), cost(ip_len));
            assert!((charged / cost - 1.0).abs() < 0.001, "{keys}: {charged} for {ip_len} B");
        }
    }
}

#[test]
fn a_reload_changes_the_framing_in_both_directions() {
    let keys = "rate = '8mbit'\ningress = { rate = '8mbit', pipeline = 'fifo' }";
    let mut rig = Rig::new(&bridged(keys));
    let changes = rig.reload(&bridged(&format!("{keys}\nframing = 'pppoa-vcmux'")));
    assert_eq!(changes.unwrap(), ["port wan: overhead, framing"]);
    for ports in [[LAN, WAN], [WAN, LAN]] {
        assert_eq!(charged(&mut rig, ports, 100).round(), 159.0);
    }
}

#[test]
fn a_wrong_framing_is_refused_with_what_is_allowed() {
    for (keys, expected) in [
        ("framing = 'pppoe-pmt'", "did you mean `pppoe-ptm`"),
        ("overhead = -60", "from -59 to 256"),
        ("min_size = 0", "from 1 to 256"),
    ] {
        let source = Source::new("test.toml", bridged(&format!("rate = '8mbit'\n{keys}")));
        let error = crate::Config::from_source(&source).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
