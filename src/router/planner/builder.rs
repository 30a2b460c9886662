//! Builds the parts that one worker owns.

use crate::router::{
    Router,
    datapath::Stages,
    discovery::Discovery,
    ingress::{HiddenLink, IngressStage, Queue},
    loop_ends::LoopEnds,
    loops::Loops,
    output::{Egress, Port, Ports},
    shared::Shared,
    subscribers::{Setup, Subscribers},
    task::DISCOVERY_WORKER,
};
use crate::{
    base::{io::Buffer, units::Instant},
    config::{self, Config},
    dataplane::{
        auto::{Direction, Monitor, Prober},
        loops::{Attachment, Receiver, Sender},
        pipeline::{IncomingLoop, Pipeline, Receivers, Spec},
        queue::{CapacitySource, Emulator, Framing, Shaper, SharedLink},
    },
    wire::flow::Hasher,
};

/// The name and the first weight of each slot's receiver, as a pipeline's scheduler knows them.
pub(super) fn receivers<'a>(slots: &'a [Option<config::Loop>]) -> Receivers<'a> {
    let incoming = |slot: &'a Option<config::Loop>| match slot {
        Some(config::Loop { name, settings, .. }) => {
            IncomingLoop { name, weight: settings.weighting.in_scheduler(1) }
        }
        None => IncomingLoop { name: "", weight: 1 },
    };
    Receivers(slots.iter().map(incoming).collect())
}

pub(super) struct Builder<'a, B> {
    pub shared: &'a Shared<B>,
    pub receivers: Receivers<'a>,
    pub rng: &'a mut fastrand::Rng,
}

impl<B: Buffer> Builder<'_, B> {
    pub(super) fn pipeline(&mut self, spec: &Spec, worker: usize) -> Pipeline<B> {
        Pipeline::new(
            spec,
            &self.receivers,
            self.shared.loop_backlogs[worker].clone(),
            self.rng.fork(),
        )
        .behind_nat(self.shared.nat.clone())
    }

    fn egress(
        &mut self,
        port: &config::Port,
        egress: &config::Egress,
        link: Option<&SharedLink>,
        worker: usize,
    ) -> Egress<B> {
        let queue = Queue {
            pipeline: self.pipeline(&egress.pipeline, worker),
            shaper: Shaper::new(&egress.capacity, egress.framing)
                .sharing(link.map(|link| link.share(worker))),
        };
        let emulator = egress.emulation.map(|link| Emulator::new(link, self.rng.fork()));
        Egress::new(
            queue,
            self.ingress(port, egress.framing, worker),
            emulator,
            port.trunk.is_none(),
        )
    }

    fn ingress(
        &mut self,
        port: &config::Port,
        framing: Framing,
        worker: usize,
    ) -> Option<IngressStage<B>> {
        let queue = port.ingress.as_ref().map(|ingress| Queue {
            pipeline: self.pipeline(&ingress.pipeline, worker),
            shaper: Shaper::new(&CapacitySource::Fixed(ingress.rate), framing),
        });
        let link = port.hidden_link.as_ref().map(|link| {
            let monitor =
                Monitor::new(Hasher::new([self.rng.u64(..), self.rng.u64(..)]), link.jitter);
            let prober = (!link.reflectors.is_empty())
                .then(|| Prober::new(&link.reflectors, self.rng.u16(..)));
            HiddenLink::new(monitor, prober, |direction| match direction {
                Direction::Outbound => link.follows_outbound,
                Direction::Inbound => link.follows_inbound,
            })
        });
        (queue.is_some() || link.is_some()).then(|| IngressStage::new(queue, link))
    }

    pub(super) fn ends(
        &mut self,
        config_loop: &config::Loop,
        slot: u16,
        worker: usize,
    ) -> Box<LoopEnds<B>> {
        let config::Loop { settings, encapsulation, .. } = config_loop;
        let attachment = Attachment {
            slot,
            port_exit: self.shared.exit_of_port(config_loop.port),
            own_exit: self.shared.exit_of_loop(slot),
            max_mtu: config_loop.mtu,
        };
        let queue = self.pipeline(&config_loop.pipeline, worker).feeding_loop();
        Box::new(LoopEnds::new(
            Sender::new(*settings, encapsulation, attachment, queue, self.rng.fork()),
            Receiver::new(*settings, encapsulation, slot, self.rng.fork()),
            self.shared.loop_plan(slot).and_then(|plan| plan.peer),
        ))
    }

    pub(super) fn worker(
        &mut self,
        config: &Config,
        slots: &[Option<config::Loop>],
        links: &[Option<SharedLink>],
        setup: Option<&Setup>,
        worker: usize,
    ) -> Router<B> {
        let shared = self.shared;
        let ports =
            config.ports.iter().zip(&*shared.ports).zip(links).map(|((port, plan), link)| {
                let egress = port.egress.as_ref().filter(|_| plan.queues_on(worker));
                Port::new(egress.map(|egress| self.egress(port, egress, link.as_ref(), worker)))
            });
        let ports = Ports::new(ports.collect(), shared, worker);

        let loops = (0..).zip(slots).map(|(slot, config_loop)| {
            shared.loop_plan(slot).filter(|plan| plan.owner == worker)?;
            Some(self.ends(config_loop.as_ref()?, slot, worker))
        });
        let loops = Loops::new(loops.collect(), shared.routing.neighbors.hasher());

        let discovery = (worker == DISCOVERY_WORKER).then(|| {
            let mut discovery = Discovery::new();
            discovery.set_statics(&shared.routing, &config.neighbors, Instant::START);
            discovery
        });
        let mut stages = Stages::new(discovery, loops);
        if let Some((plan, setup)) = shared.subscribers.as_ref().zip(setup) {
            let own = Subscribers::new(plan, worker as u8, self.rng);
            stages.subscribers.insert(own.into()).apply(setup, plan, Instant::START);
        }
        Router { shared: shared.clone(), stages, ports }
    }
}
