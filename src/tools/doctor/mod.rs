//! `lotka doctor`: checks whether a machine can run a config, and finds the commands that would fix
//! what is wrong. It changes nothing itself. Uses `config` and `platform`.

mod cores;
mod devices;
mod hugepages;
mod machine;
mod numa;
mod pci;
#[cfg(test)]
mod tests;

use std::path::Path;

use serde::Serialize;

use self::machine::Machine;
use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Level {
    Ok,
    /// The router runs, but slower or less safely than it could.
    Warning,
    /// The router does not start, or a port carries nothing.
    Error,
}

#[derive(Debug, Serialize)]
pub(crate) struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    /// The commands that fix it, to be run by root in this order.
    pub commands: Vec<String>,
}

impl Level {
    fn of(self, check: &'static str, message: impl Into<String>) -> Finding {
        Finding { check, level: self, message: message.into(), commands: Vec::new() }
    }
}

impl Finding {
    fn fixed_by(mut self, commands: impl IntoIterator<Item = String>) -> Self {
        self.commands.extend(commands);
        self
    }
}

/// Examines the machine whose `sys`, `proc` and `dev` are in `root`. `memory` gives the bytes
/// that the router needs with a number of workers. `dpdk_release` is 2211 for DPDK 22.11.
pub(crate) fn examine(
    config: &Config,
    root: &Path,
    dpdk_release: u32,
    memory: impl FnOnce(usize) -> usize,
) -> Vec<Finding> {
    let machine = Machine::at(root);
    let workers = cores::of_workers(config, &machine);
    let (nics, memory) = (pci::Nic::all(config, &machine), memory(workers.len()));
    let router_node = numa::router_node(&machine, &nics, &workers);

    let mut findings = vec![hugepages::check(config, &machine, &nics, memory, router_node)];
    findings.extend(hugepages::check_mappings(config, &machine, &nics, memory, dpdk_release));
    findings.extend(nics.iter().flat_map(|nic| nic.check(&machine, &nics)));
    findings.extend(config.ports.iter().flat_map(|port| devices::check(port, &machine)));
    findings.extend(cores::check(config, &machine, &workers));
    findings.extend(numa::check(config, &machine, &workers, memory, router_node));
    findings
}

/// The commands that add `arguments` to the kernel's command line, in a file of their own.
fn add_boot_arguments(topic: &str, arguments: &str) -> [String; 3] {
    [
        "mkdir -p /etc/default/grub.d".into(),
        format!(
            "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' \
             > /etc/default/grub.d/lotka-{topic}.cfg"
        ),
        "update-grub  # then reboot".into(),
    ]
}

/// `word`, in quotes if a shell would otherwise split or expand it.
fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

fn list(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}
