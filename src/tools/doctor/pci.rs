//! Whether each PCI NIC has a driver that DPDK can use, and an IOMMU.

use std::ops::RangeInclusive;

use super::{Finding, Level, Machine, add_boot_arguments, quoted};
use crate::config::{Config, Device};

const DEVICES: &str = "sys/bus/pci/devices";
/// How the PCI class code of a network controller starts.
const NETWORK_CLASS: &str = "0x02";
const VFIO: &str = "vfio-pci";
const UIO: [&str; 2] = ["uio_pci_generic", "igb_uio"];
/// With these, DPDK shares the NIC with the kernel's driver.
const BIFURCATED: [&str; 2] = ["mlx4_core", "mlx5_core"];
/// The drivers that VFIO lets other devices in its group have.
const ALLOWED_IN_GROUP: [&str; 3] = [VFIO, "pci-stub", "pcieport"];
const INTEL: &str = "0x8086";
/// The PCI device IDs of Intel's 800 series, whose driver is `ice`.
const ICE_DEVICES: [RangeInclusive<u16>; 6] = [
    0x124c..=0x124f,
    0x12d1..=0x12de,
    0x151d..=0x151d,
    0x1591..=0x159b,
    0x188a..=0x189a,
    0x579c..=0x579f,
];
/// Where DPDK looks for the package that tells such a NIC how to parse packets.
const ICE_PACKAGE_FOLDERS: [&str; 2] =
    ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];

pub(super) struct Nic<'a> {
    pub port: &'a str,
    address: &'a str,
    arguments: &'a str,
    /// Empty if it has none.
    driver: String,
}

impl<'a> Nic<'a> {
    pub fn all(config: &'a Config, machine: &Machine) -> Vec<Self> {
        let nics = config.ports.iter().filter_map(|port| {
            let Device::Pci { address, arguments } = &port.device else { return None };
            let driver = machine.link(&format!("{DEVICES}/{address}/driver")).unwrap_or_default();
            Some(Self { port: &port.name, address, arguments, driver })
        });
        nics.collect()
    }

    pub fn file(&self, name: &str) -> String {
        format!("{DEVICES}/{}/{name}", self.address)
    }

    fn has_iommu(&self, machine: &Machine) -> bool {
        machine.has(&self.file("iommu_group"))
            && machine.text(&self.file("iommu_group/name")) != "vfio-noiommu"
    }

    fn is_on(&self, drivers: &[&str]) -> bool {
        drivers.contains(&self.driver.as_str())
    }

    pub fn uses_iommu(&self, machine: &Machine) -> bool {
        self.is_on(&[VFIO]) && self.has_iommu(machine)
    }

    /// Without an IOMMU the NIC needs physical addresses, which DPDK knows only for hugepages.
    pub fn needs_physical_addresses(&self, machine: &Machine) -> bool {
        self.is_on(&UIO) || self.is_on(&[VFIO]) && !self.has_iommu(machine)
    }

    fn finding(&self, level: Level, check: &'static str, text: &str) -> Finding {
        level.of(check, format!("{}: {} {text}", self.port, self.address))
    }

    pub fn check(&self, machine: &Machine, all: &[Self]) -> Vec<Finding> {
        let refuse = |text| vec![self.finding(Level::Error, "driver", text)];
        if !machine.has(&self.file("")) {
            return refuse("does not exist; `dpdk-devbind.py --status` lists the NICs");
        }
        // A typing error in the address must not end in advice to unbind a disk.
        if !machine.text(&self.file("class")).starts_with(NETWORK_CLASS) {
            return refuse("is not a NIC; `dpdk-devbind.py --status` lists them");
        }
        if self.is_on(&BIFURCATED) {
            return vec![self.check_driver(machine)];
        }
        let findings = [self.check_iommu(machine, all), self.check_driver(machine)];
        findings.into_iter().chain(self.check_ice_package(machine)).collect()
    }

