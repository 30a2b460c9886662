//! What a router needs of its surroundings: workers, MACs and buffers.

use crate::router::{
    output::{TX_BUFFER_LIMIT, URGENT_LIMIT},
    task::INBOX_BATCHES,
};
use crate::{
    base::io::BURST,
    config::Config,
    dataplane::{loops::HELD_LIMIT, route::HOLD_LIMIT},
    wire::ethernet::Mac,
};

/// What a router needs to know that only its surroundings can tell.
pub(crate) struct Placement {
    pub workers: usize,
    /// One for each port. A VLAN's is ignored, since it has its trunk's.
    pub ports: Vec<DeviceFacts>,
    /// Decides hash keys, epochs and random marks.
    pub seed: u64,
}

/// What a port's device turned out to be.
#[derive(Clone, Copy)]
pub(crate) struct DeviceFacts {
    pub mac: Mac,
    /// Whether it carries IP without Ethernet.
    pub is_raw_ip: bool,
    /// Whether every worker has a transmit queue on it.
    pub is_shared: bool,
}

impl DeviceFacts {
    pub fn shared(mac: Mac) -> Self {
        Self { mac, is_raw_ip: false, is_shared: true }
    }
}

impl Placement {
    /// One worker, and no devices. A port without a MAC gets one from its position.
    pub fn detached(config: &Config, seed: u64) -> Self {
        let mac = |index: u16| {
            let index = config.ports[usize::from(index)].trunk.unwrap_or(index);
            let [high, low] = (index + 1).to_be_bytes();
            config.ports[usize::from(index)].mac.unwrap_or(Mac([2, 0, 0, 0, high, low]))
        };
        let ports =
            (0..config.ports.len() as u16).map(|index| DeviceFacts::shared(mac(index))).collect();
        Self { workers: 1, ports, seed }
    }
}

/// The most buffers that a router with this config can hold at once, beside
/// [`buffers_for_repair`].
pub(crate) fn buffers_held(config: &Config, workers: usize) -> usize {
    let in_ports = config.ports.iter().filter_map(|port| {
        let egress = port.egress.as_ref()?;
        let in_emulator = egress.emulation.map_or(0, |link| link.limit);
        let pipelines = if port.per_worker { workers } else { 1 };
        Some(pipelines * (egress.pipeline.limit() + URGENT_LIMIT + in_emulator))
    });
    let ingresses = config.ports.iter().filter_map(|port| port.ingress.as_ref());
    let in_ports = in_ports.chain(ingresses.map(|ingress| ingress.pipeline.limit()));
    let in_loops = config.loops.iter().map(|config_loop| config_loop.pipeline.limit());
    let in_handoff = if workers > 1 { (INBOX_BATCHES + workers) * BURST } else { 0 };
    let devices = config.ports.iter().filter(|port| port.trunk.is_none()).count();
    let in_circuits = config.subscribers.as_ref().map_or(0, |own| own.limits.packets);
    let each_worker = devices * TX_BUFFER_LIMIT + in_handoff + in_circuits + 2 * BURST;
    in_ports.chain(in_loops).sum::<usize>() + HOLD_LIMIT + workers * each_worker
}

/// The most buffers that wait for repairs, in a router that has loops or the spare buffers for a
/// reload to add some. No reload changes it.
pub(crate) fn buffers_for_repair(config: &Config, workers: usize) -> usize {
    if config.loops.is_empty() && config.runtime.spare_buffers == 0 {
        0
    } else {
        workers * HELD_LIMIT
    }
}
