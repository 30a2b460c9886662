//! The schema of a pipeline file. `docs/pipelines.md` describes it.

use serde::Deserialize;
use toml::Spanned;

use super::{hosts::Hosts, rule::Match};
use crate::{
    base::units::{Bounded, FormatVersion, Weight},
    dataplane::{mark, steer},
    wire::field,
};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    #[serde(default, rename = "version")]
    _version: FormatVersion,
    pub steering: Option<steer::Settings>,
    /// The IP protocol number of the field header. Without it, no packet is taken to have one.
    pub field_protocol: Option<field::Protocol>,
    /// Whether packets are classified as if their DSCP were 0, and whether they leave with that.
    #[serde(default)]
    pub ignore_dscp: bool,
    #[serde(default)]
    pub clear_dscp: bool,
    #[serde(default)]
    pub class: Vec<Spanned<ClassSpec>>,
    /// The file's text, by which a reload notices that it has changed.
    #[serde(skip)]
    pub text: String,
}

impl Spec {
    pub fn classes(&self) -> impl Iterator<Item = &ClassSpec> {
        self.class.iter().map(Spanned::get_ref)
    }

    /// The index of the class whose marker serves `class`.
    pub fn marker_owner(&self, class: &ClassSpec) -> Option<usize> {
        let name = class.coupled_to.as_ref().unwrap_or(&class.name);
        self.classes().position(|owner| owner.name == *name && owner.marker.is_some())
    }

    /// Whether a class picks its packets by the loop that delivered them.
    pub fn names_loops(&self) -> bool {
        self.classes().flat_map(|class| &class.rule).any(|rule| !rule.loops.is_empty())
    }

    /// The most packets that the pipeline holds.
    pub fn limit(&self) -> usize {
        self.classes().map(|class| class.limit.0 as usize).sum()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClassSpec {
    pub name: Spanned<String>,
    #[serde(rename = "match")]
    pub rule: Option<Match>,
    #[serde(default)]
    pub weight: Weight,
    #[serde(default)]
    pub queue_by: QueueBy,
    pub fair_to_hosts: Option<Hosts>,
    /// Whether a flow goes first for as long as it sends less than its share.
    #[serde(default)]
    pub sparse_credit: bool,
    #[serde(default)]
    pub thin_acks: bool,
    /// Whether each loop that delivers to this router gets a lane of its own, with the loop's
    /// weight.
    #[serde(default)]
    pub per_receiver: bool,
    /// The number of flow queues.
    #[serde(default = "Bounded::of::<1024>")]
    pub flows: Bounded<1, { 1 << 20 }>,
    /// The most packets that the class holds.
    #[serde(default = "Bounded::of::<1000>")]
    pub limit: Bounded<1, { 1 << 18 }>,
    pub marker: Option<mark::Settings>,
    /// Another class, whose marker serves this one too.
    pub coupled_to: Option<Spanned<String>>,
}

/// What gets a queue of its own within a class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum QueueBy {
    #[default]
    None,
    Flow,
    Source,
    Destination,
}