    fn check_ice_package(&self, machine: &Machine) -> Option<Finding> {
        let id =
            u16::from_str_radix(machine.text(&self.file("device")).strip_prefix("0x")?, 16).ok()?;
        let is_ice = machine.text(&self.file("vendor")) == INTEL
            && ICE_DEVICES.iter().any(|ids| ids.contains(&id));
        let has_package = ICE_PACKAGE_FOLDERS.iter().any(|folder| {
            ["ice.pkg", "ice.pkg.xz"].iter().any(|name| machine.has(&format!("{folder}/{name}")))
        });
        (is_ice && !has_package && !self.arguments.contains("safe-mode-support=1")).then(|| {
            let text = format!(
                "needs Intel's DDP package as /{}/ice.pkg; install it or unpack it, or add \
                 `,safe-mode-support=1` to the device to run without RSS",
                ICE_PACKAGE_FOLDERS[1]
            );
            self.finding(Level::Error, "driver", &text)
        })
    }

    fn check_driver(&self, machine: &Machine) -> Finding {
        if self.is_on(&[VFIO]) || self.is_on(&UIO) || self.is_on(&BIFURCATED) {
            return self.finding(Level::Ok, "driver", &format!("is bound to {}", self.driver));
        }
        let interfaces = machine.names(&self.file("net"));
        let text = match (self.driver.as_str(), interfaces.join(" and ").as_str()) {
            ("", _) => "has no driver".into(),
            (driver, "") => format!("is bound to {driver}"),
            (driver, names) => {
                format!("is bound to {driver}; these commands take {names} away from Linux")
            }
        };
        let down = interfaces.iter().map(|name| format!("ip link set {} down", quoted(name)));
        self.finding(Level::Error, "driver", &text).fixed_by(down).fixed_by(self.bind())
    }

    fn bind(&self) -> [String; 2] {
        [format!("modprobe {VFIO}"), format!("dpdk-devbind.py --bind {VFIO} {}", self.address)]
    }

    fn check_iommu(&self, machine: &Machine, all: &[Self]) -> Finding {
        let finding = |level, text: &str| self.finding(level, "iommu", text);
        if !self.has_iommu(machine) {
            // Most rented machines are guests, whose firmware nobody can change.
            if machine.text("proc/cpuinfo").contains(" hypervisor")
                && !self.needs_physical_addresses(machine)
            {
                let text =
                    "has no IOMMU in this virtual machine, so vfio-pci needs its no-IOMMU mode";
                let mode = "echo 1 > /sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
                return finding(Level::Error, text)
                    .fixed_by([format!("modprobe {VFIO}"), mode.into()]);
            }
            let (level, outcome) = match self.needs_physical_addresses(machine) {
                true => (Level::Warning, "so it can write to any memory"),
                false => (Level::Error, "which vfio-pci needs"),
            };
            let text = format!("has no IOMMU, {outcome}; turn on VT-d or AMD-Vi in the firmware");
            // Linux uses AMD's without being asked.
            let is_intel = machine.text("proc/cpuinfo").contains("GenuineIntel");
            let is_asked = machine.text("proc/cmdline").contains("intel_iommu=on");
            let boot = (is_intel && !is_asked)
                .then(|| add_boot_arguments("iommu", "intel_iommu=on iommu=pt"));
            return finding(level, &text).fixed_by(boot.into_iter().flatten());
        }
        if self.is_on(&UIO) {
            let (level, text) = match machine.text(&self.file("iommu_group/type")).as_str() {
                "identity" => (Level::Warning, "does not use its IOMMU with"),
                _ => (Level::Error, "is behind an IOMMU, which blocks its transfers with"),
            };
            return finding(level, &format!("{text} {}", self.driver)).fixed_by(self.bind());
        }

        // The config's own NICs are told to move to VFIO by their own findings.
        let mut others = machine.names(&self.file("iommu_group/devices"));
        others.retain(|other| {
            let driver = machine.link(&format!("{DEVICES}/{other}/driver"));
            all.iter().all(|nic| nic.address != other)
                && driver.is_some_and(|driver| !ALLOWED_IN_GROUP.contains(&driver.as_str()))
        });
        if others.is_empty() {
            return finding(Level::Ok, "has an IOMMU group that VFIO can use");
        }
        let names = others.join(" ");
        let text = format!(
            "shares its IOMMU group with {names}; move the card, or if Linux can spare those, \
             unbind them"
        );
        // Another device in the group may be a disk, so the command is only offered for NICs.
        let is_nic = |other: &String| {
            machine.text(&format!("{DEVICES}/{other}/class")).starts_with(NETWORK_CLASS)
        };
        finding(Level::Error, &text).fixed_by(
            others.iter().all(is_nic).then(|| format!("dpdk-devbind.py --unbind {names}")),
        )
    }
}
