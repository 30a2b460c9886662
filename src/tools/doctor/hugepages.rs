//! Whether there are hugepages enough for the config.

use super::{Finding, Level, Machine, pci::Nic};
use crate::{
    config::Config,
    platform::hugepages::{Hugepages, PageSize},
};

const CHECK: &str = "hugepages";
const MAPPING_LIMIT_FILE: &str = "sys/module/vfio_iommu_type1/parameters/dma_entry_limit";
const DEFAULT_MAPPING_LIMIT: usize = 65_535;
/// From this release on, DPDK gives VFIO each normal page as a mapping of its own.
const MAPS_EACH_PAGE_SINCE: u32 = 2311;
const PAGE: usize = 4096;

/// The command that reserves enough of the smallest `pages` for `bytes` to be free.
pub(super) fn reserve_command(pages: &Hugepages, bytes: usize) -> Option<String> {
    let &PageSize { kibibytes, reserved, .. } = pages.sizes.first()?;
    let count = reserved + bytes.saturating_sub(pages.free_bytes()).div_ceil(kibibytes << 10);
    Some(format!("echo {count} > /{}/hugepages-{kibibytes}kB/nr_hugepages", pages.folder))
}

/// New pages are asked of the node `router_node`, where there is a choice.
pub(super) fn check(
    config: &Config,
    machine: &Machine,
    nics: &[Nic],
    needed: usize,
    router_node: Option<usize>,
) -> Finding {
    let pages = machine.hugepages(None);
    let (megabytes, free) = (needed.div_ceil(1 << 20), pages.free_bytes() >> 20);
    let figures = format!("the router needs {megabytes} MiB, and {free} MiB are free");
    let without_iommu = nics.iter().find(|nic| nic.needs_physical_addresses(machine));
    let without_iommu =
        without_iommu.map(|nic| format!("{} has no IOMMU, so it needs hugepages", nic.port));

    let (level, consequence) = match (config.runtime.hugepages, without_iommu) {
        (Some(false), Some(without_iommu)) => {
            return Level::Error.of(CHECK, format!("{without_iommu}; remove `hugepages = false`"));
        }
        (Some(false), None) => {
            return Level::Ok.of(CHECK, format!("turned off; {megabytes} MiB of normal pages"));
        }
        _ if free >= megabytes => return Level::Ok.of(CHECK, figures),
        (Some(true), _) => (Level::Error, "the config has `hugepages = true`".into()),
        (None, Some(without_iommu)) => (Level::Error, without_iommu),
        (None, None) => (Level::Warning, "it would use normal pages".into()),
    };
    let note = match pages.sizes.iter().any(|size| size.reserved > size.free) {
        true => " (some are in use, perhaps by a running router)",
        false if pages.sizes.is_empty() => " (this kernel has none)",
        false => "",
    };
    level
        .of(CHECK, format!("{figures}{note}; {consequence}"))
        .fixed_by(reserve_command(&machine.hugepages(router_node), needed))
}

/// Whether VFIO takes as many mappings as a router on normal pages makes.
pub(super) fn check_mappings(
    config: &Config,
    machine: &Machine,
    nics: &[Nic],
    needed: usize,
    dpdk_release: u32,
) -> Option<Finding> {
    let has_hugepages =
        config.runtime.hugepages.unwrap_or(machine.hugepages(None).free_bytes() >= needed);
    let nic = nics.iter().find(|nic| nic.uses_iommu(machine))?;
    let limit = machine.number(MAPPING_LIMIT_FILE).unwrap_or(DEFAULT_MAPPING_LIMIT);
    let pages = needed.div_ceil(PAGE);
    (dpdk_release >= MAPS_EACH_PAGE_SINCE && !has_hugepages && pages > limit).then(|| {
        let text = format!(
            "{}: without hugepages VFIO must map {pages} pages, and its limit is {limit}; use \
             hugepages, or raise the limit",
            nic.port
        );
        let raise = format!("echo {} > /{MAPPING_LIMIT_FILE}", 2 * pages);
        Level::Error.of(CHECK, text).fixed_by([raise])
    })
}
