//! The follower against a real kernel, which `ip` changes. These tests need root.

use std::{
    collections::BTreeMap,
    sync::mpsc::{self, Receiver},
    thread,
    time::Duration,
};

use anyhow::Result;
use lotka_lab::{Namespace, Process};

use super::*;
use crate::{
    base::stats::{KernelStats, LeftOut},
    dataplane::route::{Interface, NextHop, Route, Target},
    wire::ethernet::Mac,
};

/// Twins `t0` and `t1` on subnets 0 and 1, and the management interface `eth` on subnet 9.
struct Bench {
    namespace: Namespace,
    _taps: [Process; 3],
    twins: Vec<Twin>,
    news: Receiver<Result<News>>,
    fences: u32,
    stats: KernelStats,
}

macro_rules! bench {
    ($limits:expr) => {
        match lotka_lab::has_privileges() {
            true => Bench::new($limits)?,
            false => return crate::testing::skip_without_root(),
        }
    };
}

impl Bench {
    fn new(limits: Limits) -> Result<Self> {
        let namespace = Namespace::new()?;
        // A tap can have a carrier only while something holds it open.
        let hold = |name| {
            let tap = format!("TUN,tun-type=tap,iff-up,tun-name={name}");
            let mut socat = Process::start(namespace.command("socat").args([
                "-d",
                "-d",
                "-u",
                &tap,
                "OPEN:/dev/null",
            ]))?;
            socat.wait_for_output("starting data transfer").map(|()| socat)
        };
        let _taps = [hold("t0")?, hold("t1")?, hold("eth")?];
        namespace
            .shell("ip addr add 198.18.9.1/24 dev eth; ip addr add 2001:db8:9::1/64 dev eth")?;
        let (sender, news) = mpsc::sync_channel(0);
        let twins = namespace.within(|| {
            let twins = vec![twin(0)?, twin(1)?];
            let mut follower = Follower::new(twins.clone(), limits)?;
            // It ends once nobody listens and something changes, or else with the tests.
            thread::spawn(move || while sender.send(follower.next()).is_ok() {});
            Ok(twins)
        })?;
        Ok(Self { namespace, _taps, twins, news, fences: 0, stats: KernelStats::default() })
    }

    /// Runs the `ip` commands on the lines of `script`.
    fn ip(&self, script: &str) -> Result<()> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, script.replace(';', "\n"))?;
        self.namespace.shell(&format!("ip -batch {}", file.path().display())).map(drop)
    }

    fn next_news(&self) -> Result<News> {
        self.news.recv_timeout(Duration::from_secs(20))?
    }

    fn next(&self) -> Result<Snapshot> {
        loop {
            if let News::All(snapshot) = self.next_news()? {
                return Ok(snapshot);
            }
        }
    }

    /// The routes and neighbours after `script`. A neighbour marks the end of its events.
    fn after(&mut self, script: &str) -> Result<Vec<String>> {
        self.ip(script)?;
        // A second round gives an unconfirmed dump the time to be repeated.
        let snapshot = self.fence().and_then(|_| self.fence())?;
        self.stats = snapshot.stats;
        let routes = snapshot.routes.iter().map(|route| {
            let gateways = route.target.gateways().iter();
            let gateways: Vec<_> =
                gateways.map(|at| format!("{}%{}", at.address, at.port)).collect();
            match &route.target {
                Target::One(NextHop::OnLink { port }) => format!("{} %{port}", route.prefix),
                Target::One(hop) if gateways.is_empty() => format!("{} {hop:?}", route.prefix),
                _ => format!("{} {}", route.prefix, gateways.join(" ")),
            }
        });
        let neighbors = snapshot.neighbors[1..].iter();
        Ok(routes
            .chain(neighbors.map(|(at, mac)| format!("{}%{} {mac}", at.address, at.port)))
            .collect())
    }

    fn fence(&mut self) -> Result<Snapshot> {
        self.fences += 1;
        let mac = Mac([2, 0, 0, 0, 9, self.fences as u8]);
        self.ip(&format!("neighbor replace 10.0.0.0 lladdr {mac} dev t0"))?;
        loop {
            let snapshot = self.next()?;
            if snapshot.neighbors.first().is_some_and(|&(_, known)| known == mac) {
                return Ok(snapshot);
            }
        }
    }

    #[track_caller]
    fn expect(&mut self, script: &str, expected: &[&str]) {
        assert_eq!(self.after(script).unwrap(), expected, "after {script}");
    }

    /// A dump must find what the events have led to.
    #[track_caller]
    fn expect_twice(&mut self, script: &str, expected: &[&str]) {
        self.expect(script, expected);
        let dumps = self.stats.dumps;
        self.expect("addr add 127.0.0.9/8 dev lo; addr del 127.0.0.9/8 dev lo", expected);
        assert!(self.stats.dumps > dumps);
    }
}

