//! The command line: arguments in, text out. Each command with any logic has its own file.

mod replay;
mod report;
mod sim;
mod table;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::Parser;

use crate::config::Config;

/// A poll-mode router that keeps queues short on links whose capacity changes
#[derive(Parser)]
#[command(name = "lotka", version)]
enum Command {
    /// Validate a config, and touch no device
    Check {
        /// The config file
        conf: PathBuf,
    },
    /// Run packet captures through the router, on the captures' clock
    Replay(replay::Arguments),
    /// Simulate a scenario, and compare its runs
    Sim(sim::Arguments),
}

/// Runs the `lotka` command with the process's arguments.
pub fn run_command_line() -> ExitCode {
    let environment = env_logger::Env::new().filter_or("LOTKA_LOG", "info");
    env_logger::Builder::from_env(environment).format_target(false).init();
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Check { conf } => {
            let Config { ports, routes, loops, .. } = Config::load(&conf)?;
            let (ports, routes, loops) = (ports.len(), routes.len(), loops.len());
            print(format_args!(
                "{} is valid (ports: {ports}, routes: {routes}, loops: {loops})\n",
                conf.display()
            ))
        }
        Command::Replay(arguments) => replay::execute(arguments),
        Command::Sim(arguments) => sim::execute(arguments),
    }
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
fn print(text: impl std::fmt::Display) -> Result<()> {
    match write!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)? + "\n")
}
