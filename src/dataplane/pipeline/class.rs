//! One class of a pipeline: its queues, and its counters.

use super::{
    ClassSpec, QueueBy, Spec, hosts::HostFairness, meta::PacketMeta, thinning::THIN_AFTER,
};
use crate::{
    base::{
        io::Buffer,
        stats::{ClassStats, FlowStats},
        units::{Duration, Instant},
    },
    dataplane::{
        mark::{self, FlowState},
        queue::{FLOW_TIMEOUT, FlowQueues, QueueItem, Sparseness},
    },
    wire::flow::Flow,
};

/// A packet that waits.
pub(super) struct Queued<B> {
    pub buffer: B,
    /// When it was enqueued.
    pub since: Instant,
    pub meta: PacketMeta,
}

impl<B> QueueItem for Queued<B> {
    #[inline(always)]
    fn bytes(&self) -> u32 {
        self.meta.len()
    }

    #[inline(always)]
    fn arrived(&self) -> Instant {
        self.since
    }
}

pub(super) struct Class<B> {
    pub queue_by: QueueBy,
    pub per_receiver: bool,
    pub weight: u32,
    pub limit: usize,
    /// The scheduler's index of this class's lane 0.
    pub first_lane: usize,
    pub queues: FlowQueues<Queued<B>>,
    /// By queue, the marker's state.
    pub flow_states: Vec<FlowState>,
    /// By queue, the flow that has it.
    pub owners: Vec<Option<Flow>>,
    pub host_fairness: Option<Box<HostFairness>>,
    /// For the steering, what a flow of weight 1 gets here against one in the busiest class.
    pub flow_worth: f32,
    /// The wait from which ACKs are thinned; [`Duration::MAX`] if they are not.
    pub thin_after: Duration,
    /// The index of the class whose marker serves this one.
    pub marker: Option<usize>,
    /// Whether that is another class.
    pub is_coupled: bool,
    pub marker_settings: Option<mark::Settings>,
    /// The class's weight as a fraction of all classes' weights.
    pub share: f64,
    pub dropped_bytes: u64,
    pub stats: ClassStats,
}

impl<B: Buffer> Class<B> {
    pub fn new(spec: &Spec, class: &ClassSpec, first_lane: usize, lanes: usize) -> Self {
        let total_weight: u32 = spec.classes().map(|class| class.weight.0).sum();
        let flows = if class.queue_by == QueueBy::None { 0 } else { class.flows.0 as usize };
        let limit = class.limit.0 as usize;
        // A packet is queued before another is dropped to make room, so one more must fit.
        let sparseness = if class.sparse_credit { Sparseness::Credit } else { Sparseness::Pause };
        let queues = FlowQueues::new(limit + 1, flows, lanes, sparseness);
        Self {
            queue_by: class.queue_by,
            per_receiver: class.per_receiver,
            weight: class.weight.0,
            limit,
            first_lane,
            flow_states: Vec::with_capacity(queues.max_queues()),
            owners: Vec::with_capacity(queues.max_queues()),
            host_fairness: class
                .fair_to_hosts
                .map(|hosts| HostFairness::new(hosts, queues.max_queues()).into()),
            flow_worth: 1.0,
            thin_after: if class.thin_acks { THIN_AFTER } else { Duration::MAX },
            queues,
            marker: spec.marker_owner(class),
            is_coupled: class.coupled_to.is_some(),
            marker_settings: class.marker.clone(),
            share: f64::from(class.weight.0) / f64::from(total_weight),
            dropped_bytes: 0,
            stats: ClassStats { name: class.name.to_string(), ..ClassStats::default() },
        }
    }

    /// Call it before a packet is queued.
    #[inline]
    pub fn prepare(&mut self) {
        if self.owners.is_empty() {
            self.queues.prepare();
            self.add_queue_states();
        }
    }

    fn add_queue_states(&mut self) {
        self.flow_states.resize(self.queues.queues().len(), FlowState::default());
        self.owners.resize(self.flow_states.len(), None);
    }

    /// Notes that `flow` has been assigned the queue with this `index`.
    pub fn assign_flow(&mut self, index: usize, flow: Flow) {
        self.add_queue_states();
        self.host_fairness.iter_mut().for_each(|fairness| fairness.forget(index));
        (self.flow_states[index], self.owners[index]) = (FlowState::default(), Some(flow));
    }

    pub fn stats(&self) -> ClassStats {
        ClassStats {
            backlog_packets: self.queues.packets() as u64,
            backlog_bytes: self.queues.bytes(),
            ..self.stats.clone()
        }
    }

    /// The statistics of the queue with this `index`, if its flow has packets queued or has sent
    /// recently.
    pub fn flow(&self, index: usize, now: Instant) -> Option<FlowStats> {
        let (queue, flow) = (&self.queues.queues()[index], self.owners[index]?);
        let has = |key| self.queue_by == key || self.queue_by == QueueBy::Flow;
        let ports = flow.ports.filter(|_| has(QueueBy::Flow));
        (queue.bytes > 0 || now - queue.last_used < FLOW_TIMEOUT).then(|| FlowStats {
            port: None,
            loop_name: None,
            class: self.stats.name.clone(),
            source: has(QueueBy::Source).then_some(flow.source),
            destination: has(QueueBy::Destination).then_some(flow.destination),
            protocol: has(QueueBy::Flow).then_some(flow.protocol),
            source_port: ports.map(|ports| ports.source),
            destination_port: ports.map(|ports| ports.destination),
            packets: queue.sent_packets,
            bytes: queue.sent_bytes,
            ce_marked: queue.marked.into(),
            dropped: queue.dropped.into(),
            backlog_bytes: queue.bytes.into(),
            delay_ms: f64::from(queue.sojourn_nanos) / 1e6,
        })
    }
}