fn twin(port: u16) -> Result<Twin> {
    let addresses = [format!("198.18.{port}.1/24"), format!("2001:db8:{port}::1/64")];
    let addresses = addresses.map(|address| address.parse().unwrap()).into();
    let interface = Interface {
        mac: Mac([2, 0, 0, 0, 0, 1]),
        mtu: 1400,
        is_up: true,
        is_raw_ip: false,
        addresses,
    };
    Twin::set_up(&format!("t{port}"), port, &interface)
}

#[test]
fn the_lowest_metric_through_a_twin_wins() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    for (prefix, [a, b, other]) in [
        ("0.0.0.0/0", ["198.18.0.2", "198.18.1.2", "198.18.9.2"]),
        ("::/0", ["2001:db8::2", "2001:db8:1::2", "2001:db8:9::2"]),
    ] {
        let (via_a, via_b) = (format!("{prefix} {a}%0"), format!("{prefix} {b}%1"));
        for (command, expected) in [
            (format!("add {prefix} via {other} metric 1"), None),
            (format!("add {prefix} via {a} metric 30"), Some(&via_a)),
            (format!("add {prefix} via {b} metric 20"), Some(&via_b)),
            (format!("replace {prefix} via {other} metric 20"), Some(&via_a)),
            (format!("replace {prefix} via {b} metric 30"), Some(&via_b)),
            (format!("del {prefix} metric 30"), None),
        ] {
            let expected: Vec<_> = expected.map(String::as_str).into_iter().collect();
            bench.expect_twice(&format!("route {command}"), &expected);
        }
    }
    Ok(())
}

#[test]
fn ipv4_routes_of_one_metric_keep_the_kernels_order() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    for (verb, host, best) in [
        ("add", "2", 2),
        ("append", "3", 2),
        ("prepend", "4", 4),
        ("append", "4 mtu 1300", 4),
        ("del", "4 mtu 1300", 4),
        ("replace", "5", 5),
        ("del", "5", 2),
        ("del", "2", 3),
    ] {
        let script = format!("route {verb} 10.0.0.0/8 via 198.18.0.{host}");
        bench.expect(&script, &[&format!("10.0.0.0/8 198.18.0.{best}%0")]);
    }
    Ok(())
}

#[test]
fn ipv6_paths_come_and_go_singly_and_together() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    let hops = |hosts: &[u8]| -> String {
        hosts.iter().map(|host| format!(" nexthop via fe80::{host} dev t0")).collect()
    };
    bench.after("")?;
    let dumps = bench.stats.dumps;
    for (command, expected) in [
        ("add fd00::/8 via fe80::2 dev t0".into(), &[2][..]),
        ("append fd00::/8 via fe80::3 dev t0 proto bird".into(), &[2, 3]),
        (format!("append fd00::/8 {}", hops(&[4, 5])), &[2, 3, 4, 5]),
        ("del fd00::/8 via fe80::2 dev t0".into(), &[3, 4, 5]),
        (format!("del fd00::/8 {}", hops(&[3, 5])), &[4]),
        (format!("replace fd00::/8 {}", hops(&[6, 7])), &[6, 7]),
        ("replace fd00::/8 via fe80::8 dev t0".into(), &[8]),
        (format!("append fd00::/8 {}", hops(&[2, 3])), &[2, 3, 8]),
    ] {
        let gateways: String = expected.iter().map(|host| format!(" fe80::{host}%0")).collect();
        bench.expect(&format!("route {command}"), &[&format!("fd00::/8{gateways}")]);
    }
    // Links that have just come up may still cause a few.
    assert!(bench.stats.dumps < dumps + 4, "the events alone did not do");
    bench.expect_twice("", &["fd00::/8 fe80::2%0 fe80::3%0 fe80::8%0"]);
    bench.expect("route del fd00::/8", &[]);
    Ok(())
}

