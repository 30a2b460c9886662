//! `lotka sim`, through its command line and its JSON.

mod command;
mod controllers;
mod cross_traffic;
mod edge;
mod hidden_link;
mod loop_loss;
mod rate_schemes;
mod results;
mod sharing;
#[path = "../support/mod.rs"]
mod support;

use std::{ffi::OsStr, path::Path, process::Command};

use serde::Deserialize;

/// A run, or one of its further windows.
#[derive(Debug, Deserialize)]
struct Run {
    name: String,
    capacity_mbit: f64,
    utilization: f64,
    loss: f64,
    jain: f64,
    queue_delay_ms: Percentiles,
    bottleneck_delay_ms: Percentiles,
    queue_packets: f64,
    marked: f64,
    flows: Vec<Flow>,
    #[serde(default)]
    windows: Vec<Run>,
    series: Option<Series>,
}

#[derive(Debug, Deserialize)]
struct Flow {
    name: String,
    mbit: f64,
    queue_delay_ms: Percentiles,
    mean_queue_delay_ms: f64,
    smoothed_rtt_ms: Option<Percentiles>,
    transfer_ms: Option<Percentiles>,
}

#[derive(Debug, Deserialize)]
struct Percentiles {
    p50: f64,
    p95: f64,
    p99: f64,
}

#[derive(Debug, Deserialize)]
struct Series {
    time_s: Vec<f64>,
    flow_mbit: Vec<Vec<f64>>,
}

impl Run {
    /// The mean rate of the flows whose names start with `prefix`.
    fn mbit(&self, prefix: &str) -> f64 {
        let flows = || self.flows.iter().filter(|flow| flow.name.starts_with(prefix));
        assert!(flows().count() > 0, "run {} has no flow {prefix}", self.name);
        flows().map(|flow| flow.mbit).sum::<f64>() / flows().count() as f64
    }

    fn window(&self, name: &str) -> &Run {
        self.windows.iter().find(|window| window.name == name).expect(name)
    }
}

/// The output of `lotka sim` for a scenario file, or its error.
fn sim(scenario: &Path, arguments: &[impl AsRef<OsStr>]) -> Result<String, String> {
    let output =
        Command::new(support::binary()).arg("sim").arg(scenario).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// The same for a scenario's text, in a file called `test.toml`.
fn sim_text(scenario: &str, arguments: &[impl AsRef<OsStr>]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.toml");
    std::fs::write(&path, scenario).unwrap();
    sim(&path, arguments)
}

fn runs_in(json: Result<String, String>) -> Vec<Run> {
    #[derive(Deserialize)]
    struct Report {
        runs: Vec<Run>,
    }
    serde_json::from_str::<Report>(&json.unwrap_or_else(|error| panic!("{error}"))).unwrap().runs
}

/// The first run of a scenario's text.
fn run_of(scenario: &str) -> Run {
    runs_in(sim_text(scenario, &["--json"])).remove(0)
}

#[track_caller]
fn assert_near(what: impl std::fmt::Display, value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value - expected).abs() <= tolerance,
        "{what}: {value} is not {expected} ± {tolerance}"
    );
}
