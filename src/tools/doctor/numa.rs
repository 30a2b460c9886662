//! Whether NICs, workers and memory are on one NUMA node. A router has one pool of buffers, and
//! whatever is on another node reaches it over the slower link between the sockets.

use super::{Finding, Level, Machine, hugepages::reserve_command, list, pci::Nic};
use crate::config::{Config, Device};

const CHECK: &str = "numa";
const NODES: &str = "sys/devices/system/node";

fn cores(machine: &Machine, node: usize) -> Vec<usize> {
    machine.cores(&format!("{NODES}/node{node}/cpulist"))
}

/// The node that the router's memory should be on: that of the first PCI NIC, or else of the first
/// worker. `None` if the machine has only one node.
pub(super) fn router_node(machine: &Machine, nics: &[Nic], workers: &[usize]) -> Option<usize> {
    let nodes: Vec<usize> = (machine.names(NODES).iter())
        .filter_map(|name| name.strip_prefix("node")?.parse().ok())
        .collect();
    let of_nic = nics.first().and_then(|nic| machine.number(&nic.file("numa_node")));
    let of_worker = nodes.iter().copied().find(|&node| cores(machine, node).contains(&workers[0]));
    of_nic.or(of_worker).filter(|_| nodes.len() > 1)
}

pub(super) fn check(
    config: &Config,
    machine: &Machine,
    workers: &[usize],
    memory: usize,
    router_node: Option<usize>,
) -> Vec<Finding> {
    let Some(router_node) = router_node else {
        return vec![Level::Ok.of(CHECK, "there is one node")];
    };
    let warn = |problem: String, advice: &str| {
        Level::Warning.of(CHECK, format!("{problem}, and the router on node {router_node}{advice}"))
    };
    let mut findings = Vec::new();
    for port in &config.ports {
        let file = match &port.device {
            Device::Pci { address, .. } => format!("sys/bus/pci/devices/{address}/numa_node"),
            Device::AfXdp(name) | Device::AfPacket(name) => {
                format!("sys/class/net/{name}/device/numa_node")
            }
            _ => continue,
        };
        if let Some(node) = machine.number::<usize>(&file).filter(|&node| node != router_node) {
            let advice = "; move the card, or run a router on each node";
            findings.push(warn(format!("{}'s NIC is on node {node}", port.name), advice));
        }
    }

    let near = cores(machine, router_node);
    let far: Vec<_> = workers.iter().copied().filter(|core| !near.contains(core)).collect();
    if !far.is_empty() {
        let near = machine.text(&format!("{NODES}/node{router_node}/cpulist"));
        let advice = format!("; choose `workers` from {near}");
        findings.push(warn(format!("workers {} are elsewhere", list(&far)), &advice));
    }

    // A lack of pages on the whole machine is the hugepage check's to report.
    let (here, anywhere) = (machine.hugepages(Some(router_node)), machine.hugepages(None));
    if config.runtime.hugepages != Some(false)
        && anywhere.free_bytes() >= memory
        && here.free_bytes() < memory
    {
        let problem = "the free hugepages are elsewhere".into();
        findings.push(warn(problem, "").fixed_by(reserve_command(&here, memory)));
    }
    if findings.is_empty() {
        findings.push(Level::Ok.of(CHECK, format!("everything is on node {router_node}")));
    }
    findings
}
