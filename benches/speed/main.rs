//! Lotka beside DPDK's own programs: the same core, ports and frames, in alternating runs.
//! `docs/performance.md` describes the method.

mod bench;
mod capture;
mod frames;
mod l3fwd;
mod link;
mod output;
mod peer;
mod report;
mod router;
mod rows;
mod window;

use std::{collections::HashMap, fs, process::ExitCode, time::Instant};

use anyhow::{Result, ensure};
use clap::Parser;

use self::{
    bench::{Bench, Options, Skipped},
    report::{Outcome, Report},
    rows::{GROUPS, Role, Row},
};

/// The rows that `names` choose, each by its own name or by its group's.
fn select(names: &[String]) -> Result<Vec<&'static Row>> {
    let all = || GROUPS.iter().flat_map(|&(group, rows)| rows.iter().map(move |row| (group, row)));
    let list = GROUPS.map(|(group, rows)| {
        format!("{group}: {}", rows.iter().map(|row| row.name).collect::<Vec<_>>().join(" "))
    });
    for name in names {
        let is_known = all().any(|(group, row)| name == group || name == row.name);
        ensure!(is_known, "no row or group is called `{name}`; there are\n{}", list.join("\n"));
    }
    let is_chosen = |(group, row): &(&str, &Row)| {
        names.is_empty() || names.iter().any(|name| name == group || name == row.name)
    };
    Ok(all().filter(is_chosen).map(|(_, row)| row).collect())
}

/// Measures each subject of `rows` once a round, however many rows share it.
fn run_rounds(bench: &Bench, rows: &[&Row]) -> HashMap<&'static str, Outcome> {
    let mut outcomes = HashMap::new();
    for round in 1..=bench.options.pairs as usize {
        for subject in rows.iter().flat_map(|row| row.peer.iter().chain([&row.subject])) {
            if bench.options.profile && subject.role == Role::Peer {
                continue;
            }
            let outcome = outcomes.entry(subject.name).or_insert(Outcome::Measured(Vec::new()));
            let Outcome::Measured(samples) = outcome else { continue };
            if samples.len() >= if subject.role == Role::Once { 1 } else { round } {
                continue;
            }
            let (name, start) = (subject.name, Instant::now());
            bench.subject.set(name);
            match (subject.measure)(bench) {
                Ok(sample) => {
                    let (value, unit, took) = (sample.value, subject.unit, start.elapsed());
                    eprintln!("{round}  {name:<24} {value:>9.2} {unit:<6} ({took:.1?})");
                    samples.push(sample);
                }
                Err(error) if error.is::<Skipped>() => {
                    *outcome = Outcome::Skipped(error.to_string())
                }
                Err(error) => {
                    eprintln!("{round}  {name} failed: {error:#}");
                    *outcome = Outcome::Failed(format!("{error:#}"));
                }
            }
        }
    }
    outcomes
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let rows = select(&options.rows)?;
    let bench = Bench::new(options)?;
    let report = Report::new(&bench, &rows, &run_rounds(&bench, &rows))?;
    print!("\n{report}");
    fs::write(&bench.options.json, serde_json::to_string_pretty(&report)? + "\n")?;
    println!("\nThe samples are in {}", bench.options.json.display());
    Ok(if report.has_failures() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
