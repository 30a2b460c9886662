//! Opening each kind of device that a config can name, at the start and when it has returned.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    Losses, MacFilter, Pool, Request, RxQueue, TxQueue,
    device::{Backend, Device},
    ethdev::{Ethdev, QueueCounts, RING_SIZE, SHORT_RING_SIZE},
    interface::Interface,
    limited::Limited,
    packet_reader::Reader,
    packet_socket::Socket,
    tap,
};
use crate::{
    config::Device as Kind,
    platform::{kernel::Link, socket_file},
    wire::ethernet::Mac,
};

/// Makes one of DPDK's virtual devices, under a name that no other has had.
fn create(pool: Pool, driver: &str, arguments: &str) -> Result<Ethdev> {
    static CREATED: AtomicUsize = AtomicUsize::new(0);
    let number = CREATED.fetch_add(1, Ordering::Relaxed);
    Ethdev::create(pool.eal, &format!("net_{driver}_lotka{number},{arguments}"))
}

impl Request<'_> {
    /// Opens the device, or returns an absent one if it is not there and may be waited for.
    pub(super) fn open_or_wait(&self, workers: usize, pool: Pool) -> Result<Device> {
        if self.waits && !self.make_ready()? {
            let is_shared = workers == 1 || matches!(self.kind, Kind::AfPacket(_));
            let mac = self.mac.unwrap_or(Mac::RAW_IP_PORT);
            return Ok(Device::absent(mac, is_shared, Backend::Awaited));
        }
        self.open(workers, pool)
    }

    /// Opens the device in place of the `absent` one, if it is there now.
    pub fn reopen(&self, absent: &Device, workers: usize, pool: Pool) -> Result<Option<Device>> {
        if !self.make_ready()? {
            return Ok(None);
        }
        let device = match (self.kind, &absent.backend) {
            // DPDK's driver never gives back the buffers in a closed device's fill ring, so each
            // new one would drain the pool further.
            (Kind::AfXdp(name), Backend::Gone) => {
                log::warn!(port = self.name; "`{name}` has returned, and runs on af_packet until the next restart");
                self.open_sockets(name, workers, workers, pool)?
            }
            (Kind::AfXdp(_), _)
                if self.queues.is_none() && self.wanted_queues(workers) > workers =>
            {
                bail!("the pool has too few buffers for its queues; set `queues`, and restart")
            }
            _ => self.open(workers, pool)?,
        };
        let (is_shared, earlier_losses) = (absent.is_shared, absent.losses());
        ensure!(device.is_shared || !is_shared, "it has fewer queues than before; restart");
        Ok(Some(Device { is_shared, earlier_losses, ..device }))
    }

    /// Whether what the device needs is there. An interface is brought up.
    fn make_ready(&self) -> Result<bool> {
        Ok(match self.kind {
            Kind::AfPacket(name) | Kind::AfXdp(name) => {
                let found = Interface::look_up(name)?;
                found.map(|interface| interface.bring_up(self.mtu)).transpose()?.is_some()
            }
            Kind::Virtio(path) | Kind::Memif(path) => socket_file::has_listener(path.as_ref()),
            _ => true,
        })
    }

    fn open(&self, workers: usize, pool: Pool) -> Result<Device> {
        let queues = self.wanted_queues(workers);
        let start = |device, backend: fn(_) -> _| self.start(device, workers, pool, backend);
        match self.kind {
            Kind::AfPacket(name) => self.open_sockets(name, queues, workers, pool),
            Kind::Tap(name) => self.open_tap(name, queues, workers, pool),
            Kind::Pci { address, .. } => {
                let device = Ethdev::find(pool.eal, address).with_context(|| {
                    format!(
                        "bind it with `dpdk-devbind.py --bind vfio-pci {address}`; if it is \
                         bound, `lotka doctor` may tell more"
                    )
                })?;
                start(device, Backend::Driver)
            }
            Kind::AfXdp(name) => {
                let interface = Interface::find(name, self.mtu)?;
                ensure!(!interface.identity.is_raw_ip(), "a raw-IP interface needs af_packet");
                let device = create(pool, "af_xdp", &format!("iface={name},queue_count={queues}"))?;
                self.start(device, workers, pool, |device| Backend::Xdp(device, interface))
            }
            Kind::Vhost(path) => start(
                create(pool, "vhost", &format!("iface={path},queues={queues}"))?,
                Backend::Driver,
            ),
            Kind::Virtio(path) => {
                let arguments = format!("path={path},queues={queues},queue_size={RING_SIZE}");
                start(create(pool, "virtio_user", &arguments)?, Backend::Client)
            }
            Kind::Memif(path) => {
                let (role, backend): (_, fn(_) -> _) = match socket_file::is_in_use(path.as_ref())?
                {
                    true => ("client", Backend::Client),
                    false => ("server", Backend::Driver),
                };
                // The driver refuses a relative path.
                let path = std::path::absolute(path)?.display().to_string();
                let arguments = format!("socket={path},socket-abstract=no,role={role}");
                start(create(pool, "memif", &arguments)?, backend)
            }
            Kind::Vdev(arguments) => start(Ethdev::create(pool.eal, arguments)?, Backend::Driver),
            Kind::Vlan(..) => bail!("a VLAN cannot be opened"),
        }
    }

    fn queue_counts(&self, device: &Ethdev, workers: usize) -> Result<QueueCounts> {
        // Without RSS, more than one queue is of little use.
        let is_plain_nic = matches!(self.kind, Kind::Pci { .. }) && !device.has_rss;
        let wanted =
            if is_plain_nic { self.queues.unwrap_or(1) } else { self.wanted_queues(workers) };
        let QueueCounts { rx: max_rx, tx: max_tx } = device.max_queues;
        ensure!(
            self.queues.is_none_or(|asked| asked <= max_rx),
            "it has only {max_rx} queues; lower `queues`"
        );
        ensure!(max_tx > 0, "it has no transmit queue");
        // Many drivers pair their queues: virtio delivers to as many as it can send from.
        let [rx, tx] = [max_rx, max_tx].map(|most| device.driver.usable_queues(wanted.min(most)));
        if self.queues.is_some_and(|asked| asked != rx) {
            log::warn!(port = self.name; "its driver can use only {rx} of the `queues`");
        }
        Ok(QueueCounts { rx, tx })
    }

    fn start(
        &self,
        device: Ethdev,
        workers: usize,
        pool: Pool,
        backend: impl FnOnce(Arc<Ethdev>) -> Backend,
    ) -> Result<Device> {
        let (counts, own) = (self.queue_counts(&device, workers)?, device.mac);
        let is_limited = self.has_pipeline && matches!(self.kind, Kind::Pci { .. });
        let tx_ring = if is_limited { SHORT_RING_SIZE } else { RING_SIZE };
        let (device, rx, tx) = device.start(pool, counts, tx_ring, self.mtu, self.filter(own))?;
        let rx_queue = match self.kind {
            Kind::AfXdp(_) => RxQueue::UnfinishedChecksums,
            _ => RxQueue::Driver,
        };
        let is_shared = counts.tx >= workers;
        let tx = tx.into_iter().map(TxQueue::Driver).take(if is_shared { workers } else { 1 });
        Ok(Device {
            mac: self.mac.unwrap_or(own),
            is_raw_ip: false,
            rx: rx.into_iter().map(rx_queue).collect(),
            tx: tx.map(|queue| self.limited(queue)).collect(),
            is_shared,
            backend: backend(device),
            earlier_losses: Losses::default(),
        })
    }

    fn open_sockets(
        &self,
        name: &str,
        queues: usize,
        workers: usize,
        pool: Pool,
    ) -> Result<Device> {
        let interface = Interface::find(name, self.mtu)?;
        let own = interface.identity.mac;
        let (mac, sockets) =
            (self.mac.unwrap_or(own), Socket::open_group(&interface, queues, self.filter(own))?);
        let reader = |socket| RxQueue::Socket(Reader::new(socket, pool, mac).into());
        let tx = sockets.iter().cloned().cycle().take(workers);
        Ok(Device {
            mac,
            is_raw_ip: interface.identity.is_raw_ip(),
            rx: sockets.iter().cloned().map(reader).collect(),
            tx: tx.map(|socket| self.limited(TxQueue::Socket(socket))).collect(),
            is_shared: true,
            backend: Backend::Sockets(sockets, interface),
            earlier_losses: Losses::default(),
        })
    }

    fn open_tap(&self, name: &str, queues: usize, workers: usize, pool: Pool) -> Result<Device> {
        let queues = (0..queues).map(|_| tap::Queue::open(name)).collect::<Result<Vec<_>>>()?;
        let link = Link::get(name)?;
        link.set_mtu(self.mtu)?;
        link.set_up(true)?;
        // A tap's own MAC belongs to the kernel's end, so the router's end needs another.
        let Mac([a, b, c, d, e, f]) = Interface::find(name, self.mtu)?.identity.mac;
        Ok(Device {
            mac: self.mac.unwrap_or(Mac([a, b, c, d, e, !f])),
            is_raw_ip: false,
            rx: queues
                .iter()
                .map(|own| RxQueue::Tap(tap::Reader::new(Arc::clone(own), pool)))
                .collect(),
            tx: queues.iter().cloned().map(TxQueue::Tap).cycle().take(workers).collect(),
            is_shared: true,
            backend: Backend::Tap { queues, link, has_carrier: true },
            earlier_losses: Losses::default(),
        })
    }

    /// The filter for a device whose own MAC is `own`.
    fn filter(&self, own: Mac) -> MacFilter {
        if self.is_bridged || self.mac.is_some_and(|mac| mac != own) {
            MacFilter::Promiscuous
        } else {
            MacFilter::OwnAndMulticast
        }
    }

    /// Limits what `queue` holds, if there is a pipeline and the device can tell its backlog.
    fn limited(&self, queue: TxQueue) -> TxQueue {
        let can_tell = matches!(self.kind, Kind::Pci { .. }) || matches!(queue, TxQueue::Socket(_));
        if self.has_pipeline && can_tell {
            TxQueue::Limited(Limited::new(queue).into())
        } else {
            queue
        }
    }
}
