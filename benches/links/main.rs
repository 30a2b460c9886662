//! Linux's CUBIC and BBR over capacity traces, through each way to run Lotka. Needs root.
//! `docs/performance.md` describes the method.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use anyhow::{Result, ensure};
use clap::Parser;
use lotka_lab::{Conditions, Download, Setup};

#[derive(Parser)]
struct Arguments {
    #[arg(required = true)]
    traces: Vec<PathBuf>,
    #[arg(long, default_value_t = 100)]
    seconds: u64,
    #[arg(long, default_values = ["cubic", "bbr"])]
    congestion: Vec<String>,
    /// Only the set-ups whose names contain this
    #[arg(long, default_value = "")]
    setup: String,
    /// Puts the queue into a modem whose capacity no router is told
    #[arg(long)]
    hidden: bool,
    /// How many downloads run at once, each in a network of its own
    #[arg(long, default_value_t = 1)]
    jobs: usize,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let Arguments { traces, seconds, congestion, setup: wanted, hidden, jobs, .. } =
        Arguments::parse();
    ensure!(lotka_lab::has_privileges(), "network namespaces need root");
    let setups = if hidden { &Setup::HIDDEN_LINK[..] } else { &Setup::KNOWN_CAPACITY };
    let mut runs = Vec::new();
    for trace in &traces {
        for congestion in &congestion {
            runs.extend(
                setups
                    .iter()
                    .filter(|setup| setup.name.contains(&wanted))
                    .map(|&setup| (trace, congestion, setup)),
            );
        }
    }

    println!(
        "| Trace | TCP | Set-up | Mbit/s | Queue p50 ms | Queue p95 ms | TCP p95 ms | Ping p95 ms |"
    );
    println!("|---|---|---|--:|--:|--:|--:|--:|");
    let (next, cores) = (AtomicUsize::new(0), core_affinity::get_core_ids().unwrap_or_default());
    let work = |job: usize| -> Result<()> {
        let (lotka, core) = (
            env!("CARGO_BIN_EXE_lotka").as_ref(),
            cores.iter().rev().cycle().nth(job).map(|core| core.id),
        );
        while let Some(&(trace, congestion, setup)) = runs.get(next.fetch_add(1, Ordering::Relaxed))
        {
            let conditions = Conditions { lotka, trace, rtt_millis: 40, core };
            let found = Download { setup, conditions, seconds, congestion }.measure(|_| Ok(()))?;
            let figures = [
                found.goodput_mbit,
                found.queue.p50,
                found.queue.p95,
                found.tcp.p95,
                found.ping.p95,
            ];
            let (name, figures) = (
                trace.file_stem().unwrap_or_default(),
                figures.map(|figure| format!("{figure:.1}")),
            );
            println!(
                "| {} | {congestion} | {} | {} |",
                name.display(),
                setup.name,
                figures.join(" | ")
            );
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|job| scope.spawn(move || work(job))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a measurement panicked"))
    })
}
