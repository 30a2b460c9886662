//! The command lines of `lotka` and `lotka-pktgen`: arguments in, text out. Each command with any
//! logic has its own file.
//! May use every other folder.

mod arguments;
mod capture;
mod demo;
mod doctor;
mod init;
#[cfg(feature = "dpdk")]
mod pktgen;
mod progress;
mod replay;
mod report;
mod show;
mod sim;
mod subscribers;
mod table;
mod top;

#[cfg(feature = "dpdk")]
pub use pktgen::run_pktgen;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::Parser;

use self::arguments::parse_arguments;
use crate::{
    base::units::Rate,
    config::{Config, DEFAULT_SOCKET},
    daemon::{
        self,
        control_socket::{self, Request},
    },
    dataplane::subscribers::Direction,
    platform::logs,
};

/// A poll-mode router that keeps queues short on links whose capacity changes
#[derive(Parser)]
#[command(name = "lotka", version)]
enum Command {
    /// Forward traffic until SIGINT or SIGTERM
    Run {
        /// The config file
        conf: PathBuf,
    },
    /// Write a config for one of the usual places in a network
    Init(init::Arguments),
    /// Validate a config, and touch no device
    Check {
        /// The config file
        conf: PathBuf,
    },
    /// Hold this machine against a config, and print the commands that would mend it
    Doctor(doctor::Arguments),
    /// Run packet captures through the router, on the captures' clock
    Replay(replay::Arguments),
    /// Simulate a scenario, and compare its runs
    Sim(sim::Arguments),
    /// Show what Lotka does for a link whose capacity swings
    Demo,
    /// Show a running router's counters, queues and loops
    Stats {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        router: Running,
    },
    /// Watch a running router's ports, classes, flows and loops
    Top(top::Arguments),
    /// List a running router's routes, neighbours, flows, loops, subscribers or nodes
    Show(show::Arguments),
    /// Record the frames that a running router's port receives and sends
    Capture(capture::Arguments),
    /// Make a running router apply what has changed in its config
    Reload {
        #[command(flatten)]
        router: Running,
    },
    /// Change a setting of a running router, as in `lotka set wan rate 20mbit`
    Set {
        /// The name of a port, or of a node of the subscribers' network
        name: String,
        setting: Setting,
        /// The link's capacity from now on; `0bit` pauses the port
        rate: Rate,
        #[command(flatten)]
        router: Running,
    },
}

#[derive(Clone, clap::ValueEnum)]
enum Setting {
    /// Of a port
    Rate,
    /// Of a node
    Download,
    /// Of a node
    Upload,
}

#[derive(clap::Args)]
struct Running {
    /// The router's control socket [default: lotka.sock, or else the service's in /run/lotka]
    #[arg(long, value_name = "PATH", default_value = usual_socket(), hide_default_value = true)]
    socket: PathBuf,
}

/// The control socket of a router that packaging/lotka.service started.
const SERVICE_SOCKET: &str = "/run/lotka/lotka.sock";

fn usual_socket() -> &'static str {
    if std::path::Path::new(DEFAULT_SOCKET).exists() { DEFAULT_SOCKET } else { SERVICE_SOCKET }
}

/// Runs the `lotka` command with the process's arguments.
pub fn run_command_line() -> ExitCode {
    logs::run_logged(|| execute(parse_arguments())).into()
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Run { conf } => daemon::run(&conf, Config::load_and_warn(&conf)?),
        Command::Init(arguments) => init::execute(arguments),
        Command::Doctor(arguments) => doctor::execute(arguments),
        Command::Top(arguments) => top::execute(arguments),
        Command::Show(arguments) => show::execute(arguments),
        Command::Capture(arguments) => capture::execute(arguments),
        Command::Reload { router } => {
            let changes: Vec<String> = control_socket::ask(&router.socket, &Request::Reload)?;
            print(
                if changes.is_empty() { "nothing has changed".into() } else { changes.join("\n") }
                    + "\n",
            )
        }
        Command::Stats { json, router } => report::print(
            &control_socket::ask(&router.socket, &Request::Stats)?,
            Format::of_json_flag(json),
        ),
        Command::Set { name, setting, rate, router } => {
            let bps = rate.as_bps();
            let of_node = |node, direction| Request::SetNodeRate { node, direction, bps };
            let request = match setting {
                Setting::Rate => Request::SetRate { port: name, bps },
                Setting::Download => of_node(name, Direction::Download),
                Setting::Upload => of_node(name, Direction::Upload),
            };
            control_socket::ask(&router.socket, &request)
        }
        Command::Check { conf } => {
            let Config { ports, routes, loops, subscribers, .. } = Config::load_and_warn(&conf)?;
            let (ports, routes, loops) = (ports.len(), routes.len(), loops.len());
            let subscribers = subscribers.map_or(String::new(), |own| {
                format!(", nodes: {}, circuits: {}", own.nodes.len(), own.circuits.len())
            });
            print(format_args!(
                "{} is valid (ports: {ports}, routes: {routes}, loops: {loops}{subscribers})\n",
                conf.display()
            ))
        }
        Command::Replay(arguments) => replay::execute(arguments),
        Command::Sim(arguments) => sim::execute(arguments),
        Command::Demo => demo::execute(),
    }
}

/// How a command prints its result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Tables,
    Json,
}

impl Format {
    fn of_json_flag(is_given: bool) -> Self {
        if is_given { Self::Json } else { Self::Tables }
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
