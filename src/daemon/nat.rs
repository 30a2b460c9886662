//! Lets the pipelines see the hosts behind Linux's NAT, where Linux sends through a tap.

use std::thread;

use anyhow::Result;

use super::state::Daemon;
use crate::{config::Device, platform::kernel};

/// Starts the thread that does it. If that fails later, the router goes on without.
pub(super) fn follow(daemon: &Daemon) -> Result<()> {
    if !daemon.ports.iter().any(|port| matches!(port.device, Device::Tap(_))) {
        return Ok(());
    }
    let table = daemon.planner().nat_table();
    thread::Builder::new().name("nat".into()).spawn(move || {
        if let Err(error) = kernel::follow_nat(&table) {
            table.replace_all(&[]);
            log::warn!(
                error:%;
                "cannot follow Linux's NAT, so the hosts behind it count as one; it takes CAP_NET_ADMIN and the module nf_conntrack_netlink"
            );
        }
    })?;
    Ok(())
}
