//! `lotka-pktgen` against a router, and against a path whose faults are known.

#![cfg(feature = "dpdk")]

#[macro_use]
mod support;

use std::{fs, net::UdpSocket, path::Path, process::Command, thread, time::Duration};

use anyhow::Result;
use lotka_lab::{IpVersion, Namespace, Router, VhostRouter, run};
use serde_json::Value;

use self::support::bounds::{self, Limit};

fn pktgen() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_lotka-pktgen"))
}

fn json(command: &mut Command) -> Result<Value> {
    Ok(serde_json::from_str(&run(command)?)?)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The port would lose its own ARP and NDP too, and pktgen would not count those. So it has no
/// address to announce, and its neighbours are static.
const LOSSY_ROUTER: &str = "
    route = [{ prefix = '198.18.1.0/24', port = 'out' }, { prefix = '2001:db8:1::/64', port = 'out' }]
    neighbor = [
        { address = '198.18.1.2', mac = '02:00:00:00:00:09', port = 'out' },
        { address = '2001:db8:1::2', mac = '02:00:00:00:00:09', port = 'out' },
    ]

    [[port]]
    name = 'in'
    device = 'vhost:in.sock'
    addresses = ['198.18.0.1/24', '2001:db8::1/64']

    [[port]]
    name = 'out'
    device = 'vhost:out.sock'
    pipeline = 'dual-red'
    rate = '8mbit'
    delay = '5ms'
    loss = '2%'
";

#[test]
fn loss_marks_and_latency_agree_with_the_routers_own_counts() -> Result<()> {
    supervised!(alone);
    for version in [IpVersion::V4, IpVersion::V6] {
        let vhost = VhostRouter { router: Router::start(support::binary(), None, LOSSY_ROUTER)? };
        let report = json(&mut vhost.pktgen(
            pktgen(),
            "send --rate 9mbit --size imix --flows 50 --ecn ect1 --duration 1s --wait 1s",
            version,
        ))?;
        let port = &vhost.router.stats()?["ports"]["out"];

        let (lost, marked) = (number(&port["drops"]["emulated_loss"]), number(&port["ce_marked"]));
        assert_eq!(report["received"], port["tx_packets"], "{report} {port}");
        assert!(lost > 10.0 && number(&report["lost"]) == lost, "{report} {port}");
        assert!(
            marked > 100.0 && (0.9 * marked..=marked).contains(&number(&report["marked"])),
            "{report} {port}"
        );
        assert!(report["duplicated"] == 0 && report["reordered"] == 0, "{report}");
        assert!(number(&report["latency_us"]["p50"]) > 5000.0, "{report}");
    }
    Ok(())
}

#[test]
fn faults_injected_in_known_amounts_are_reported_exactly() -> Result<()> {
    supervised!(needs_root, alone);
    let (tester, host) = (Namespace::silent()?, Namespace::new()?);
    tester.link("tester", &host, "eth0")?;
    host.shell("ip address add 198.18.0.1/24 dev eth0")?;
    let socket = host.within(|| Ok(UdpSocket::bind("198.18.0.1:9")?))?;
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20)?;

    // An ordinary socket takes every packet, so their checksums are right. It sends them back.
    let reflector = thread::spawn(move || -> Result<u64> {
        let (mut payload, mut held, mut count) = ([0; 100], Vec::new(), 0);
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        while let Ok((len, from)) = socket.recv_from(&mut payload) {
            socket.set_read_timeout(Some(Duration::from_secs(2)))?;
            let (payload, fault) = (&payload[..len], if count < 1000 { count % 100 } else { 0 });
            let copies: &[&[u8]] = match fault {
                10 | 20 | 30 => &[],
                11 | 40 => &[payload, payload],
                50 => &[],
                53 => &[payload, &held],
                _ => &[payload],
            };
            copies.iter().try_for_each(|copy| socket.send_to(copy, from).map(drop))?;
            if fault == 50 {
                held = payload.to_vec();
            }
            count += 1;
        }
        Ok(count)
    });
    let line = "send --tx af_packet:tester --source 198.18.0.2 --destination 198.18.0.1 --rate 2kpps --duration 1s --wait 1s";
    let output = tester
        .command(pktgen())
        .args(line.split(' '))
        .args(["--json", "--max-loss", "1%"])
        .output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;

    assert_eq!(report["sent"], reflector.join().unwrap()?);
    assert_eq!(
        ["lost", "duplicated", "reordered"].map(|key| number(&report[key])),
        [30.0, 20.0, 10.0]
    );
    assert_eq!(output.status.code(), Some(3), "{report}");
    Ok(())
}

