//! Finding and checking the pipelines that a config names.

use std::{collections::HashMap, sync::Arc};

use toml::Spanned;

use super::{
    loop_names::LoopNames,
    source::{ConfigError, Source, did_you_mean},
};
use crate::dataplane::pipeline::{ClassSpec, QueueBy, Spec};

const CLASS_LIMIT: usize = 64;

/// Compiles in files of `pipelines/`, by their names.
macro_rules! built_in {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../pipelines/", $name, ".toml"))),)*]
    };
}

const BUILT_IN: &[(&str, &str)] = built_in! {
    "abc",
    "cltcp",
    "dctcp",
    "dual-red",
    "dual1",
    "dual2",
    "edge",
    "fifo",
    "fq-codel",
    "l4s",
    "mcfc",
};

/// The pipelines of one config. Each is read once, however many ports and loops use it.
pub(super) struct PipelineLoader<'a> {
    config: &'a Source,
    loops: &'a LoopNames<'a>,
    loaded: HashMap<String, Arc<Spec>>,
}

impl<'a> PipelineLoader<'a> {
    pub fn new(config: &'a Source, loops: &'a LoopNames) -> Self {
        Self { config, loops, loaded: HashMap::new() }
    }

    /// The pipeline that `name` refers to, or the built-in `default` if there is no name.
    pub fn get(
        &mut self,
        name: Option<&Spanned<String>>,
        default: &str,
    ) -> Result<Arc<Spec>, ConfigError> {
        let name = name.cloned().unwrap_or_else(|| Spanned::new(0..0, default.into()));
        if let Some(spec) = self.loaded.get(name.get_ref()) {
            return Ok(Arc::clone(spec));
        }
        let spec = Arc::new(self.check(&self.find(&name)?)?);
        self.loaded.insert(name.into_inner(), Arc::clone(&spec));
        Ok(spec)
    }

    /// A name with a dot or a slash is a file, so a later built-in can never hide one.
    fn find(&self, name: &Spanned<String>) -> Result<Source, ConfigError> {
        let text = name.get_ref();
        if text.contains(['.', '/']) {
            return self.config.read_named(name);
        }
        let found = BUILT_IN.iter().find(|(own, _)| own == text);
        found.map(|&(own, spec)| Source::new(own, spec)).ok_or_else(|| {
            let names: Vec<_> = BUILT_IN.iter().map(|&(name, _)| name).collect();
            let cause = format!(
                "`{text}` is not a built-in pipeline ({}) or a file such as \"./{text}\"{}",
                names.join(", "),
                did_you_mean(text, names.iter().copied())
            );
            self.config.error_at(name.span(), cause)
        })
    }

    fn check(&self, source: &Source) -> Result<Spec, ConfigError> {
        let mut spec: Spec = source.parse_toml()?;
        spec.text.clone_from(&source.text);
        if spec.class.is_empty() {
            return Err(source.error("a pipeline needs at least one [[class]]"));
        }
        source.check_count("classes", CLASS_LIMIT, spec.class.iter().map(Spanned::span))?;
        let mut names = HashMap::new();
        for (index, class) in spec.class.iter().enumerate() {
            let (name, rule) = (&class.get_ref().name, &class.get_ref().rule);
            source.check_name(name)?;
            if let Some(first) = names.insert(name.get_ref(), name.span()) {
                return Err(source.repeated(format_args!("class `{name}`"), first, name.span()));
            }
            if rule.is_none() != (index + 1 == spec.class.len()) {
                let cause =
                    "the last class, and no other, must have no `match`: it takes what is left";
                return Err(source.error_at(class.span(), cause));
            }
            for name in rule.iter().flat_map(|rule| &rule.loops) {
                self.loops.index(source, name)?;
            }
            check_field(source, &spec, class)?;
            check_queues(source, class)?;
            check_coupling(source, &spec, index)?;
        }
        Ok(spec)
    }
}

/// Refuses a class that needs the field header, in a pipeline that does not say how to find it.
fn check_field(
    source: &Source,
    spec: &Spec,
    class: &Spanned<ClassSpec>,
) -> Result<(), ConfigError> {
    let ClassSpec { rule, marker, .. } = class.get_ref();
    let needs_field = rule.as_ref().is_some_and(|rule| !rule.field.is_empty())
        || marker.as_ref().is_some_and(|marker| marker.needs_field());
    if needs_field && spec.field_protocol.is_none() {
        let cause = "this class uses the field header; set `field_protocol = 253` in its pipeline";
        return Err(source.error_at(class.span(), cause));
    }
    Ok(())
}

/// Refuses the keys that would do nothing with the class's `queue_by`.
fn check_queues(source: &Source, class: &Spanned<ClassSpec>) -> Result<(), ConfigError> {
    let ClassSpec { queue_by, fair_to_hosts, sparse_credit, .. } = class.get_ref();
    let cause = if fair_to_hosts.is_some() && *queue_by != QueueBy::Flow {
        "`fair_to_hosts` weighs a host's flows; set `queue_by = \"flow\"`"
    } else if *sparse_credit && *queue_by == QueueBy::None {
        "`sparse_credit` needs several queues; set `queue_by`"
    } else {
        return Ok(());
    };
    Err(source.error_at(class.span(), cause))
}

/// A coupled class shares the DualPI2 marker of another class, which can have only one such partner.
fn check_coupling(source: &Source, spec: &Spec, index: usize) -> Result<(), ConfigError> {
    let class = spec.class[index].get_ref();
    let Some(name) = &class.coupled_to else { return Ok(()) };
    let marker = spec.marker_owner(class).and_then(|at| spec.class[at].get_ref().marker.as_ref());
    let cause = if class.marker.is_some() {
        "a coupled class uses the other's marker; remove its own".into()
    } else if !marker.is_some_and(|marker| marker.can_couple()) {
        format!("no class `{name}` has the marker `dualpi2`")
    } else if spec.classes().take(index).any(|earlier| earlier.coupled_to == class.coupled_to) {
        format!("another class is coupled to `{name}` already")
    } else {
        return Ok(());
    };
    Err(source.error_at(name.span(), cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_need_flow_queues_are_refused_without_them() {
        for (keys, is_valid) in [
            ("fair_to_hosts = 'both'", false),
            ("fair_to_hosts = 'both'\nqueue_by = 'source'", false),
            ("fair_to_hosts = 'source'\nqueue_by = 'flow'", true),
            ("sparse_credit = true", false),
            ("sparse_credit = true\nqueue_by = 'source'", true),
        ] {
            let source = Source::new("test.toml", format!("[[class]]\nname = 'a'\n{keys}"));
            let spec: Spec = source.parse_toml().unwrap();
            assert_eq!(check_queues(&source, &spec.class[0]).is_ok(), is_valid, "{keys}");
        }
    }
}
