//! iperf3 and ping between hosts, and what they measured.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{Namespace, Process};

/// The value below which this `fraction` of `samples` lies; NaN if there are none.
pub fn percentile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (fraction * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// The median and the 95th percentile of a delay, in milliseconds.
#[derive(Clone, Copy)]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
}

impl Percentiles {
    /// How much longer `round_trips` took than the `idle` one.
    pub fn above(idle: f64, round_trips: &[f64]) -> Self {
        let excess = |fraction| (percentile(round_trips, fraction) - idle).max(0.0);
        Self { p50: excess(0.5), p95: excess(0.95) }
    }
}

/// How long a transfer may outlast its `--time`, before it counts as stuck.
const GRACE_PERIOD: Duration = Duration::from_secs(60);

/// A bulk TCP transfer in the background.
pub struct Transfer {
    client: Process,
    server: Process,
    deadline: Instant,
}

impl Transfer {
    /// Starts sending from `from` to `address` on `to`. `options` go to the iperf3 client, and a
    /// `--port` among them to the server too.
    pub fn start(from: &Namespace, to: &Namespace, address: &str, options: &str) -> Result<Self> {
        let value_of =
            |option| options.split_whitespace().skip_while(|&word| word != option).nth(1);
        let mut server = to.command("iperf3");
        server.args(["--server", "--one-off", "--forceflush"]);
        let mut server =
            Process::start(server.args(value_of("--port").map(|port| format!("--port={port}"))))?;
        server.wait_for_output("listening")?;
        let seconds = value_of("--time").map(str::parse).transpose()?;
        let mut client = from.command("iperf3");
        client.args([
            "--json",
            "--interval",
            "0.1",
            "--connect-timeout",
            "10000",
            "--client",
            address,
        ]);
        Ok(Self {
            client: Process::start(client.args(options.split_whitespace()))?,
            server,
            deadline: Instant::now() + Duration::from_secs(seconds.unwrap_or(10)) + GRACE_PERIOD,
        })
    }

    /// Whether it has ended.
    pub fn is_done(&mut self) -> Result<bool> {
        let is_done = self.client.status()?.is_some();
        ensure!(
            is_done || Instant::now() < self.deadline,
            "the transfer is stuck; its receiver saw:\n{}",
            self.server.output()
        );
        Ok(is_done)
    }

    fn report(&mut self) -> Result<Value> {
        while !self.is_done()? {
            thread::sleep(Duration::from_millis(10));
        }
        let report: Value =
            serde_json::from_str(&self.client.output()).with_context(|| self.client.output())?;
        ensure!(report["error"].is_null(), "iperf3: {}", report["error"]);
        Ok(report)
    }

    /// Waits for its end, and returns the goodput at the receiver in Mbit/s.
    pub fn goodput(&mut self) -> Result<f64> {
        let bits = self.report()?["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(bits.context("iperf3 reported no goodput")? / 1e6)
    }

    /// Waits for its end, and returns the sender's smoothed round trips in ms, ten a second.
    pub fn round_trips(&mut self) -> Result<Vec<f64>> {
        let report = self.report()?;
        let intervals = report["intervals"].as_array().into_iter().flatten();
        let streams = intervals.filter_map(|interval| interval["streams"].as_array()).flatten();
        Ok(streams.filter_map(|stream| stream["rtt"].as_f64()).map(|micros| micros / 1e3).collect())
    }
}

/// Pings in the background.
pub struct Pings(Process);

impl Pings {
    /// How many are sent in a second.
    pub const PER_SECOND: usize = 20;

    /// Starts `count` pings from `from` to `address`.
    pub fn start(from: &Namespace, address: &str, count: usize) -> Result<Self> {
        Self::at_rate(from, address, count, Self::PER_SECOND)
    }

    /// The same with so many `per_second`.
    pub fn at_rate(
        from: &Namespace,
        address: &str,
        count: usize,
        per_second: usize,
    ) -> Result<Self> {
        let mut ping = from.command("ping");
        Process::start(ping.args([
            "-n",
            "-i",
            &(1.0 / per_second as f64).to_string(),
            "-W",
            "2",
            "-c",
            &count.to_string(),
            address,
        ]))
        .map(Self)
    }

    /// Waits for the last, and returns the round trips of the answered ones in ms.
    pub fn round_trips(mut self) -> Result<Vec<f64>> {
        self.0.wait()?;
        let output = self.0.output();
        let time = |line: &str| line.split_once("time=")?.1.split(' ').next()?.parse().ok();
        let times: Vec<_> = output.lines().filter_map(time).collect();
        ensure!(!times.is_empty(), "no ping was answered:\n{output}");
        Ok(times)
    }
}
