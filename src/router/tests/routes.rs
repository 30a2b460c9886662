//! Equal paths, routes that drop, and links that go down.

use std::{collections::BTreeMap, convert::Infallible, net::IpAddr, sync::Arc};

use ipnet::IpNet;

use super::*;
use crate::{
    dataplane::route::{Neighbor, NextHop, Route, Target},
    testing::Datagram,
};

/// A third port, and for 198.19.8.0/24 and 2001:db8:8::/48 two gateways on `wan` and one on that.
fn three_paths() -> String {
    two_ports("[[port]]\nname = 'alt'\ndevice = 'tap:alt'\naddresses = ['198.18.2.1/24', '2001:db8:2::1/64']")
        .replace(
            "route = [",
            "route = [{ prefix = '198.19.8.0/24', via = ['198.18.1.2', '198.18.1.3', '198.18.2.2'] },
                { prefix = '2001:db8:8::/48', via = ['2001:db8:1::2', '2001:db8:1::3', '2001:db8:2::2'] },
                { prefix = '198.19.9.0/24', via = '198.18.2.2' },
                { prefix = '198.19.1.0/24', type = 'blackhole' },
                { prefix = '198.19.2.0/24', type = 'unreachable' },
                { prefix = '2001:db8:3::/48', type = 'prohibit' },",
        )
        .replace(
            "neighbor = [",
            "neighbor = [{ address = '198.18.1.3', mac = '02:00:00:00:02:03' },
                { address = '2001:db8:1::3', mac = '02:00:00:00:02:03' },
                { address = '198.18.2.2', mac = '02:00:00:00:02:04' },
                { address = '2001:db8:2::2', mac = '02:00:00:00:02:04' },",
        )
}

/// The last byte of the MAC to which each of 3,000 flows goes.
fn paths(rig: &mut Rig, datagram: Datagram) -> Vec<u8> {
    let path = |port| {
        let sent = rig.exchange(LAN, &datagram.port(port).frame());
        sent.iter().find(|(_, frame)| testing::port_and_number(frame).is_some()).unwrap().1[5]
    };
    (0..3000).map(path).collect()
}

#[test]
fn flows_spread_evenly_and_only_those_of_a_dead_link_move() {
    for (source, destination) in [("198.18.0.2", "198.19.8.1"), ("2001:db8::2", "2001:db8:8::1")] {
        let (mut rig, datagram) =
            (Rig::with_workers(&three_paths(), 2), Datagram::new(source, destination));
        let before = paths(&mut rig, datagram);
        for gateway in 2..=4 {
            let flows = before.iter().filter(|&&path| path == gateway).count();
            assert!((900..1100).contains(&flows), "{flows} flows to gateway {gateway}");
        }

        rig.set_links(&[true, true, false]);
        let during = paths(&mut rig, datagram);
        assert!(before.iter().zip(&during).all(|(&old, &new)| if old == 4 {
            new != 4
        } else {
            new == old
        }));
        rig.set_links(&[true; 3]);
        assert_eq!(paths(&mut rig, datagram), before);
    }
}

#[test]
fn a_route_over_a_dead_link_yields_to_a_wider_one_but_not_to_none() {
    let mut rig = Rig::new(&three_paths());
    let frame = Datagram::new("198.18.0.2", "198.19.9.1").frame();
    for (links, expected) in [([true; 3], 2), ([true, true, false], WAN), ([true, false, false], 2)]
    {
        rig.set_links(&links);
        only(expected, rig.exchange(LAN, &frame));
        assert_eq!(["lan", "wan", "alt"].map(|name| rig.stats().ports[name].link_up), links);
    }
}

#[test]
fn a_link_that_comes_up_hears_the_routers_addresses() {
    let mut rig = Rig::new(&three_paths());
    rig.set_links(&[true, false, true]);
    rig.set_links(&[true; 3]);
    let [(WAN, arp), (WAN, advertisement)] = &rig.run_until(rig.now)[..] else { panic!() };
    assert_eq!(
        (&arp[..6], &arp[28..32], &arp[38..42]),
        (&[255; 6][..], &[198, 18, 1, 1][..], &[198, 18, 1, 1][..])
    );
    // Router and override, but not solicited (RFC 4861, section 7.2.6).
    let message = icmp_message(advertisement);
    assert_eq!((message[0], message[4]), (136, 0xa0));
}

