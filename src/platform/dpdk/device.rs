//! A port's device of any kind, which may be absent.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::{
    Losses, RxQueue, TxQueue, ethdev::Ethdev, interface::Interface, packet_socket::Socket, tap,
};
use crate::{platform::kernel::Link, wire::ethernet::Mac};

/// Take its queues, and keep it to read its state.
pub(crate) struct Device {
    pub mac: Mac,
    /// Whether its link carries IP without Ethernet.
    pub is_raw_ip: bool,
    pub rx: Vec<RxQueue>,
    /// One for each worker if it is shared, and otherwise only one.
    pub tx: Vec<TxQueue>,
    pub is_shared: bool,
    pub(super) backend: Backend,
    /// What the port's earlier devices lost.
    pub(super) earlier_losses: Losses,
}

/// What runs a device.
pub(super) enum Backend {
    Driver(Arc<Ethdev>),
    /// The connecting end of a vhost-user or memif socket, whose driver connects only once.
    Client(Arc<Ethdev>),
    Xdp(Arc<Ethdev>, Interface),
    Sockets(Vec<Arc<Socket>>, Interface),
    Tap {
        queues: Vec<Arc<tap::Queue>>,
        link: Link,
        has_carrier: bool,
    },
    /// It has not been there yet.
    Awaited,
    /// It was there, and has been closed.
    Gone,
}

impl Device {
    /// A device without queues, which stands in for one that is absent.
    pub(super) fn absent(mac: Mac, is_shared: bool, backend: Backend) -> Self {
        let (rx, tx, earlier_losses) = Default::default();
        Self { mac, is_raw_ip: false, rx, tx, is_shared, backend, earlier_losses }
    }

    pub fn is_absent(&self) -> bool {
        matches!(self.backend, Backend::Awaited | Backend::Gone)
    }

    pub fn is_link_up(&self) -> bool {
        match &self.backend {
            Backend::Driver(device) | Backend::Client(device) => device.is_link_up(),
            Backend::Xdp(_, interface) | Backend::Sockets(_, interface) => interface.is_running(),
            Backend::Tap { has_carrier, .. } => *has_carrier,
            Backend::Awaited | Backend::Gone => false,
        }
    }

    /// Whether the interface that it was opened on has vanished, or has been replaced.
    pub fn has_vanished(&self) -> bool {
        match &self.backend {
            Backend::Xdp(_, interface) | Backend::Sockets(_, interface) => interface.is_replaced(),
            Backend::Tap { queues, .. } => queues.iter().take(1).any(|queue| queue.is_gone()),
            _ => false,
        }
    }

    /// Whether only opening it again can bring its link up.
    pub fn is_disconnected(&self) -> bool {
        matches!(self.backend, Backend::Client(_)) && !self.is_link_up()
    }

    /// Whether its driver says that it carries nothing until it is reset.
    pub fn needs_reset(&self) -> bool {
        matches!(&self.backend, Backend::Driver(device) if device.needs_reset())
    }

    /// Closes it, once the workers have given up its queues. Its counters stay.
    pub fn close(&mut self) {
        (self.rx, self.tx) = Default::default();
        self.earlier_losses = self.losses();
        self.backend = Backend::Gone;
    }

    /// Makes the far end lose the link, or gives it back.
    pub fn set_link(&mut self, is_up: bool) -> Result<()> {
        match &mut self.backend {
            Backend::Driver(device) => device.set_link(is_up),
            Backend::Xdp(_, interface) | Backend::Sockets(_, interface) => {
                Link::get(&interface.name)?.set_up(is_up)
            }
            Backend::Tap { link, has_carrier, .. } => {
                link.set_carrier(is_up).map(|()| *has_carrier = is_up)
            }
            Backend::Client(_) => bail!("a socket has no link to switch"),
            Backend::Awaited | Backend::Gone => Ok(()),
        }
    }

    /// Whether it receives only the multicast groups that [`Self::set_multicast`] names.
    pub fn needs_multicast_list(&self) -> bool {
        matches!(&self.backend, Backend::Driver(device) if device.driver.needs_multicast_list())
    }

    pub fn set_multicast(&self, groups: &[Mac]) -> Result<()> {
        match &self.backend {
            Backend::Driver(device) => device.set_multicast(groups),
            _ => Ok(()),
        }
    }

    /// Whether Linux has dropped frames on their way here for an offload that it cannot describe.
    pub fn has_unreadable_frames(&self) -> bool {
        matches!(&self.backend, Backend::Sockets(sockets, _) if sockets.iter().any(|own| own.unreadable() > 0))
    }

    pub fn losses(&self) -> Losses {
        let add = |sum: Losses, more: Losses| Losses { rx: sum.rx + more.rx, tx: sum.tx + more.tx };
        let earlier = self.earlier_losses;
        match &self.backend {
            Backend::Driver(device) | Backend::Client(device) | Backend::Xdp(device, _) => {
                add(earlier, device.losses())
            }
            Backend::Sockets(sockets, _) => {
                sockets.iter().map(|own| own.losses()).fold(earlier, add)
            }
            Backend::Tap { queues, .. } => {
                queues.iter().map(|queue| Losses { rx: 0, tx: queue.refused() }).fold(earlier, add)
            }
            Backend::Awaited | Backend::Gone => earlier,
        }
    }
}
