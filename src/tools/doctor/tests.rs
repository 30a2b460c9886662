use std::{fs, os::unix::fs::symlink, path::PathBuf};

use tempfile::TempDir;

use super::*;
use crate::config::Source;

const NIC: &str = "sys/bus/pci/devices/0000:8a:00.0";
const PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";
const NODE_PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

/// A tree as Linux lays it out.
struct Server(TempDir);

impl Server {
    /// Two nodes of four cores. The second has the NIC, 200 MiB of pages and two isolated cores.
    fn healthy() -> Self {
        let server = Self(tempfile::tempdir().unwrap());
        for (path, text) in [
            ("proc/cpuinfo", "vendor_id\t: GenuineIntel"),
            ("sys/devices/system/cpu/online", "0-7"),
            ("sys/devices/system/cpu/isolated", "6-7"),
            ("sys/devices/system/node/node0/cpulist", "0-3"),
            ("sys/devices/system/node/node1/cpulist", "4-7"),
            ("sys/kernel/iommu_groups/9/type", "DMA-FQ"),
            ("sys/kernel/iommu_groups/9/devices/0000:8a:00.0", ""),
            (&format!("{NIC}/class"), "0x020000"),
            (&format!("{NIC}/numa_node"), "1"),
        ] {
            server.write(path, text);
        }
        server.link(&format!("{NIC}/iommu_group"), "sys/kernel/iommu_groups/9");
        server.bind(NIC, "vfio-pci").pages(PAGES, 100, 100).pages(NODE_PAGES, 100, 100);
        server
    }

    /// Makes way for a new file.
    fn clear(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        _ = fs::remove_file(&path);
        path
    }

    fn write(&self, path: &str, text: &str) -> &Self {
        fs::write(self.clear(path), format!("{text}\n")).unwrap();
        self
    }

    fn link(&self, path: &str, target: &str) -> &Self {
        symlink(self.0.path().join(target), self.clear(path)).unwrap();
        self
    }

    fn bind(&self, device: &str, driver: &str) -> &Self {
        self.link(&format!("{device}/driver"), &format!("sys/bus/pci/drivers/{driver}"))
    }

    fn pages(&self, folder: &str, reserved: usize, free: usize) -> &Self {
        self.write(&format!("{folder}/nr_hugepages"), &reserved.to_string())
            .write(&format!("{folder}/free_hugepages"), &free.to_string())
    }

    /// What is wrong for a router that needs 101 MiB, with these keys in `[runtime]` and below.
    fn problems(&self, keys: &str) -> Vec<Finding> {
        let text = format!("[[port]]\nname = 'wan'\ndevice = 'pci:8a:00.0'\n[runtime]\n{keys}");
        let config = Config::from_source(&Source::new("test.toml", text)).unwrap();
        let mut findings = examine(&config, self.0.path(), 2311, |_| 101 << 20);
        findings.retain(|finding| finding.level != Level::Ok);
        findings
    }

    /// Asserts the checks that complain, and a part of each one's message and commands.
    #[track_caller]
    fn has(&self, keys: &str, expected: &[(&str, Level, &str)]) {
        let problems = self.problems(keys);
        assert_eq!(problems.len(), expected.len(), "{problems:#?}");
        for (found, &(check, level, part)) in problems.iter().zip(expected) {
            let text = format!("{}\n{}", found.message, found.commands.join("\n"));
            assert!((found.check, found.level) == (check, level), "{problems:#?}");
            assert!(text.contains(part), "{text}");
        }
    }
}

const ISOLATED: &str = "workers = [6, 7]";

#[test]
fn a_healthy_server_has_no_problems() {
    Server::healthy().has(ISOLATED, &[]);
}

#[test]
fn missing_hugepages_stop_only_a_router_that_must_have_them() {
    let server = Server::healthy();
    server.pages(PAGES, 30, 10).pages(NODE_PAGES, 30, 10);
    // 20 MiB are free, so 81 more are needed: 41 pages, on the NIC's node.
    let command = format!("echo 71 > /{NODE_PAGES}/nr_hugepages");
    server.has(ISOLATED, &[("hugepages", Level::Warning, &command)]);
    server.has("workers = [6]\nhugepages = true", &[("hugepages", Level::Error, "running router")]);
    server.has("workers = [6]\nhugepages = false", &[]);

    server.bind(NIC, "uio_pci_generic").clear(&format!("{NIC}/iommu_group"));
    let unprotected = ("iommu", Level::Warning, "can write to any memory");
    server.has(ISOLATED, &[("hugepages", Level::Error, &command), unprotected]);
    server.has(
        "workers = [6]\nhugepages = false",
        &[("hugepages", Level::Error, "remove `hugepages = false`"), unprotected],
    );
}

#[test]
fn a_nic_of_the_kernels_is_taken_down_and_bound() {
    let server = Server::healthy();
    server.bind(NIC, "ixgbe").write(&format!("{NIC}/net/enp138s0/mtu"), "1500");
    let commands = "ip link set enp138s0 down\nmodprobe vfio-pci\n\
                    dpdk-devbind.py --bind vfio-pci 0000:8a:00.0";
    server.has(ISOLATED, &[("driver", Level::Error, commands)]);

    server.clear(&format!("{NIC}/iommu_group"));
    let no_iommu = ("iommu", Level::Error, "intel_iommu=on iommu=pt");
    server.has(ISOLATED, &[no_iommu, ("driver", Level::Error, commands)]);
    server.bind(NIC, "mlx5_core").has(ISOLATED, &[]);
}

