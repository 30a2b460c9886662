//! What Linux says of an interface that a device runs on.

use std::{
    ffi::c_int,
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use anyhow::{Result, bail, ensure};

use super::syscall::{os_result, request_for};
use crate::{platform::kernel::Link, wire::ethernet::Mac};

/// The hardware types without a link-layer header: those of tun, WireGuard and QMI modems, of
/// newer modems, and of PPP (linux/if_arp.h).
const RAW_IP_TYPES: [u16; 3] = [libc::ARPHRD_NONE, 519, libc::ARPHRD_PPP];

/// What makes an interface the one that a device was opened on.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Identity {
    pub index: c_int,
    pub mac: Mac,
    hardware_type: u16,
}

impl Identity {
    pub fn is_raw_ip(self) -> bool {
        RAW_IP_TYPES.contains(&self.hardware_type)
    }
}

pub(super) struct Interface {
    pub identity: Identity,
    pub name: String,
    /// Any socket can ask about interfaces, and this kind needs no privilege.
    ioctl_socket: UnixDatagram,
}

/// The MTU of the interface called `name`, if there is one.
pub(crate) fn interface_mtu(name: &str) -> Option<u32> {
    Interface::look_up(name).ok()??.mtu().ok()
}

impl Interface {
    /// The interface called `name` in any state, if there is one.
    pub fn look_up(name: &str) -> Result<Option<Self>> {
        let ioctl_socket = UnixDatagram::unbound()?;
        let identity = identity(&ioctl_socket, name).ok();
        Ok(identity.map(|identity| Self { identity, name: name.into(), ioctl_socket }))
    }

    /// Looks `name` up, and checks that it can carry packets of this `mtu` now.
    pub fn find(name: &str, mtu: u16) -> Result<Self> {
        let Some(found) = Self::look_up(name)? else {
            bail!(
                "there is no interface `{name}`; `ip link` lists them, and with `wait = true` a \
                 port can start without it"
            )
        };
        ensure!(
            found.identity.hardware_type == libc::ARPHRD_ETHER || found.identity.is_raw_ip(),
            "`{name}` is neither an Ethernet nor a raw-IP interface"
        );
        ensure!(found.has_flag(libc::IFF_UP), "`{name}` is down; run `ip link set {name} up`");
        let own_mtu = found.mtu()?;
        ensure!(
            own_mtu >= mtu.into(),
            "`{name}` has an MTU of {own_mtu}; set the port's `mtu` to that, or run `ip link set {name} mtu {mtu}`"
        );
        Ok(found)
    }

    /// Brings it up with at least this `mtu`. An interface that has just appeared is down, and no
    /// network manager looks after one that Lotka uses.
    pub fn bring_up(&self, mtu: u16) -> Result<()> {
        if self.mtu()? < mtu.into() {
            Link::get(&self.name)?.set_mtu(mtu)?;
        }
        if !self.has_flag(libc::IFF_UP) {
            Link::get(&self.name)?.set_up(true)?;
        }
        Ok(())
    }

    /// Whether it is up and has a carrier.
    pub fn is_running(&self) -> bool {
        self.has_flag(libc::IFF_RUNNING) && !self.is_replaced()
    }

    /// Whether its name now stands for no interface, or for one with another identity.
    pub fn is_replaced(&self) -> bool {
        identity(&self.ioctl_socket, &self.name).ok() != Some(self.identity)
    }

    fn has_flag(&self, flag: c_int) -> bool {
        // SAFETY: this is the member of the union that the request fills.
        let flags = ask(&self.ioctl_socket, &self.name, libc::SIOCGIFFLAGS)
            .map(|answer| unsafe { answer.ifru_flags });
        flags.is_ok_and(|flags| c_int::from(flags) & flag != 0)
    }

    fn mtu(&self) -> io::Result<u32> {
        // SAFETY: this is the member of the union that the request fills.
        ask(&self.ioctl_socket, &self.name, libc::SIOCGIFMTU)
            .map(|answer| unsafe { answer.ifru_mtu } as u32)
    }
}

fn identity(ioctl_socket: &UnixDatagram, name: &str) -> io::Result<Identity> {
    let ask = |request| ask(ioctl_socket, name, request);
    let (index, address) = (ask(libc::SIOCGIFINDEX)?, ask(libc::SIOCGIFHWADDR)?);
    // SAFETY: each is the member of the union that its request fills.
    let (index, address) = unsafe { (index.ifru_ifindex, address.ifru_hwaddr) };
    let mac = match RAW_IP_TYPES.contains(&address.sa_family) {
        true => Mac::RAW_IP_PORT,
        false => Mac(std::array::from_fn(|byte| address.sa_data[byte] as u8)),
    };
    Ok(Identity { index, mac, hardware_type: address.sa_family })
}

/// Makes a `request` about the interface called `name`.
fn ask(
    ioctl_socket: &UnixDatagram,
    name: &str,
    request: libc::c_ulong,
) -> io::Result<libc::__c_anonymous_ifr_ifru> {
    let mut answer = request_for(name);
    // SAFETY: each request that this file makes reads and writes one `ifreq`.
    os_result(unsafe { libc::ioctl(ioctl_socket.as_raw_fd(), request, &mut answer) })
        .map(|_| answer.ifr_ifru)
}
