//! From a new config to the changes that each worker must make.

use std::{collections::HashMap, mem, sync::Arc};

use crate::router::{
    loop_index::LoopIndex,
    shared::PortPlan,
    task::DISCOVERY_WORKER,
    update::{Change, Update},
};
use crate::{
    base::io::Buffer,
    config::{self, Config},
    dataplane::{
        pipeline::Spec,
        route::{NextHop, Target},
    },
};

use super::{
    Planner, SPARE_LOOPS,
    builder::{Builder, receivers},
    loop_plans, subscribers, worker_of,
};

impl<B: Buffer> Planner<B> {
    /// Takes a config that [`Config::check_reload`] has accepted. Also returns a line for each
    /// change. If it fails, nothing changes.
    pub fn reconfigure(
        &mut self,
        mut config: Config,
    ) -> Result<(Vec<Update<B>>, Vec<String>), String> {
        let slots = self.assign_slots(&mut config)?;
        let lines = self.config.changes(&config);
        let (old, old_slots) =
            (mem::replace(&mut self.config, config), mem::replace(&mut self.slots, slots));
        let workers = self.shared.inboxes.len();
        let owners = self.shared.ports.iter().map(|plan| plan.owner);
        self.shared.ports = PortPlan::all(&self.config, owners);
        self.shared.loops = loop_plans(&self.config, &self.slots, workers);
        self.shared.loop_index = Arc::new(LoopIndex::new(&self.slots));

        let (mut interfaces, mut changes) = (self.interfaces().to_vec(), Vec::new());
        for ((port, interface), new) in (0..).zip(&mut interfaces).zip(&self.config.ports) {
            if mem::replace(&mut interface.addresses, new.addresses.clone()) != new.addresses {
                changes.push((DISCOVERY_WORKER, Change::Announce { port }));
            }
        }
        if !changes.is_empty() || old.routes != self.config.routes {
            self.rebuild_routing(interfaces);
        }
        changes.extend((old.neighbors != self.config.neighbors).then(|| self.statics()));

        let setups = subscribers::replan(&mut self.shared, &self.config, &mut self.rng);
        // They come first, since a later change may send packets on.
        changes.splice(..0, setups.into_iter().map(Change::Subscribers).enumerate());

        let mut builder =
            Builder { shared: &self.shared, receivers: receivers(&self.slots), rng: &mut self.rng };
        let have_slots_changed = !builder.receivers.names().eq(receivers(&old_slots).names());
        let is_stale = |old: &Spec, new: &Spec| {
            old.text != new.text || have_slots_changed && new.names_loops()
        };
        for ((port, old), new) in (0..).zip(&old.ports).zip(&self.config.ports) {
            let Some((old, new)) = old.egress.as_ref().zip(new.egress.as_ref()) else { continue };
            for owner in (0..workers).filter(|&worker| self.shared.port(port).queues_on(worker)) {
                changes.push((
                    owner,
                    Change::Port {
                        port,
                        capacity: (old.capacity != new.capacity).then(|| new.capacity.clone()),
                        framing: new.framing,
                        pipeline: is_stale(&old.pipeline, &new.pipeline)
                            .then(|| builder.pipeline(&new.pipeline, owner).into()),
                    },
                ));
            }
        }
        // New loops come first, so that they can take the packets of those that go.
        let mut endings = Vec::new();
        for ((slot, before), after) in (0..).zip(&old_slots).zip(&self.slots) {
            let Some(port) = after.as_ref().or(before.as_ref()).map(|config_loop| config_loop.port)
            else {
                continue;
            };
            let owner = worker_of(&self.config, port, workers);
            match (before, after) {
                (_, None) => endings.push((owner, Change::EndLoop { slot, port, ends: None })),
                (None, Some(new)) => {
                    changes.push((
                        owner,
                        Change::StartLoop { slot, ends: Some(builder.ends(new, slot, owner)) },
                    ));
                }
                (Some(old), Some(new)) => {
                    let pipeline = is_stale(&old.pipeline, &new.pipeline)
                        .then(|| builder.pipeline(&new.pipeline, owner).feeding_loop().into());
                    if pipeline.is_some() || old.settings != new.settings {
                        changes
                            .push((owner, Change::Loop { slot, settings: new.settings, pipeline }));
                    }
                }
            }
        }
        changes.append(&mut endings);
        Ok((self.updates(changes), lines))
    }

    /// Finds a slot for each loop of `config`, and makes its routes name those. A loop whose
    /// peer would notice the change starts anew, in a slot that no worker is using.
    fn assign_slots(&self, config: &mut Config) -> Result<Vec<Option<config::Loop>>, String> {
        let numbered = || (0_u16..).zip(&self.slots);
        let running: HashMap<_, _> = numbered()
            .filter_map(|(slot, config_loop)| {
                config_loop.as_ref().map(|config_loop| (&config_loop.name, (slot, config_loop)))
            })
            .collect();
        let mut vacant =
            numbered().filter(|(_, config_loop)| config_loop.is_none()).map(|(slot, _)| slot);
        let (mut slots, mut slot_of) = (vec![None; self.slots.len()], Vec::new());
        for config_loop in &config.loops {
            let kept =
                running.get(&config_loop.name).filter(|(_, old)| old.has_same_ends(config_loop));
            let slot = kept.map(|&(slot, _)| slot).or_else(|| vacant.next()).ok_or(format!(
                "a restart is needed: old and new loops together exceed those at the start by more than {SPARE_LOOPS}"
            ))?;
            slots[usize::from(slot)] = Some(config_loop.clone());
            slot_of.push(slot);
        }
        for route in &mut config.routes {
            if let Target::One(NextHop::Loop(index)) = &mut route.target {
                *index = slot_of[usize::from(*index)];
            }
        }
        Ok(slots)
    }
}
