//! `lotka-pktgen`: sends traffic on one device, and measures what arrives on another.
//! `docs/load-testing.md` is its manual.

mod closed_loop;
mod discovery;
mod frames;
mod link;
mod open_loop;
mod options;
mod report;
mod search;
mod tally;

use std::{io::Write, process::ExitCode};

use anyhow::Result;

use self::{link::Link, options::Command};

/// The exit code of a run that ended well, but missed a threshold.
const FAILED: u8 = 3;

fn main() -> ExitCode {
    match execute(&lotka::parse_arguments()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(FAILED),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns whether every threshold was met.
fn execute(command: &Command) -> Result<bool> {
    match command {
        Command::Send(send) => {
            let mut traffic = open_loop::Traffic::of(send)?;
            let mut link = Link::open(&send.path, traffic.largest_packet())?;
            let pps = send.rate.pps(traffic.mean_frame_len(), send.link_rate);
            let report = traffic.run(&mut link, pps, &send.run, true);
            conclude(report.judged(&send.thresholds), &send.run)
        }
        Command::Flow(flow) => {
            conclude(closed_loop::run(flow)?.judged(&flow.thresholds), &flow.run)
        }
        Command::Search(search) => print(&search::run(search)?, &search.run).map(|()| true),
    }
}

fn conclude(report: report::Report, run: &options::Run) -> Result<bool> {
    print(&report, run).map(|()| report.failures.is_empty())
}

fn print(result: &(impl serde::Serialize + std::fmt::Display), run: &options::Run) -> Result<()> {
    let text =
        if run.json { serde_json::to_string_pretty(result)? + "\n" } else { result.to_string() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
