//! What the supervisor does for the devices, their links and the loops at each tick.

use std::sync::Arc;

use anyhow::Result;

use crate::daemon::{
    hotplug::Hotplug, loop_log, multicast::MulticastLists, nat, propagation::Propagation,
    stand_in::StandIn, state::Daemon, twins::Twins,
};

/// Dropping it undoes what it has changed on Linux's interfaces.
pub(super) struct Links {
    hotplug: Hotplug,
    stand_ins: Vec<StandIn>,
    propagation: Propagation,
    multicast: MulticastLists,
    twins: Twins,
}

impl Links {
    /// Returns once the taps are set up, and the router has the kernel's routes.
    pub fn start(daemon: &Arc<Daemon>) -> Result<Self> {
        nat::follow(daemon)?;
        let mut links = Self {
            hotplug: Hotplug::new(daemon),
            stand_ins: StandIn::all(daemon),
            propagation: Propagation::new(daemon),
            multicast: MulticastLists::default(),
            twins: Twins::start(daemon)?,
        };
        links.stand_ins.iter_mut().try_for_each(|stand_in| stand_in.poll(daemon))?;
        links.poll(daemon).map(|()| links)
    }

    /// An error means that the router must stop.
    pub fn poll(&mut self, daemon: &Daemon) -> Result<()> {
        let warn = |error| log::warn!("{error:#}");
        Hotplug::check_nics(daemon)?;
        if let Some(mut planner) = daemon.idle_planner() {
            self.hotplug.poll(daemon, &mut planner).unwrap_or_else(warn);
            daemon.follow_links(&mut planner).unwrap_or_else(warn);
            self.multicast.poll(daemon, planner.interfaces());
            loop_log::poll(&planner);
        }
        // A tap must have its MAC before it gets a carrier, which starts Linux's DHCP client.
        self.stand_ins.iter_mut().for_each(|stand_in| stand_in.poll(daemon).unwrap_or_else(warn));
        self.propagation.poll();
        self.twins.poll(daemon)
    }
}
