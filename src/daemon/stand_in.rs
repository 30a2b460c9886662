//! A tap that is bridged to one of Linux's interfaces stands in for that interface. It gets the
//! interface's MAC, and Linux is kept from taking the frames that arrive on the interface itself.

use anyhow::Result;

use super::state::Daemon;
use crate::{config::Device, platform::kernel::Link, wire::ethernet::Mac};

/// A packet socket only copies frames, so Linux sees them too. On an interface without addresses,
/// the first of these makes it drop IPv4 and ARP, and the second IPv6.
const DEAFENING: [(&str, &str); 2] = [("ipv4", "rp_filter"), ("ipv6", "disable_ipv6")];

pub(super) struct StandIn {
    tap: String,
    interface: String,
    /// The indices of their ports.
    ports: [usize; 2],
    /// `None` until both have been set up, and again once one of them is absent.
    set_up: Option<Deafened>,
}

/// An interface with the [`DEAFENING`] settings. Dropping this restores the earlier ones.
struct Deafened {
    link: Link,
    earlier: Vec<Option<String>>,
}

impl StandIn {
    pub fn all(daemon: &Daemon) -> Vec<Self> {
        let stand_ins = daemon.ports.iter().enumerate().filter_map(|(index, port)| {
            let (Device::Tap(tap), other) = (&port.device, usize::from(port.bridge?.other)) else {
                return None;
            };
            let interface = daemon.ports[other].device.interface()?.into();
            Some(Self { tap: tap.clone(), interface, ports: [index, other], set_up: None })
        });
        stand_ins.collect()
    }

    /// Sets both up if they have appeared. A failure is tried again only when one of them has
    /// returned once more.
    pub fn poll(&mut self, daemon: &Daemon) -> Result<()> {
        let macs = self.ports.map(|port| {
            daemon.devices()[port]
                .as_ref()
                .filter(|device| !device.is_absent())
                .map(|device| device.mac)
        });
        match macs {
            [Some(_), Some(mac)] if self.set_up.is_none() => self.take_over(mac),
            [Some(_), Some(_)] => Ok(()),
            _ => {
                self.set_up = None;
                Ok(())
            }
        }
    }

    fn take_over(&mut self, mac: Mac) -> Result<()> {
        let link = Link::get(&self.interface)?;
        let Deafened { link, earlier } = self.set_up.insert(Deafened { link, earlier: Vec::new() });
        for (version, key) in DEAFENING {
            earlier.push(link.configure(version, key, "1")?);
        }
        Link::get(&self.tap)?.set_mac(mac)
    }
}

impl Drop for Deafened {
    fn drop(&mut self) {
        let restore = || {
            let is_same = Link::find(&self.link.name)?.as_ref() == Some(&self.link);
            for ((version, key), earlier) in DEAFENING.into_iter().zip(&self.earlier) {
                if let Some(earlier) = earlier.as_ref().filter(|_| is_same) {
                    self.link.configure(version, key, earlier)?;
                }
            }
            anyhow::Ok(())
        };
        restore().unwrap_or_else(|error| log::warn!("{error:#}"));
    }
}