#[test]
fn normal_pages_must_fit_into_vfios_mappings() {
    const NORMAL: &str = "workers = [6]\nhugepages = false";
    let server = Server::healthy();
    // 101 MiB are 25,856 pages.
    server.write("sys/module/vfio_iommu_type1/parameters/dma_entry_limit", "25855");
    server.has(NORMAL, &[("hugepages", Level::Error, "must map 25856 pages")]);
    server.has(ISOLATED, &[]);
    server
        .write("sys/module/vfio_iommu_type1/parameters/dma_entry_limit", "25856")
        .has(NORMAL, &[]);
}

#[test]
fn a_guest_without_an_iommu_is_not_sent_to_its_firmware() {
    let server = Server::healthy();
    server.write("proc/cpuinfo", "vendor_id\t: GenuineIntel\nflags\t: fpu hypervisor avx");
    server.bind(NIC, "ena").clear(&format!("{NIC}/iommu_group"));
    let mode = ("iommu", Level::Error, "enable_unsafe_noiommu_mode");
    server.has(ISOLATED, &[mode, ("driver", Level::Error, "is bound to ena")]);
}

#[test]
fn an_e810_needs_its_package_in_a_form_that_dpdk_reads() {
    let server = Server::healthy();
    server.write(&format!("{NIC}/vendor"), "0x8086").write(&format!("{NIC}/device"), "0x1572");
    server.has(ISOLATED, &[]);
    server
        .write(&format!("{NIC}/device"), "0x159b")
        .write("lib/firmware/intel/ice/ddp/ice.pkg.zst", "");
    server.has(ISOLATED, &[("driver", Level::Error, "DDP package")]);
    server.write("lib/firmware/intel/ice/ddp/ice.pkg", "").has(ISOLATED, &[]);
}

#[test]
fn a_wrong_address_gets_no_command() {
    let server = Server::healthy();
    server.bind(NIC, "nvme").write(&format!("{NIC}/class"), "0x010802");
    server.has(ISOLATED, &[("driver", Level::Error, "is not a NIC")]);
    assert!(server.problems(ISOLATED)[0].commands.is_empty());
    fs::remove_dir_all(server.0.path().join(NIC)).unwrap();
    server.has(ISOLATED, &[("driver", Level::Error, "does not exist")]);
}

#[test]
fn the_iommu_group_must_be_real_and_free() {
    let (server, other) = (Server::healthy(), "sys/bus/pci/devices/0000:8a:00.1");
    server.write("sys/kernel/iommu_groups/9/devices/0000:8a:00.1", "");
    server.bind(other, "nvme").write(&format!("{other}/class"), "0x010802");
    assert!(server.problems(ISOLATED)[0].commands.is_empty());
    server.write(&format!("{other}/class"), "0x020000");
    server.bind(other, "ixgbe").has(ISOLATED, &[("iommu", Level::Error, "--unbind 0000:8a:00.1")]);
    server.bind(other, "pcieport").has(ISOLATED, &[]);
    server.bind(NIC, "igb_uio").has(ISOLATED, &[("iommu", Level::Error, "--bind vfio-pci")]);
    server.bind(NIC, "vfio-pci").write("sys/kernel/iommu_groups/9/name", "vfio-noiommu");
    server.has(ISOLATED, &[("iommu", Level::Warning, "has no IOMMU")]);
}

#[test]
fn workers_need_cores_that_exist_and_want_them_alone() {
    let server = Server::healthy();
    server.has("workers = [5]", &[("cores", Level::Warning, "isolcpus=5,6,7 ")]);
    server.has("", &[("cores", Level::Warning, "packets: 5; set `workers` to some of 6,7")]);
    let elsewhere = ("numa", Level::Warning, "choose `workers` from 4-7");
    server.has("workers = [9]", &[("cores", Level::Error, "no core 9"), elsewhere]);
    server.has("workers = [0, 1, 2, 3, 4, 5]", &[("cores", Level::Warning, "fewer"), elsewhere]);

    server.write("sys/devices/system/cpu/cpu6/topology/thread_siblings_list", "6-7");
    server.has(ISOLATED, &[("cores", Level::Warning, "6 and 7 are threads of one")]);
    server.write("sys/devices/system/cpu/online", "0-6");
    server.write("sys/devices/system/cpu/cpu7/online", "0");
    server
        .has(ISOLATED, &[("cores", Level::Error, "echo 1 > /sys/devices/system/cpu/cpu7/online")]);
}

#[test]
fn pages_and_further_nics_belong_on_the_first_nics_node() {
    let (server, second) = (Server::healthy(), "sys/bus/pci/devices/0000:03:00.0");
    server.pages(NODE_PAGES, 0, 0).bind(second, "mlx5_core");
    server.write(&format!("{second}/class"), "0x020000").write(&format!("{second}/numa_node"), "0");
    server.has(
        "workers = [6]\n[[port]]\nname = 'lan'\ndevice = 'pci:03:00.0'",
        &[
            ("numa", Level::Warning, "lan's NIC is on node 0"),
            ("numa", Level::Warning, &format!("echo 51 > /{NODE_PAGES}/nr_hugepages")),
        ],
    );
}

#[test]
fn an_odd_interface_name_is_one_word_to_the_shell() {
    assert_eq!([quoted("eth0.7"), quoted("a;b'c")], ["eth0.7", r"'a;b'\''c'"]);
}
