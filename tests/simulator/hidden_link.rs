//! The simulator's modem and TCP, and `auto` behind that modem in everyday use. The recorded
//! links are in `results/hidden_link.rs`.

use crate::{Flow, Run, assert_near, run_of, sim_text};

const DOWN: &str = "from = 'server'\nto = 'client'\nstart = '100ms'";
const UP: &str = "from = 'client'\nto = 'server'\nstart = '100ms'";
/// A source that always has more for the hub's loop.
const GREEDY: &str = "[flow.down]\nfrom = 'hub'\nto = 'client'\ncontroller.constant.rate = '1gbit'\nblocking = true\n";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Setup {
    Linux,
    OneBox,
    OneBoxWithProbes,
    TwoBoxes,
    /// One box that shapes the download to 30 Mbit/s with this pipeline.
    Fixed(&'static str),
}

const AUTO: [Setup; 2] = [Setup::OneBox, Setup::TwoBoxes];

#[derive(Clone, Copy, Debug)]
struct Link {
    down_mbit: f64,
    up_mbit: f64,
    rtt_ms: f64,
    seconds: u32,
    /// Down and up.
    slots_ms: [u32; 2],
    /// Further keys for both modems, and for the link itself.
    modem: &'static str,
    keys: &'static str,
}

const STEADY: Link = Link {
    down_mbit: 50.0,
    up_mbit: 20.0,
    rtt_ms: 40.0,
    seconds: 30,
    slots_ms: [1, 5],
    modem: "",
    keys: "",
};

impl Link {
    fn scenario(&self, setup: Setup, flows: &str) -> String {
        let Self {
            down_mbit,
            up_mbit,
            rtt_ms,
            seconds,
            slots_ms: [down_slot, up_slot],
            modem,
            keys,
        } = self;
        let one_box = "reverse.rate = 'auto'\nreverse.ingress.rate = 'auto'";
        let (lan, radio) = match setup {
            Setup::Linux => Default::default(),
            Setup::OneBox => (String::new(), one_box.into()),
            Setup::OneBoxWithProbes => {
                (String::new(), format!("{one_box}\nreverse.probe = ['server']"))
            }
            Setup::TwoBoxes => (
                String::new(),
                "rate = 'auto'\nreverse.rate = 'auto'\n[loop.site]\npath = ['hub', 'site']".into(),
            ),
            Setup::Fixed(name) => (format!("rate = '30mbit'\npipeline = '{name}'"), String::new()),
        };
        format!(
            "duration = '{seconds}s'\n{flows}
            [link.internet]\npath = ['server', 'hub']\ndelay = '20us'
            [link.lan]\npath = ['site', 'client']\ndelay = '20us'\n{lan}
            [link.radio]\npath = ['hub', 'site']\ndelay = '{}ms'\n{keys}
            modem = {{ rate = '{down_mbit}mbit', slot = '{down_slot}ms', {modem} }}
            reverse.modem = {{ rate = '{up_mbit}mbit', slot = '{up_slot}ms', {modem} }}\n{radio}",
            rtt_ms / 2.0
        )
    }

    fn run(&self, setup: Setup, flows: &str) -> Run {
        run_of(&self.scenario(setup, flows))
    }

    /// The 95th percentile of a TCP flow's round trip beyond the path's.
    fn delay_ms(&self, flow: &Flow) -> f64 {
        flow.smoothed_rtt_ms.as_ref().unwrap().p95 - self.rtt_ms
    }

    /// Checks that `flows` use this part of the link at this delay, with one box and with two.
    #[track_caller]
    fn assert_full_and_short(&self, flows: &str, utilization: f64, delay_ms: f64) {
        for setup in AUTO {
            let run = self.run(setup, flows);
            let wanted =
                if setup == Setup::TwoBoxes { utilization * LOOP_EFFICIENCY } else { utilization };
            let delay = self.delay_ms(&run.flows[0]);
            assert!(
                run.utilization >= wanted && delay <= delay_ms && run.jain > 0.95,
                "{setup:?}: {:.3} at {delay:.1} ms, Jain {:.2}, for {flows} on {self:?}",
                run.utilization,
                run.jain
            );
        }
    }
}

/// What a loop's headers leave of a full frame.
const LOOP_EFFICIENCY: f64 = 1444.0 / 1500.0;

fn download(keys: &str) -> String {
    format!("[flow.down]\n{DOWN}\n{keys}\n")
}

fn cubic() -> String {
    download("tcp = 'cubic'")
}

fn ping_and_unsteered_download() -> String {
    format!("[flow.ping]\n{DOWN}\ncontroller.constant.rate = '50kbit'\nsize = '104B'\n")
        + &download("controller = 'cubic'")
}

#[test]
fn tcp_alone_fills_the_modem_or_else_its_receive_window() {
    let run = STEADY.run(Setup::Linux, &cubic());
    assert!(run.utilization > 0.97 && run.loss > 0.0);
    assert_near("CUBIC's delay", STEADY.delay_ms(&run.flows[0]), 500.0, 20.0);

    // 44 segments of 1,500 bytes in each round trip, which the uplink's slots stretch to 45 ms.
    let run = STEADY.run(Setup::Linux, &download("tcp.window = '64KiB'"));
    assert_near("Mbit/s", run.flows[0].mbit, 44.0 * 1500.0 * 8.0 / 45e3, 0.6);
}

#[test]
fn reno_follows_the_square_root_law_and_bbr_ignores_loss() {
    let lossy = Link { modem: "loss = '1%'", seconds: 100, ..STEADY };
    // Mathis et al., 1997: with delayed ACKs and byte counting, about sqrt(1.5 / p) in a round trip.
    let expected = (1.5_f64 / 0.01).sqrt() * 1500.0 * 8.0 / 45e3;
    assert_near(
        "Reno",
        lossy.run(Setup::Linux, &download("tcp = 'reno'")).flows[0].mbit / expected,
        1.0,
        0.25,
    );
    assert!(
        Link { seconds: 20, ..lossy }.run(Setup::Linux, &download("tcp = 'bbr'")).utilization > 0.9
    );
}

#[test]
fn a_modem_loses_in_bursts_and_drops_what_exceeds_its_mtu() {
    let flow = download("controller.constant.rate = '20mbit'\nsize = '1400B'");
    let loss = |modem| Link { modem, seconds: 10, ..STEADY }.run(Setup::Linux, &flow).loss;
    assert_near("in bursts", loss("loss = '20%', loss_burst = 10"), 0.2, 0.04);
    assert_eq!([loss("mtu = 1400"), loss("mtu = 1399")], [0.0, 1.0]);
    assert_near("from 5 s on", loss("mtus = [['0s', 1500], ['5s', 1280]]"), 0.5, 0.01);
}

#[test]
fn a_wrong_modem_or_tcp_is_refused_with_the_cause() {
    for (modem, flow, cause) in [
        ("trace = 'x'", "tcp = 'cubic'", "one of `rate`, `trace` and `steps`"),
        ("buffer = '20'", "tcp = 'cubic'", "a buffer is a size"),
        ("outages = [['2s', '1s']]", "tcp = 'cubic'", "its start and its end"),
        ("delays = [['1s', '5ms']]", "tcp = 'cubic'", "the first step"),
        ("loss_burst = 10", "tcp = 'cubic'", "needs a `loss`"),
        ("loss = '1%', loss_burst = 0.5", "tcp = 'cubic'", "from 1 to"),
        ("loss = '90%', loss_burst = 2", "tcp = 'cubic'", "bursts this short"),
        ("mtu = 20", "tcp = 'cubic'", "from 68 to 9000"),
        ("mtu = 1400, mtus = [['0s', 1400]]", "tcp = 'cubic'", "not both"),
        ("", "tcp = 'vegas'", "vegas"),
        ("", "tcp.repeat_after = '1s'", "needs a `transfer`"),
        ("", "tcp = 'bbr'\ncontroller = 'reno'", "either `controller` or `tcp`"),
    ] {
        let scenario = Link { modem, ..STEADY }.scenario(Setup::Linux, &download(flow));
        let error = sim_text(&scenario, &["--json"]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn any_sender_gets_a_steady_link_with_a_short_queue() {
    for keys in ["tcp = 'cubic'", "tcp = 'reno'", "tcp = 'bbr'", "tcp.timestamps = false"] {
        STEADY.assert_full_and_short(&download(keys), 0.94, 20.0);
    }
    STEADY.assert_full_and_short(&download("tcp = 'cubic'\ncount = 50"), 0.95, 40.0);
}

#[test]
fn slow_fast_near_and_far_links_need_no_tuning() {
    for (link, utilization, delay_ms) in [
        (Link { down_mbit: 1.0, up_mbit: 1.0, ..STEADY }, 0.87, 100.0),
        (Link { down_mbit: 500.0, up_mbit: 50.0, seconds: 10, ..STEADY }, 0.85, 25.0),
        (Link { rtt_ms: 10.0, ..STEADY }, 0.96, 20.0),
        (Link { down_mbit: 20.0, rtt_ms: 600.0, seconds: 120, ..STEADY }, 0.9, 120.0),
    ] {
        link.assert_full_and_short(&cubic(), utilization, delay_ms);
    }
}

#[test]
fn jitter_steps_of_the_base_delay_and_pauses_are_not_taken_for_a_queue() {
    let steps = "delays = [['0s', '20ms'], ['7s', '35ms'], ['15s', '15ms'], ['22s', '25ms']]";
    for (link, utilization, delay_ms) in [
        (Link { keys: "jitter = '5ms'", ..STEADY }, 0.9, 30.0),
        (Link { keys: "jitter = '10ms'", ..STEADY }, 0.9, 45.0),
        // The longest path alone adds 30 ms.
        (Link { modem: steps, ..STEADY }, 0.92, 70.0),
        (Link { modem: "outages = [['8s', '8.3s'], ['20s', '21s']]", ..STEADY }, 0.95, 25.0),
    ] {
        link.assert_full_and_short(&cubic(), utilization, delay_ms);
    }
}

#[test]
fn a_loop_with_a_greedy_source_fills_most_of_a_link_with_jitter() {
    for keys in ["jitter = '5ms'", "jitter = '10ms'", "jitter = '20ms'"] {
        let run = Link { keys, ..STEADY }.run(Setup::TwoBoxes, GREEDY);
        assert!(run.utilization >= 0.88, "{} with {keys}", run.utilization);
    }
}

#[test]
fn an_upload_is_followed_alone_and_beside_a_download() {
    let upload = format!("[flow.up]\n{UP}\ntcp = 'cubic'\n");
    for setup in AUTO {
        let alone = STEADY.run(setup, &upload);
        assert!(
            alone.flows[0].mbit > 0.92 * STEADY.up_mbit && STEADY.delay_ms(&alone.flows[0]) < 25.0,
            "{alone:?}"
        );

        let both = STEADY.run(setup, &(cubic() + &upload));
        for (flow, capacity) in both.flows.iter().zip([STEADY.down_mbit, STEADY.up_mbit]) {
            assert!(
                flow.mbit > 0.82 * capacity && STEADY.delay_ms(flow) < 40.0,
                "{setup:?}: {flow:?}"
            );
        }
    }
}

#[test]
fn a_short_download_is_hardly_slower_beside_a_long_one() {
    let short =
        format!("[flow.short]\n{DOWN}\ntcp = {{ transfer = '100kB', repeat_after = '700ms' }}\n");
    let median =
        |setup, flows: &str| STEADY.run(setup, flows).flows[0].transfer_ms.as_ref().unwrap().p50;
    let (idle, loaded) =
        (median(Setup::Linux, &short), median(Setup::OneBox, &(short.clone() + &cubic())));
    assert!(loaded <= 1.3 * idle, "{loaded} ms, against {idle} on the idle link");
}

#[test]
fn a_flow_that_pauses_or_trickles_loses_nothing() {
    for keys in ["tcp = 'cubic'\non = '3s'\noff = '3s'", "tcp.rate = '2mbit'"] {
        let [linux, one_box] =
            [Setup::Linux, Setup::OneBox].map(|setup| STEADY.run(setup, &download(keys)));
        // Linux alone also delivers what it has queued in the modem after each period's end.
        let least = linux.flows[0].mbit.min(STEADY.down_mbit / 2.0) * 0.9;
        assert!(
            one_box.flows[0].mbit > least && STEADY.delay_ms(&one_box.flows[0]) < 25.0,
            "{one_box:?}"
        );
    }
}

#[test]
fn a_flow_that_cannot_be_steered_queues_in_the_router_and_not_in_the_modem() {
    for setup in [Setup::OneBoxWithProbes, Setup::TwoBoxes] {
        let run = STEADY.run(setup, &ping_and_unsteered_download());
        let ping = run.flows[0].queue_delay_ms.p95;
        assert!(
            run.utilization > 0.9 && ping < 25.0,
            "{setup:?}: {} at {ping} ms",
            run.utilization
        );
    }
}

#[test]
fn one_box_holds_back_a_flow_that_cannot_be_steered_when_the_link_collapses() {
    let scenario = STEADY
        .scenario(Setup::OneBoxWithProbes, &ping_and_unsteered_download())
        .replace("rate = '50mbit'", "steps = [['0s', '50mbit'], ['8s', '8mbit'], ['12s', '50mbit'], ['20s', '8mbit'], ['24s', '50mbit']]");
    let run = run_of(&scenario);
    let ping = run.flows[0].queue_delay_ms.p95;
    assert!(run.utilization > 0.85 && ping < 100.0, "{} at {ping} ms", run.utilization);
}

#[test]
fn a_loop_sees_slots_that_are_as_long_as_the_gap_between_its_reports() {
    let run = Link { slots_ms: [10, 10], ..STEADY }.run(Setup::TwoBoxes, &cubic());
    assert!(run.utilization > 0.9 && STEADY.delay_ms(&run.flows[0]) < 50.0, "{run:?}");
}

#[test]
fn a_server_that_is_its_own_bottleneck_does_not_hold_other_flows_back() {
    let flows = "measure_from = '7s'
        [link.access]\npath = ['slow', 'hub']\ndelay = '5ms'\nmodem.rate = '10mbit'
        [flow.slow]\nfrom = 'slow'\nto = 'client'\ntcp = 'cubic'\nstart = '100ms'
        [flow.fast]\nfrom = 'server'\nto = 'client'\ntcp = 'cubic'\nstart = '5s'";
    for setup in AUTO {
        let run = STEADY.run(setup, flows);
        let [slow, fast] = &run.flows[..] else { panic!("{run:?}") };
        assert!(slow.mbit > 9.0 && fast.mbit > 34.0 && STEADY.delay_ms(fast) < 20.0, "{run:?}");
    }
}

#[test]
fn a_steady_link_sees_no_spikes() {
    for down_mbit in [50.0, 2.0] {
        let flows = format!("measure_from = '3s'\n{GREEDY}");
        let run = Link { down_mbit, ..STEADY }.run(Setup::TwoBoxes, &flows);
        // The queue varies by a slot of the uplink, and by two frames.
        let (delay, frame_ms) = (&run.bottleneck_delay_ms, 12.0 / down_mbit);
        assert!(delay.p99 - delay.p50 < 5.0 + 2.0 * frame_ms, "{run:?}");
    }
}

#[test]
fn steering_at_a_known_rate_keeps_its_goodput_under_jitter_and_loss() {
    let mbit = |link: Link, name, flow: &str| link.run(Setup::Fixed(name), flow).flows[0].mbit;
    let steps = "delays = [['0s', '20ms'], ['7s', '26ms'], ['15s', '15ms'], ['22s', '21ms']]";
    for link in [
        Link { keys: "jitter = '10ms'", ..STEADY },
        Link { modem: steps, ..STEADY },
        Link { slots_ms: [5, 5], ..STEADY },
        STEADY,
    ] {
        let share = mbit(link, "edge", &cubic()) * 1514.0 / 1500.0 / 30.0;
        assert!(share >= 0.95, "{share} on {link:?}");
    }
    let (lossy, bbr) = (Link { modem: "loss = '1%'", ..STEADY }, download("tcp = 'bbr'"));
    let ratio = mbit(lossy, "edge", &bbr) / mbit(lossy, "fq-codel", &bbr);
    assert!(ratio >= 0.95, "{ratio} of fq-codel's goodput");
}
