//! Finds the class of a packet. Most packets take one table lookup; the rest are tested against
//! each class's rule in turn.

use super::{
    origin::{Origin, Receivers},
    rule::{Match, allows},
    spec::{ClassSpec, QueueBy, Spec},
};
use crate::wire::{
    field,
    flow::{Digest, Flow},
    ip::ECN_BITS,
};

/// In [`Classifier::candidates`], marks the packets that need [`Classifier::search`].
const UNDECIDED: u8 = u8::MAX;

struct Rule {
    keys: Match,
    /// The loops that the `loop` key names.
    origins: Vec<Origin>,
}

/// Finds the first class whose [`Match`] a packet meets.
pub(super) struct Classifier {
    /// A packet's class, indexed by the kind of its field header and by its traffic class byte. It
    /// is [`UNDECIDED`] if the class depends on other fields, or if the class queues by address and
    /// so needs another hash than the flow's.
    candidates: [[u8; 256]; 3],
    /// The rule of each class but the last, which takes all other packets.
    rules: Vec<Rule>,
    /// The bits of the traffic class byte that count.
    mask: u8,
}

impl Classifier {
    pub fn new(spec: &Spec, receivers: &Receivers) -> Self {
        let rule = |keys: &Match| {
            let origins = keys.loops.iter().filter_map(|name| receivers.origin(name.get_ref()));
            Rule { keys: keys.clone(), origins: origins.collect() }
        };
        let rules: Vec<_> =
            spec.classes().map_while(|class| class.rule.as_ref()).map(rule).collect();
        let mask = if spec.ignore_dscp { ECN_BITS } else { u8::MAX };
        let candidate = |bits: u8, field| {
            let allows = |class: &&ClassSpec| {
                class.rule.as_ref().is_none_or(|keys| keys.allows_bits(bits & mask, field))
            };
            let (index, class) = (0..).zip(spec.classes()).find(|(_, class)| allows(class))?;
            let needs_whole_flow = class.rule.as_ref().is_some_and(Match::needs_whole_flow);
            (!needs_whole_flow && matches!(class.queue_by, QueueBy::None | QueueBy::Flow))
                .then_some(index)
        };
        let mut candidates = [[UNDECIDED; 256]; 3];
        for field in [None, Some(field::RATE), Some(field::COST)] {
            candidates[usize::from(field.unwrap_or(0))] =
                std::array::from_fn(|bits| candidate(bits as u8, field).unwrap_or(UNDECIDED));
        }
        Self { candidates, rules, mask }
    }

    /// The class of a flow with this `digest`, or `None` if that takes [`Self::search`].
    #[inline(always)]
    pub fn by_digest(&self, digest: Digest) -> Option<u8> {
        let candidates = self.candidates.get(usize::from(digest.field))?;
        Some(candidates[usize::from(digest.traffic_class)]).filter(|&class| class != UNDECIDED)
    }

    /// The class of any packet.
    pub fn search(&self, flow: &Flow, origin: Origin) -> u8 {
        let flow = &Flow { traffic_class: flow.traffic_class & self.mask, ..*flow };
        let refuses = |Rule { keys, origins }: &&Rule| {
            !keys.allows(flow) || !allows(origins, |&allowed| allowed == origin)
        };
        self.rules.iter().take_while(refuses).count() as u8
    }
}