#[test]
fn each_kind_of_route_is_taken_or_passed_over() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    bench.expect_twice(
        "route add 10.1.0.0/16 nexthop via 198.18.1.2 nexthop via 198.18.9.2 nexthop via 198.18.0.2
        route add 10.2.0.0/16 via inet6 fe80::2 dev t1
        route add 10.3.0.0/16 nexthop via inet6 fe80::2 dev t1 nexthop via 192.0.2.9 dev t0 onlink
        route add 10.4.0.0/16 dev t1; route add fd04::/16 dev t0
        route add blackhole 10.5.0.0/16; route add unreachable fd05::/16; route add prohibit fd06::/16
        addr add 192.0.2.1/32 dev lo; addr add 2001:db8:f::1/128 dev lo
        route add 10.9.0.0/16 via 198.18.0.2 table 7; route add 10.9.0.0/16 via 198.18.0.2 table 510
        route add 10.9.0.0/16 tos 8 via 198.18.0.2; route add throw 10.9.0.0/16
        route add fd09::/16 from fd00::/16 dev t0; route add 224.1.0.0/16 dev t0
        addr add 192.0.2.2/32 dev eth",
        &[
            "10.1.0.0/16 198.18.0.2%0 198.18.1.2%1",
            "10.2.0.0/16 fe80::2%1",
            "10.3.0.0/16 192.0.2.9%0 fe80::2%1",
            "10.4.0.0/16 %1",
            "10.5.0.0/16 Discard(Blackhole)",
            "fd04::/16 %0",
            "fd05::/16 Discard(Unreachable)",
            "fd06::/16 Discard(Prohibit)",
            "192.0.2.1/32 Local",
            "2001:db8:f::1/128 Local",
        ],
    );
    let flush = "route flush root 10.0.0.0/8; addr flush dev lo
        route del fd04::/16; route del unreachable fd05::/16; route del prohibit fd06::/16";
    bench.expect(flush, &[]);
    Ok(())
}

#[test]
fn nexthop_objects_are_followed_through_their_silent_changes() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    bench.expect_twice(
        "nexthop add id 1 via 198.18.0.2 dev t0; nexthop add id 2 via 198.18.1.2 dev t1
        nexthop add id 3 group 1/2; route add 10.0.0.0/8 nhid 3",
        &["10.0.0.0/8 198.18.0.2%0 198.18.1.2%1"],
    );
    let script = "nexthop replace id 1 via 198.18.0.3 dev t0";
    bench.expect(script, &["10.0.0.0/8 198.18.0.3%0 198.18.1.2%1"]);
    bench.expect("nexthop del id 2", &["10.0.0.0/8 198.18.0.3%0"]);
    bench.expect("nexthop del id 1", &[]);

    bench.namespace.shell("echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode")?;
    bench.expect("nexthop add id 1 via 198.18.0.2 dev t0; route add 10.0.0.0/8 nhid 1", &[]);
    assert_eq!(bench.stats.left_out, LeftOut { unsupported: 1, ..LeftOut::default() });
    Ok(())
}

#[test]
fn routes_follow_links_and_addresses_though_the_kernel_says_nothing() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    let all = ["10.1.0.0/16 198.18.0.2%0 198.18.1.2%1", "10.2.0.0/16 198.18.1.2%1"];
    let without_t1 = ["10.1.0.0/16 198.18.0.2%0", "10.2.0.0/16 198.18.0.2%0"];
    bench.expect(
        "route add 10.1.0.0/16 nexthop via 198.18.0.2 nexthop via 198.18.1.2
        route add 10.2.0.0/16 via 198.18.1.2 metric 1; route add 10.2.0.0/16 via 198.18.0.2 metric 2",
        &all,
    );
    for (is_up, expected) in [(false, without_t1), (true, all)] {
        bench.namespace.within(|| bench.twins[1].link.set_carrier(is_up))?;
        bench.expect("", &expected);
    }
    bench.expect("link set t1 down", &without_t1);
    bench.expect("addr del 198.18.0.1/24 dev t0", &[]);

    bench.ip("link del t1")?;
    let error = std::iter::repeat_with(|| bench.next()).find_map(Result::err).unwrap();
    assert_eq!(error.to_string(), "the twin `t1` has been removed");
    Ok(())
}

#[test]
fn only_permanent_neighbours_on_twins_are_taken() -> Result<()> {
    let mut bench = bench!(Limits::FULL);
    bench.expect_twice(
        "neighbor add 198.18.0.2 lladdr 02:00:00:00:00:02 dev t0
        neighbor add fe80::3 lladdr 02:00:00:00:00:03 dev t1
        neighbor add 198.18.0.4 lladdr 02:00:00:00:00:04 dev t0 nud reachable
        neighbor add 198.18.9.5 lladdr 02:00:00:00:00:05 dev eth",
        &["198.18.0.2%0 02:00:00:00:00:02", "fe80::3%1 02:00:00:00:00:03"],
    );
    bench.expect("neighbor del fe80::3 dev t1; neighbor change 198.18.0.2 dev t0 nud stale", &[]);
    Ok(())
}

