//! The command itself: what its figures mean, its files, and its errors.

use std::{fs, path::Path};

use crate::{assert_near, run_of, runs_in, sim, sim_text, support};

/// Lines 1 to 10. The flow sends twice what the link takes.
const OVERLOADED: &str = "duration = '4s'
measure_from = '2s'
[link.wan]
path = ['a', 'b']
delay = '5ms'
steps = [['0s', '12.112mbit']]
[flow.blast]
from = 'a'
to = 'b'
controller.constant.rate = '24.224mbit'
";
const NONE: &[&str] = &[];

fn example() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/conf/scenarios/example.toml"))
}

#[test]
fn the_figures_of_an_overloaded_link_are_those_of_arithmetic() {
    // The link takes 1000 frames a second, and its queue holds 1000.
    let run = run_of(OVERLOADED);
    assert_near("rate", run.mbit("blast"), 12.0, 0.01);
    assert_near("utilization", run.utilization, 1500.0 / 1514.0, 0.001);
    assert_near("loss", run.loss, 0.5, 0.001);
    assert_near("queue", run.queue_packets, 1000.0, 2.0);
    for delay in [run.queue_delay_ms.p50, run.queue_delay_ms.p99, run.bottleneck_delay_ms.p95] {
        assert_near("delay", delay, 1000.0, 10.0);
    }
}

#[test]
fn the_wait_in_a_loops_sender_counts_from_end_to_end_only() {
    for family in ["ipv4", "ipv6"] {
        let looped = "[loop.wan]\npath = ['b', 'a']\nlimit = 100";
        let run = run_of(&format!("family = '{family}'\n{OVERLOADED}{looped}"));
        assert_near(family, run.queue_delay_ms.p50, 100.0, 5.0);
        assert!(run.bottleneck_delay_ms.p99 < 2.0 && run.utilization > 0.9, "{run:?}");
    }
}

#[test]
fn flows_start_stop_and_pause_when_told() {
    let run = run_of(
        "duration = '100s'
        link.wan = { path = ['a', 'b'], delay = '1ms', rate = '1gbit' }
        [flow]
        late = { from = 'a', to = 'b', start = '50s', stop = '75s', count = 2, stagger = '40s' }
        even = { from = 'b', to = 'a', on = '1s', off = '3s' }
        random = { from = 'a', to = 'b', on = '10ms', off = '30ms', random = true }
        [[run]]\nname = 'all'\nflow.'*'.controller.constant.rate = '12.112mbit'",
    );
    for (name, mbit, tolerance) in
        [("late-1", 3.0, 0.01), ("late-2", 1.2, 0.01), ("even", 3.0, 0.01), ("random", 3.0, 0.3)]
    {
        assert_near(name, run.mbit(name), mbit, tolerance);
    }
}

#[test]
fn the_seed_alone_decides_every_byte() {
    let everything = |seed| {
        let folder = tempfile::tempdir().unwrap();
        let arguments = ["--json", "--seed", seed, "--out", folder.path().to_str().unwrap()];
        let json = sim(example(), &arguments).unwrap();
        let names = ["index.html", "runs.csv", "flows.csv", "run-lgcc.csv", "run-fifo.svg"];
        (json, names.map(|name| fs::read_to_string(folder.path().join(name)).unwrap()))
    };
    let first = everything("7");
    assert!(first == everything("7"));
    assert!(first.1[1] != everything("8").1[1]);
}

#[test]
fn the_page_needs_no_other_file_and_shows_a_title_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = format!("title = '<script>a & b</script>'\n{OVERLOADED}");
    sim_text(&scenario, &["--out", folder.path().to_str().unwrap()]).unwrap();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let page = read("index.html");
    assert!(page.contains("<h1>&lt;script&gt;a &amp; b&lt;/script&gt;</h1>"));
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|text| !page.contains(text)));
    assert_eq!(page.matches("<polyline").count(), 5);
    let series = read("run-default.csv");
    assert!(series.starts_with("time_s,capacity_mbit,carried_mbit,"));
    assert!(series.lines().nth(500).unwrap().starts_with("4,12.112,12,"), "{series}");
}