#[test]
fn a_capture_is_replayed_and_a_rate_out_of_reach_is_reported() -> Result<()> {
    supervised!(alone);
    let vhost = VhostRouter::start(support::binary(), "", "")?;
    let record = "send --tx vdev:net_pcap0,tx_pcap=sent.pcap --source 198.18.0.2 --destination 198.18.1.2 \
                  --gateway-mac 02:00:00:00:00:09 --size imix --rate 1kpps --duration 200ms --wait 1ms";
    run(Command::new(pktgen()).args(record.split_whitespace()).current_dir(vhost.router.folder()))?;
    bounds::check(|figures| {
        let replay = "send --capture sent.pcap --rate 3mbit --duration 1s";
        let report = json(&mut vhost.pktgen(pktgen(), replay, IpVersion::V4))?;
        assert!(report["lost"] == 0, "{report}");
        let (name, mbit) = ("the replay's Mbit/s", number(&report["received_mbit"]));
        figures.at_least(name, mbit, Limit { quiet: 2.9, busy: 2.8 });
        figures.at_most(name, mbit, Limit::always(3.05));
        Ok(())
    })?;

    let report =
        json(&mut vhost.pktgen(pktgen(), "send --rate 900mpps --duration 200ms", IpVersion::V4))?;
    assert!(report["reached_rate"] == false && number(&report["sent"]) > 0.0, "{report}");
    Ok(())
}

#[test]
fn the_search_finds_a_shapers_rate() -> Result<()> {
    supervised!(alone, deadline_seconds(180));
    let vhost = VhostRouter::start(support::binary(), "", "rate = '100mbit'")?;
    let search = "search --sizes 1518 --link-rate 400mbit --duration 500ms --wait 200ms";
    // What half a second at the shaper's rate carries, and its queue of 1000 holds.
    let expected = 100e6 / 8.0 / 1514.0 + 2000.0;
    bounds::check(|figures| {
        // If the tester was too late to send a whole trial, it says so, and the result is no limit.
        let mut found = Value::Null;
        for _ in 0..3 {
            found = json(&mut vhost.pktgen(pktgen(), search, IpVersion::V4))?["sizes"][0].take();
            if found["no_loss"]["limited_by_tester"] == false {
                break;
            }
        }
        for key in ["no_loss", "partial_loss"] {
            let (name, ratio) =
                (format!("{key} over the shaper's rate"), number(&found[key]["pps"]) / expected);
            figures.at_least(&name, ratio, Limit { quiet: 0.96, busy: 0.75 });
            assert!(ratio < 1.03, "{found}");
        }
        Ok(())
    })
}

#[test]
fn each_scheme_settles_live_where_the_simulator_says() -> Result<()> {
    supervised!(alone, deadline_seconds(240));
    for (pipeline, controller, rate) in [
        ("dual-red", "lgcc={capacity='20mbit'}", "20mbit"),
        ("abc", "abc={}", "20mbit"),
        ("cltcp", "cltcp={}", "20mbit"),
        ("mcfc", "mcfc={alpha='100mbit'}", "20mbit"),
        ("fifo", "dccc={}", "3mbit"),
    ] {
        // ABC's flows take seconds to even out what the start gave them.
        let (end, settled) = if pipeline == "abc" { (24, 14) } else { (10, 6) };
        let scenario = tempfile::NamedTempFile::new()?;
        let text = format!(
            "duration = '{end}s'\nmeasure_from = '{settled}s'
            link.only = {{ path = ['a', 'b'], delay = '10ms', rate = '{rate}', pipeline = '{pipeline}' }}
            flow.flow = {{ count = 2, from = 'a', to = 'b', controller.{controller} }}"
        );
        fs::write(&scenario, text)?;
        let simulated =
            json(Command::new(support::binary()).args(["sim", "--json"]).arg(scenario.path()))?;
        let flows = format!(
            "flow --controller {controller} --flows 2 --duration {end}s --warm-up {settled}s"
        );

        // The two flows are alike, so which of them is ahead is chance.
        let sorted = |[a, b]: [f64; 2]| [a.min(b), a.max(b)];
        let simulated =
            sorted([0, 1].map(|flow| number(&simulated["runs"][0]["flows"][flow]["mbit"])));
        bounds::check(|figures| {
            let keys = format!("delay = '10ms'\nrate = '{rate}'\npipeline = '{pipeline}'");
            let vhost = VhostRouter::start(support::binary(), "delay = '10ms'", &keys)?;
            let live = json(&mut vhost.pktgen(pktgen(), &flows, IpVersion::V4))?;
            let live = sorted([0, 1].map(|flow| number(&live["flow_mbit"][flow])));
            println!("{controller}: {live:.3?} Mbit/s live, {simulated:.3?} simulated");

            let error = |live: f64, simulated: f64| (live / simulated - 1.0).abs();
            let name = format!("{pipeline}: the error of the total rate");
            let total = error(live.iter().sum(), simulated.iter().sum());
            figures.at_most(&name, total, Limit { quiet: 0.03, busy: 0.1 });
            for (live, simulated) in live.into_iter().zip(simulated) {
                let name = format!("{pipeline}: the error of a flow's rate");
                figures.at_most(&name, error(live, simulated), Limit::always(0.1));
            }
            Ok(())
        })?;
    }
    Ok(())
}