#[test]
fn what_exceeds_a_limit_is_counted_and_comes_back_when_there_is_room() -> Result<()> {
    // The interfaces' subnets take six of the prefixes, and the fence one of the neighbours.
    let mut bench =
        bench!(Limits { routes: 9, gateways: 3, paths: 2, neighbors: 1, ..Limits::FULL });
    bench.expect("", &[]);
    bench.expect(
        "route add 10.1.0.0/16 nexthop via 198.18.0.4 nexthop via 198.18.0.3 nexthop via 198.18.0.2
        route add 10.2.0.0/16 nexthop via 198.18.0.5 nexthop via 198.18.0.6
        route add 10.3.0.0/16 via 198.18.0.7; route add 10.4.0.0/16 via 198.18.0.2
        neighbor add 198.18.0.2 lladdr 02:00:00:00:00:02 dev t0",
        &["10.1.0.0/16 198.18.0.2%0 198.18.0.3%0", "10.2.0.0/16 198.18.0.5%0"],
    );
    let left_out = LeftOut { routes: 1, neighbors: 1, paths: 1, gateways: 2, unsupported: 0 };
    assert_eq!(bench.stats.left_out, left_out);
    bench.expect(
        "route del 10.1.0.0/16; route del 10.2.0.0/16; neighbor del 198.18.0.2 dev t0",
        &["10.3.0.0/16 198.18.0.7%0", "10.4.0.0/16 198.18.0.2%0"],
    );
    assert_eq!(bench.stats.left_out, LeftOut::default());
    Ok(())
}

#[test]
fn no_snapshot_lacks_a_route_that_stays_while_events_are_lost() -> Result<()> {
    let mut bench = bench!(Limits { backlog: 64 << 10, ..Limits::FULL });
    let routes = |verb: &str, block: u8| -> String {
        let pair = |n: u32| {
            format!(
                "route {verb} 10.{block}.{}.{}/32 dev t0; route {verb} fd00:{block}:{n}::/48 dev t0;",
                n / 256,
                n % 256
            )
        };
        (0..3000).map(pair).collect()
    };
    let staying = bench.after(&routes("add", 2))?;
    assert_eq!(staying.len(), 6000);
    let dumps = bench.stats.dumps;

    // Those that come and go are ahead of the others in a dump.
    let churn = [routes("add", 1), routes("del", 1)].concat().repeat(4);
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, churn.replace(';', "\n"))?;
    let mut ip = Process::start(bench.namespace.command("ip").arg("-batch").arg(file.path()))?;
    let blocks = ["10.2.0.0/16", "fd00:2::/32"].map(|block| block.parse::<ipnet::IpNet>().unwrap());
    while ip.status()?.is_none() {
        let stays = |prefix: &ipnet::IpNet| blocks.iter().any(|block| block.contains(prefix));
        match bench.news.recv_timeout(Duration::from_millis(10)).ok().transpose()? {
            Some(News::All(Snapshot { routes, .. })) => {
                assert_eq!(routes.iter().filter(|route| stays(&route.prefix)).count(), 6000);
            }
            Some(News::Routes(changes, _)) => {
                assert!(!changes.iter().any(|(prefix, _)| stays(prefix)))
            }
            None => {}
        }
    }
    assert!(ip.wait()?.success(), "{}", ip.output());
    assert!(bench.after("")? == staying && bench.stats.dumps > dumps);
    Ok(())
}

#[test]
fn a_few_changes_come_as_routes_that_add_up_to_the_next_snapshot() -> Result<()> {
    let mut bench = bench!(Limits { paths: 2, ..Limits::FULL });
    let three = "nexthop via 198.18.0.2 nexthop via 198.18.0.3 nexthop via 198.18.1.2";
    bench.after(&format!("route add 10.1.0.0/16 via 198.18.0.2; route add 10.2.0.0/16 {three}"))?;
    let table = |routes: Vec<Route>| -> BTreeMap<_, _> {
        routes.into_iter().map(|route| (route.prefix, route.target)).collect()
    };
    let mut routes = table(bench.fence()?.routes);
    bench.ip(&format!(
        "route replace 10.1.0.0/16 via 198.18.1.2; route del 10.2.0.0/16
        route add 10.3.0.0/16 {three}; route add 10.4.0.0/16 {three}; route add 10.5.0.0/16 via 198.18.9.2
        route add 198.18.0.0/24 via 198.18.1.2 metric 9; route add 2001:db8:77::/48 via 2001:db8:1::2
        route add blackhole 10.6.0.0/16; route del 10.6.0.0/16; route add blackhole 10.9.0.0/16"
    ))?;
    let mut last = KernelStats::default();
    while !routes.contains_key(&"10.9.0.0/16".parse()?) {
        let News::Routes(changes, stats) = bench.next_news()? else { panic!("a whole snapshot") };
        for (prefix, target) in changes {
            routes.remove(&prefix);
            routes.extend(target.map(|target| (prefix, target)));
        }
        last = stats;
    }
    let Snapshot { routes: all, stats, .. } = bench.fence()?;
    assert_eq!((routes, last.routes, last.left_out), (table(all), stats.routes, stats.left_out));
    assert_eq!((stats.routes, stats.left_out.paths), (5, 2));
    Ok(())
}