#[test]
fn a_flow_outlives_seconds_without_capacity() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace.csv");
    fs::write(&trace, "Second;Mbit/s\n0;20,5\n2;0\n6;10\n20;10\n").unwrap();
    for controller in ["cubic", "dctcp", "abc"] {
        let scenario = format!(
            "duration = '14s'\nwindow = {{ outage = ['2.5s', '6s'], after = ['10s', '14s'] }}
            link.wan = {{ path = ['a', 'b'], delay = '5ms', trace = 'absent.csv', limit = 50 }}
            flow.one = {{ from = 'a', to = 'b', controller = '{controller}' }}"
        );
        let run =
            runs_in(sim_text(&scenario, &["--json", "--trace", trace.to_str().unwrap()])).remove(0);
        assert_near("capacity", run.capacity_mbit, (2.0 * 20.5 + 8.0 * 10.0) / 14.0, 1e-3);
        assert_eq!(run.window("outage").mbit("one"), 0.0);
        assert!(run.window("after").utilization > 0.95, "{controller}: {run:?}");
    }
}

#[test]
fn the_5g_dataset_is_read_as_published() {
    let Some(trace) = support::shared_data("traces/5g-raw/B_2020.02.14_13.21.26.csv") else {
        return;
    };
    // From 13:21:31 the rows say 20568 kbit/s, skip a second, and say 22021.
    let scenario = OVERLOADED.replace("'4s'", "'8s'").replace("'2s'", "'5s'");
    let runs = runs_in(sim_text(&scenario, &["--json", "--trace", trace.to_str().unwrap()]));
    assert_near("capacity", runs[0].capacity_mbit, (2.0 * 20.568 + 22.021) / 3.0, 1e-3);
}

#[test]
fn a_mistake_is_reported_at_its_line() {
    let link = |keys: &str| format!("[link.more]\npath = ['b', 'c']\ndelay = '1ms'\n{keys}");
    let flow = |keys: &str| format!("[flow.more]\nfrom = 'b'\nto = 'a'\n{keys}");
    for (added, line, cause) in [
        ("strat = '1s'".into(), 11, "did you mean `start`?"),
        ("size = '9kB'".into(), 11, "a size is from 104B to 1500B"),
        ("on = '1s'".into(), 7, "needs `on` and `off`"),
        (link("rate = '10mbps'"), 14, "bytes per second in tc"),
        (link("pipline = 'fifo'"), 14, "did you mean `pipeline`?"),
        (link("reverse.pipeline = 'fq_codel'"), 14, "did you mean `fq-codel`?"),
        (link("limit = 5\nmarker.abc.eta = 2"), 15, "above 0 and at most 1"),
        (link("steps = [['0s', '1mbit'],\n['0s', '2mbit']]"), 15, "must be later"),
        (link("trace = 'absent.csv'"), 14, "absent.csv cannot be read"),
        (flow("controller = 'cubik'"), 14, "did you mean `cubic`?"),
        (flow("controller = 'lgc'"), 14, "missing field `capacity`"),
        (flow("controller.lgcc = { capacity = '1mbit', phi = 3 }"), 14, "unknown field `phi`"),
        (flow("controller = 'reno'"), 11, "no link limits flow `more`"),
        ("[loop.x]\npath = ['a', 'bb']".into(), 12, "no node is called `bb`"),
        (
            "[loop.x]\npath = ['a', 'b']\nlgcc.alpha = 0.1\nlgcc.phi = 3".into(),
            14,
            "unknown field `phi`",
        ),
        ("[loop.x]\npath = ['a', 'b']\ncount = 2".into(), 11, "both carry flow `blast`"),
        ("[[run]]\nname = 'x'\nlink.wam.limit = 5".into(), 13, "did you mean `wan`?"),
        ("[[run]]\nname = 'x'\nduration = '1s'".into(), 2, "within `duration`"),
        ("[[run]]\nname = 'x'\n[[run]]\nname = 'x'".into(), 14, "already on line 12"),
        ("[[run]]\nname = '../x'".into(), 12, "a name has"),
        // Names reach CSV and SVG as they are, so none can be a formula or markup.
        ("[[run]]\nname = '=1+1'".into(), 12, "a name has"),
        ("[[run]]\nname = '-A1'".into(), 12, "a name has"),
        ("[flow.'@SUM']".into(), 11, "a name has"),
        ("[flow.'<b>']".into(), 11, "a name has"),
        ("[window]\n'+1' = ['1s', '2s']".into(), 12, "a name has"),
        ("[flows.x]".into(), 11, "did you mean `flow`?"),
    ] {
        let error = sim_text(&format!("{OVERLOADED}{added}"), NONE).unwrap_err();
        assert!(
            error.contains(&format!("test.toml:{line}: ")) && error.contains(cause),
            "{added}: {error}"
        );
    }
    assert!(sim_text("version = 2", NONE).unwrap_err().contains("reads format version 1"));
    assert!(sim(example(), &["--run", "red"]).unwrap_err().contains("fifo, fq-codel, lgcc"));
}
