//! What a port asks of its device, and the checks that touch no device.

use std::{fs, path::Path};

use anyhow::{Error, Result, bail, ensure};
use rustix::thread::CapabilitySet;

use super::{driver::null_frame_len, interface::Interface};
use crate::{config::Device as Kind, platform::socket_file, wire::ethernet::Mac};

/// An Ethernet header, two VLAN tags and the FCS.
const FRAMING: usize = 26;
/// DPDK's drivers that only ever copy to and from buffers.
const COPYING_DRIVERS: [&str; 5] =
    ["net_af_packet", "net_null", "net_pcap", "net_tap", "net_vhost"];

/// A device to open.
pub(crate) struct Request<'a> {
    /// What errors call it.
    pub name: &'a str,
    pub kind: &'a Kind,
    /// The address to receive for, if not the device's own.
    pub mac: Option<Mac>,
    pub mtu: u16,
    pub queues: Option<usize>,
    /// Whether it must receive frames for any MAC.
    pub is_bridged: bool,
    /// Whether a pipeline feeds it, in which frames should wait in place of its ring.
    pub has_pipeline: bool,
    /// Whether it may be absent at the start.
    pub waits: bool,
}

impl<'a> Request<'a> {
    /// A device with its own MAC, the usual queues, and no other wish.
    pub fn plain(name: &'a str, kind: &'a Kind, mtu: u16) -> Self {
        let (is_bridged, has_pipeline, waits) = (false, false, false);
        Self { name, kind, mac: None, mtu, queues: None, is_bridged, has_pipeline, waits }
    }

    /// The longest frame that it can deliver.
    pub(super) fn frame_len(&self) -> usize {
        let made_up = match self.kind {
            Kind::Vdev(arguments) => null_frame_len(arguments).unwrap_or(0),
            _ => 0,
        };
        made_up.max(usize::from(self.mtu) + FRAMING)
    }

    pub(super) fn is_xdp(&self) -> bool {
        match self.kind {
            Kind::Vdev(arguments) => arguments.starts_with("net_af_xdp"),
            kind => matches!(kind, Kind::AfXdp(_)),
        }
    }

    pub fn describe(&self) -> String {
        format!("{} ({})", self.name, self.kind)
    }

    pub(super) fn numa_node(&self) -> Option<i32> {
        let Kind::Pci { address, .. } = self.kind else { return None };
        let text = fs::read_to_string(format!("/sys/bus/pci/devices/{address}/numa_node")).ok()?;
        text.trim().parse().ok().filter(|&node| node >= 0)
    }

    pub(super) fn may_use_dma(&self) -> bool {
        match self.kind {
            Kind::Pci { .. } | Kind::AfXdp(_) => true,
            Kind::Vdev(arguments) => {
                !COPYING_DRIVERS.iter().any(|driver| arguments.starts_with(driver))
            }
            _ => false,
        }
    }

    /// Reports the problems that can be found before any device is touched.
    pub(super) fn check(&self) -> Result<()> {
        let require = |needed: CapabilitySet, names| {
            let has = rustix::thread::capabilities(None)?.effective.contains(needed);
            ensure!(has, "this device needs {names}; run as root");
            Ok(())
        };
        if let Some(name) = self.kind.interface().filter(|_| !self.waits) {
            Interface::find(name, self.mtu)?;
        }
        match self.kind {
            Kind::AfPacket(_) => require(CapabilitySet::NET_RAW, "CAP_NET_RAW")?,
            Kind::AfXdp(_) => require(
                CapabilitySet::NET_RAW | CapabilitySet::NET_ADMIN,
                "CAP_NET_RAW and CAP_NET_ADMIN",
            )?,
            Kind::Tap(_) => require(CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN")?,
            Kind::Pci { address, .. } => {
                let exists = Path::new("/sys/bus/pci/devices").join(address).exists();
                ensure!(
                    exists,
                    "there is no such PCI device; `dpdk-devbind.py --status` lists them"
                );
            }
            Kind::Vhost(path) => {
                ensure!(!socket_file::is_in_use(path.as_ref())?, "another process listens there")
            }
            Kind::Virtio(path) => ensure!(
                self.waits || Path::new(path).exists(),
                "there is no such socket; start the vhost end first, or set `wait = true`"
            ),
            Kind::Vlan(..) => bail!("a VLAN is a port of a router, and no device"),
            Kind::Vdev(arguments) => _ = null_frame_len(arguments).map_err(Error::msg)?,
            Kind::Memif(_) => {}
        }
        Ok(())
    }

    pub(super) fn wanted_queues(&self, workers: usize) -> usize {
        self.queues.unwrap_or_else(|| match self.kind {
            // Frames on a queue without a socket would go to the kernel instead.
            Kind::AfXdp(name) => {
                let queues = fs::read_dir(format!("/sys/class/net/{name}/queues"))
                    .into_iter()
                    .flatten()
                    .flatten();
                queues
                    .filter(|queue| queue.file_name().to_string_lossy().starts_with("rx-"))
                    .count()
                    .max(1)
            }
            // The other end must agree to more than one.
            Kind::Vhost(_) | Kind::Virtio(_) | Kind::Memif(_) => 1,
            _ => workers,
        })
    }
}
