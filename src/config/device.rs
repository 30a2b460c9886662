//! A port's `device` key.

use std::{fmt, str::FromStr};

use super::{runtime::SOCKET_PATH_LIMIT, source::did_you_mean};
use crate::wire::vlan::Tags;

const KINDS: [&str; 9] =
    ["pci", "af_xdp", "af_packet", "tap", "vhost", "virtio", "memif", "vdev", "vlan"];
/// Linux's limit on the name of an interface.
const INTERFACE_LIMIT: usize = 15;
const ARGUMENTS_LIMIT: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Device {
    Pci {
        /// In the form `0000:8a:00.0`.
        address: String,
        /// For the driver, each with a comma before it.
        arguments: String,
    },
    AfXdp(String),
    AfPacket(String),
    Tap(String),
    /// The listening end of a vhost-user socket.
    Vhost(String),
    /// The connecting end of a vhost-user socket.
    Virtio(String),
    Memif(String),
    /// DPDK device arguments, passed on as they are.
    Vdev(String),
    /// A VLAN: the name of the port that carries it, and its tags.
    Vlan(String, Tags),
}

impl FromStr for Device {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, target) = text.trim().split_once(':').unwrap_or((text, ""));
        let interface = || single_value(target, "an interface name", INTERFACE_LIMIT, " /:");
        let path = || single_value(target, "a socket path", SOCKET_PATH_LIMIT, "");
        match kind {
            "pci" => pci(target),
            "af_xdp" => interface().map(Self::AfXdp),
            "af_packet" => interface().map(Self::AfPacket),
            "tap" => interface().map(Self::Tap),
            "vhost" => path().map(Self::Vhost),
            "virtio" => path().map(Self::Virtio),
            "vlan" => vlan(target),
            "memif" => path().map(Self::Memif),
            "vdev" if (1..=ARGUMENTS_LIMIT).contains(&target.len()) && !target.contains('\0') => {
                Ok(Self::Vdev(target.into()))
            }
            "vdev" => {
                Err(format!("`vdev:` takes 1 to {ARGUMENTS_LIMIT} bytes of DPDK device arguments"))
            }
            _ => Err(format!(
                "a device is KIND:TARGET, and `{kind}` is none of {}{}",
                KINDS.join(", "),
                did_you_mean(kind, KINDS)
            )),
        }
    }
}

crate::base::units::deserialize_from_str!(Device);

impl Device {
    /// What two ports may not have in common.
    pub(super) fn identity(&self) -> String {
        match self {
            Self::Pci { address, .. } => address.clone(),
            _ => self.to_string(),
        }
    }

    /// The Linux interface that it uses, unless it makes that itself.
    pub fn interface(&self) -> Option<&str> {
        match self {
            Self::AfPacket(name) | Self::AfXdp(name) => Some(name),
            _ => None,
        }
    }

    /// Whether the router can make the far end lose the link.
    pub(super) fn has_switchable_link(&self) -> bool {
        self.interface().is_some() || matches!(self, Self::Pci { .. } | Self::Tap(_))
    }
}

/// Checks `target`, which becomes part of DPDK's device arguments. A character that has a meaning
/// there would let it add further arguments.
fn single_value(
    target: &str,
    what: &str,
    limit: usize,
    also_refused: &str,
) -> Result<String, String> {
    if !(1..=limit).contains(&target.len()) {
        return Err(format!("this device needs {what} of 1 to {limit} bytes after the colon"));
    }
    match target
        .chars()
        .find(|&c| c.is_control() || ",=[]%".contains(c) || also_refused.contains(c))
    {
        Some(refused) => Err(format!("{what} cannot contain {refused:?}")),
        None => Ok(target.into()),
    }
}

fn vlan(text: &str) -> Result<Device, String> {
    let (trunk, ids) = text.split_once(':').unwrap_or((text, ""));
    // IEEE 802.1Q reserves the identifiers 0 and 4095.
    let id = |id: &str| id.parse().ok().filter(|id| (1..=4094).contains(id));
    let (service, customer) = match ids.split(':').map(id).collect::<Vec<_>>()[..] {
        [Some(customer)] => (0, customer),
        [Some(service), Some(customer)] => (service, customer),
        _ => {
            return Err(
                "a VLAN is vlan:PORT:ID or vlan:PORT:OUTER:INNER, with IDs from 1 to 4094".into()
            );
        }
    };
    Ok(Device::Vlan(trunk.into(), Tags { service, customer }))
}

fn pci(text: &str) -> Result<Device, String> {
    let (address, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
    let is_pair = |pair: &str| pair.split_once('=').is_some_and(|(key, _)| !key.is_empty());
    if arguments.len() > ARGUMENTS_LIMIT
        || arguments.contains(char::is_control)
        || arguments.split(',').nth(1).is_some_and(|first| !is_pair(first))
    {
        return Err(format!(
            "a NIC's address may be followed by up to {ARGUMENTS_LIMIT} bytes of `,KEY=VALUE` for its driver"
        ));
    }
    Ok(Device::Pci { address: pci_address(address)?, arguments: arguments.into() })
}

fn pci_address(text: &str) -> Result<String, String> {
    let fields: Option<Vec<_>> =
        text.split([':', '.']).map(|field| u32::from_str_radix(field, 16).ok()).collect();
    let (domain, address) = match fields.as_deref() {
        Some([domain, address @ ..]) if address.len() == 3 => (*domain, address),
        address => (0, address.unwrap_or_default()),
    };
    match address {
        [bus @ ..=0xff, slot @ ..=0x1f, function @ ..=7] => {
            Ok(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}"))
        }
        _ => Err(format!("`{text}` is not a PCI address such as 0000:8a:00.0")),
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Pci { address, arguments } => write!(f, "pci:{address}{arguments}"),
            Self::AfXdp(target) => write!(f, "af_xdp:{target}"),
            Self::AfPacket(target) => write!(f, "af_packet:{target}"),
            Self::Tap(target) => write!(f, "tap:{target}"),
            Self::Vhost(target) => write!(f, "vhost:{target}"),
            Self::Virtio(target) => write!(f, "virtio:{target}"),
            Self::Memif(target) => write!(f, "memif:{target}"),
            Self::Vdev(target) => write!(f, "vdev:{target}"),
            Self::Vlan(trunk, Tags { service: 0, customer }) => {
                write!(f, "vlan:{trunk}:{customer}")
            }
            Self::Vlan(trunk, Tags { service, customer }) => {
                write!(f, "vlan:{trunk}:{service}:{customer}")
            }
        }
    }
}
