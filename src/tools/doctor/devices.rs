//! Whether the devices other than PCI NICs can be opened, and have offloads that do harm.

use super::{Finding, Level, Machine, quoted};
use crate::{
    config::{Device, Port},
    platform::dpdk,
};

/// An offload that should be turned off.
struct BadOffload {
    /// The kernel's name for it.
    name: &'static str,
    /// What it does to a port's frames.
    effect: &'static str,
}

const MERGES_TUNNELS: &str = "merges frames, and those inside tunnels then count as malformed";
const OUTGROWS_BUFFERS: &str = "merges frames into more than a buffer holds";
const STRIPS_TAGS: &str = "strips VLAN tags, so that tagged frames pass for untagged";

/// Lotka's own driver cuts merged TCP and UDP into segments again and puts VLAN tags back, so only
/// the merging that it cannot undo is listed.
const ON_AF_PACKET: &[BadOffload] = &[
    BadOffload { name: "rx-lro", effect: "merges frames in a way that cannot be undone" },
    BadOffload { name: "rx-gro", effect: MERGES_TUNNELS },
    BadOffload { name: "rx-gro-hw", effect: MERGES_TUNNELS },
];
/// XDP runs before the kernel's own GRO and sends no oversized frames, so only what the NIC does
/// on reception is listed.
const ON_AF_XDP: &[BadOffload] = &[
    BadOffload { name: "rx-lro", effect: OUTGROWS_BUFFERS },
    BadOffload { name: "rx-gro-hw", effect: OUTGROWS_BUFFERS },
    BadOffload { name: "rx-vlan-hw-parse", effect: STRIPS_TAGS },
    BadOffload { name: "rx-vlan-stag-hw-parse", effect: STRIPS_TAGS },
];

pub(super) fn check(port: &Port, machine: &Machine) -> Vec<Finding> {
    let error = |text: &str| Level::Error.of("device", format!("{}: {text}", port.name));
    match &port.device {
        Device::AfPacket(name) | Device::AfXdp(name)
            if port.waits && dpdk::offloads(name, port.mtu).is_err() =>
        {
            let text =
                format!("{}: {name} is absent or not set up, and will be waited for", port.name);
            vec![Level::Warning.of("device", text)]
        }
        Device::AfPacket(name) => interface(port, name, ON_AF_PACKET),
        Device::AfXdp(name) => interface(port, name, ON_AF_XDP),
        Device::Tap(_) if !machine.has("dev/net/tun") => {
            vec![error("a tap needs /dev/net/tun").fixed_by(["modprobe tun".into()])]
        }
        Device::Virtio(path) if !port.waits && !std::path::Path::new(path).exists() => {
            vec![error(&format!("there is no socket {path}; start the vhost end first"))]
        }
        _ => Vec::new(),
    }
}

fn interface(port: &Port, name: &str, bad_offloads: &[BadOffload]) -> Vec<Finding> {
    let finding =
        |level: Level, check, text: &str| level.of(check, format!("{}: {text}", port.name));
    let offloads = match dpdk::offloads(name, port.mtu) {
        Ok(offloads) => offloads,
        Err(error) => {
            // This is the error that `run` gives, which ends in its remedy if there is one.
            let text = format!("{error:#}");
            let remedy = text.rsplit_once(&format!("run `ip link set {name} "));
            let command = remedy.map(|(_, setting)| {
                format!("ip link set {} {}", quoted(name), setting.trim_end_matches('`'))
            });
            return vec![finding(Level::Error, "device", &text).fixed_by(command)];
        }
    };
    let harmful = bad_offloads.iter().filter_map(|&BadOffload { name: offload, effect }| {
        let is_fixed = offloads.iter().find(|active| active.name == offload)?.is_fixed;
        let note = if is_fixed { "; its driver cannot turn that off" } else { "" };
        let command = (!is_fixed).then(|| format!("ethtool -K {} {offload} off", quoted(name)));
        let text = format!("{offload} on {name} {effect}{note}");
        Some(finding(Level::Warning, "offloads", &text).fixed_by(command))
    });
    let mut findings: Vec<_> = harmful.collect();
    if findings.is_empty() {
        findings.push(finding(Level::Ok, "offloads", &format!("{name} has none that do harm")));
    }
    findings
}