#[test]
fn a_route_that_drops_tells_the_sender_what_its_type_says() {
    let mut rig = Rig::new(&three_paths());
    assert_eq!(rig.exchange(LAN, &Datagram::new("198.18.0.2", "198.19.1.1").frame()), []);
    for (source, destination, expected) in
        [("198.18.0.2", "198.19.2.1", [3, 1]), ("2001:db8::2", "2001:db8:3::1", [1, 1])]
    {
        let error = only(LAN, rig.exchange(LAN, &Datagram::new(source, destination).frame()));
        assert_eq!(icmp_message(&error)[..2], expected);
    }
    assert_eq!(rig.drops("lan"), [(DropReason::Blackhole, 3)]);
}

#[test]
fn a_packet_from_the_routers_own_address_is_a_martian() {
    let mut rig = Rig::new(&two_ports(""));
    assert_eq!(rig.exchange(LAN, &Datagram::new("198.18.1.1", "198.19.0.9").frame()), []);
    only(WAN, rig.exchange(LAN, &Datagram::new("198.19.1.1", "198.19.0.9").frame()));
    assert_eq!(rig.drops("lan"), [(DropReason::Martian, 1)]);
}

/// Both routers have the same routes after each step, but only one got them by changes.
#[test]
fn a_table_that_is_changed_in_place_leads_where_a_new_one_would() {
    let mut rng = fastrand::Rng::with_seed(1);
    for links in [[true; 3], [true, true, false]] {
        let [mut changed, mut rebuilt] = [(); 2].map(|()| Rig::new(&three_paths()));
        [&mut changed, &mut rebuilt].into_iter().for_each(|rig| rig.set_links(&links));
        let (mut routes, mut rebuilds) = (BTreeMap::new(), 0);
        for _ in 0..400 {
            let known = rng.choice(routes.keys().copied()).filter(|_| rng.u8(..3) == 0);
            let prefix = known.unwrap_or_else(|| nested_prefix(&mut rng));
            let target = (known.is_none() || rng.bool()).then(|| some_target(&mut rng));
            routes.remove(&prefix);
            routes.extend(target.clone().map(|target| (prefix, target)));

            let Rig { planner, workers, devices, now } = &mut changed;
            let before = Arc::clone(&workers[0].shared.routing);
            let Ok(()) = planner.change_learned(vec![(prefix, target)], |mut updates| {
                workers[0].apply(&mut updates[0], devices, *now);
                Ok::<_, Infallible>(())
            });
            let all =
                routes.iter().map(|(&prefix, target)| Route { prefix, target: target.clone() });
            let updates =
                rebuilt.planner.set_learned(Learned { routes: all.collect(), neighbors: vec![] });
            rebuilt.apply(updates);

            let [ours, theirs] = [&changed, &rebuilt].map(|rig| &rig.workers[0].shared.routing);
            rebuilds += u32::from(!Arc::ptr_eq(&before, ours));
            let others = (0..100).map(|_| nested_prefix(&mut rng));
            for prefix in routes.keys().copied().chain(others).chain([prefix]) {
                for address in [prefix.network(), prefix.broadcast()] {
                    assert_eq!(ours.lookup(address), theirs.lookup(address), "{address}");
                }
            }
        }
        // New next hops and used-up nodes need a new table.
        assert!((1..40).contains(&rebuilds), "{rebuilds}");
    }
}

/// Few distinct bytes, so that prefixes nest in each other and in those of the config.
fn nested_prefix(rng: &mut fastrand::Rng) -> IpNet {
    let mut bytes = [0; 16].map(|_: u8| rng.choice([0, 1, 8, 9, 255]).unwrap());
    let (address, len): (IpAddr, _) = if rng.bool() {
        ([198, rng.u8(18..20), bytes[2], bytes[3]].into(), rng.u8(1..=32))
    } else {
        bytes[..5].copy_from_slice(&[0x20, 0x01, 0x0d, 0xb8, 0]);
        (bytes.into(), rng.u8(1..=128))
    };
    IpNet::new(address, len).unwrap().trunc()
}

fn some_target(rng: &mut fastrand::Rng) -> Target {
    let gateway =
        |port: u8, host| Neighbor { port: port.into(), address: [198, 18, port, host].into() };
    match rng.u8(..8) {
        0 => Target::One(NextHop::OnLink { port: 0 }),
        1 => Target::Multipath([gateway(1, 2), gateway(2, rng.u8(2..4))].into()),
        _ => Target::One(NextHop::Gateway(gateway(rng.u8(1..3), rng.u8(2..5)))),
    }
}
