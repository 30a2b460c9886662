//! Starting DPDK with a pool that is large enough for the devices, and opening them.

use anyhow::{Context, Result, ensure};

use super::{
    Device, Pool, Request,
    eal::Eal,
    ethdev::RING_SIZE,
    mbuf::{CACHE, Layout, XDP_FRAME_LIMIT},
};
use crate::config::Device as Kind;

/// The buffers that af_xdp keeps for one queue beyond its two rings. No other driver keeps more.
const DRIVER_RESERVE: usize = 4096;
/// DPDK's own needs, and those of each device, beside the pool.
const BASE_MEMORY: usize = 32 << 20;
const DEVICE_MEMORY: usize = 8 << 20;

/// What the pool holds, and the bytes that DPDK needs with it.
struct Sizes {
    buffers: usize,
    frame_len: usize,
    layout: Layout,
    memory: usize,
}

fn sizes(requests: &[Request], workers: usize, held: usize) -> Sizes {
    let queues: usize =
        requests.iter().map(|request| request.wanted_queues(workers).max(workers)).sum();
    let buffers = held + queues * (2 * RING_SIZE + DRIVER_RESERVE) + (workers + 1) * 2 * CACHE;
    let frame_len = requests.iter().map(Request::frame_len).max().unwrap_or(0);
    let layout = if requests.iter().any(Request::is_xdp) {
        Layout::PageEach
    } else if requests.iter().any(Request::may_use_dma) {
        Layout::WithinPages
    } else {
        Layout::Packed
    };
    let memory =
        BASE_MEMORY + requests.len() * DEVICE_MEMORY + Pool::memory(buffers, frame_len, layout);
    Sizes { buffers, frame_len, layout, memory }
}

/// The bytes that [`open_all`] would take.
pub(crate) fn memory_needed(requests: &[Request], workers: usize, held: usize) -> usize {
    sizes(requests, workers, held).memory
}

/// Starts DPDK and opens the devices for `workers` threads. The pool has `held` buffers beyond
/// what the devices themselves can keep, so they never run dry.
pub(crate) fn open_all(
    requests: &[Request],
    workers: usize,
    held: usize,
    hugepages: Option<bool>,
) -> Result<(Pool, Vec<Device>)> {
    for request in requests {
        request.check().with_context(|| request.describe())?;
    }
    let Sizes { buffers, frame_len, layout, memory } = sizes(requests, workers, held);
    ensure!(
        layout != Layout::PageEach || frame_len <= XDP_FRAME_LIMIT,
        "beside an af_xdp device, no frame can be longer than {XDP_FRAME_LIMIT} bytes"
    );
    let pci = requests.iter().filter_map(|request| match request.kind {
        Kind::Pci { address, arguments } => Some(format!("{address}{arguments}")),
        _ => None,
    });

    let eal = Eal::start(memory, hugepages, &pci.collect::<Vec<_>>())?;
    let mut pool =
        Pool::new(eal, buffers, frame_len, layout, requests.iter().find_map(Request::numa_node))?;
    pool.is_unchained = requests
        .iter()
        .all(|request| matches!(request.kind, Kind::Pci { .. } | Kind::AfPacket(_) | Kind::Tap(_)));
    let open =
        |request: &Request| request.open_or_wait(workers, pool).with_context(|| request.describe());
    Ok((pool, requests.iter().map(open).collect::<Result<_>>()?))
}

/// The buffers that [`open_all`] sets aside for drivers that do not need them. A reload may use
/// these for longer queues.
pub(crate) fn unused_reserve(requests: &[Request], workers: usize) -> usize {
    let without_reserve =
        requests.iter().filter(|request| !matches!(request.kind, Kind::AfXdp(_) | Kind::Vdev(_)));
    without_reserve
        .map(|request| request.wanted_queues(workers).max(workers) * DRIVER_RESERVE)
        .sum()
}
