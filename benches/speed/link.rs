//! A link from the measured core to a second Lotka, the far router, on another core.

use std::{fs, path::PathBuf};

use anyhow::Result;
use lotka_lab::wait_for;

use crate::{
    bench::Bench,
    capture::{NULL, Ports},
    frames::{DESTINATIONS, PORT_MACS, mac_text, neighbor_mac},
    router::{Lotka, Setup},
};

/// The addresses of the link's ends.
const NEAR: &str = "198.18.9.1";
const FAR: &str = "198.18.9.2";

/// The device at the measured end. Of vhost and virtio, it is vhost that copies the frames.
#[derive(Clone, Copy, Debug)]
pub enum Link {
    Vhost,
    Virtio,
    Memif,
}

impl Link {
    pub const ALL: [Self; 3] = [Self::Vhost, Self::Virtio, Self::Memif];

    fn socket(bench: &Bench) -> PathBuf {
        bench.path("link.sock")
    }

    /// `ports` with this link as the second, for a DPDK program.
    pub fn ports(self, bench: &Bench, mut ports: Ports) -> Ports {
        let path = Self::socket(bench).display().to_string();
        ports.devices[1] = match self {
            Self::Vhost => format!("net_vhost1,iface={path}"),
            Self::Virtio => format!("net_virtio_user1,path={path},queue_size=1024"),
            Self::Memif => format!("net_memif1,socket={path},socket-abstract=no,role=client"),
        };
        ports
    }

    /// The near router, which receives on the first of `ports` and has no routes yet, and the far
    /// one, which discards what it has routed.
    pub fn routers(self, bench: &Bench, ports: &Ports) -> Result<[Setup; 2]> {
        let mut near = Setup::new(bench, ports);
        let mut far = Setup {
            workers: vec![bench.other_core()?],
            spare_buffers: 0,
            subnets: [9, 10],
            hosts: [2, 1],
            macs: [neighbor_mac(1, 0), PORT_MACS[1]],
            ..near.clone()
        };
        let kinds = match self {
            Self::Vhost => ["vhost", "virtio"],
            Self::Virtio => ["virtio", "vhost"],
            Self::Memif => ["memif", "memif"],
        };
        let [near_end, far_end] =
            kinds.map(|kind| format!("{kind}:{}", Self::socket(bench).display()));
        (near.devices[1], far.devices) = (near_end, [far_end, format!("vdev:{NULL}")]);
        let neighbor = |address, mac| {
            format!("[[neighbor]]\naddress = '{address}'\nmac = '{}'\n", mac_text(mac))
        };
        (near.tables, far.tables) = (neighbor(FAR, far.macs[0]), neighbor(NEAR, near.macs[1]));
        far.add_gateway(1, 0, DESTINATIONS.map(|prefix| format!("prefix = '{prefix}'")));
        Ok([near, far])
    }

    /// Starts the end that listens, and then the other.
    pub fn connect<'a, T>(
        self,
        bench: &'a Bench,
        start_near: impl FnOnce() -> Result<T>,
        far: &Setup,
    ) -> Result<(T, Lotka<'a>)> {
        let socket = Self::socket(bench);
        // A process that was killed leaves it behind.
        _ = fs::remove_file(&socket);
        if let Self::Vhost = self {
            let near = start_near()?;
            wait_for("the link's socket", || Ok(socket.exists().then_some(())))?;
            Ok((near, far.start(bench)?))
        } else {
            let far = far.start(bench)?;
            Ok((start_near()?, far))
        }
    }
}

/// Joins the routers by a loop with more `keys`, and routes `prefix` into it.
pub fn add_loop([near, far]: &mut [Setup; 2], id: u32, prefix: &str, keys: &str) {
    near.tables += &format!("[[route]]\nprefix = '{prefix}'\nloop = 'l{id}'\n");
    for (router, peer) in [(near, FAR), (far, NEAR)] {
        router.tables += &format!("[[loop]]\nname = 'l{id}'\nid = {id}\npeer = '{peer}'\n{keys}\n");
    }
}
