//! Whole Ethernet frames to and from an interface in a namespace.

use std::{
    os::{fd::OwnedFd, unix::net::UnixDatagram},
    time::Duration,
};

use anyhow::Result;
use lotka_lab::{Namespace, Process};

pub struct Wire {
    /// Each datagram is a frame.
    pub socket: UnixDatagram,
    _relay: Process,
}

impl Wire {
    /// The far end of a new tap.
    pub fn tap(namespace: &Namespace, name: &str) -> Result<Self> {
        Self::relay(namespace, &["FD:0", &format!("TUN,tun-type=tap,iff-no-pi,tun-name={name}")])
    }

    /// The far end of a new tun. Each datagram is then an IP packet.
    pub fn tun(namespace: &Namespace, name: &str) -> Result<Self> {
        Self::relay(namespace, &["FD:0", &format!("TUN,iff-no-pi,iff-up,tun-name={name}")])
    }

    /// Sends on `other` whatever arrives here, as `edit` makes it, for as long as both exist.
    pub fn pass_to(
        &self,
        other: &Self,
        edit: impl Fn(&[u8]) -> Vec<u8> + Send + 'static,
    ) -> Result<()> {
        let (from, to) = (self.socket.try_clone()?, other.socket.try_clone()?);
        std::thread::spawn(move || {
            let mut buffer = [0; 10_000];
            while let Ok(len) = from.recv(&mut buffer)
                && to.send(&edit(&buffer[..len])).is_ok()
            {}
        });
        Ok(())
    }

    /// Only sends, by a packet socket on `interface` with these further `socat` options.
    pub fn sender(namespace: &Namespace, interface: &str, options: &str) -> Result<Self> {
        Self::relay(namespace, &["-u", "FD:0", &format!("INTERFACE:{interface}{options}")])
    }

    fn relay(namespace: &Namespace, arguments: &[&str]) -> Result<Self> {
        let (socket, other_end) = UnixDatagram::pair()?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        socket.set_write_timeout(Some(Duration::from_secs(30)))?;
        let mut command = namespace.command("socat");
        command.args(["-d", "-d", "-b", "66000"]).args(arguments).stdin(OwnedFd::from(other_end));
        let mut relay = Process::start(&mut command)?;
        relay.wait_for_output("starting data transfer")?;
        Ok(Self { socket, _relay: relay })
    }
}
