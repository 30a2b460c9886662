//! network.json: named nodes, each with its two rates and its children.

use std::{
    collections::{HashMap, HashSet},
    fmt,
};

use serde::{
    Deserialize, Deserializer,
    de::{self, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::Value;

use super::{NAME_LIMIT, Node, check_limit, key_of, plain_text, rate_of_mbps};
use crate::{
    base::units::Rate,
    config::{
        source::{ConfigError, Source},
        trace::cells,
    },
    dataplane::subscribers::{DEPTH_LIMIT, Directions, NODE_LIMIT},
};

/// The nodes, and the ways in which a circuit can name one.
#[derive(Default)]
pub(super) struct Network {
    pub nodes: Vec<Node>,
    /// By name in lower case, and by ID, the nodes that have it.
    by_name: HashMap<String, Vec<usize>>,
    by_id: HashMap<String, Vec<usize>>,
}

pub(super) fn parse(source: &Source) -> Result<Network, ConfigError> {
    let mut network = Network::default();
    if source.text.trim().is_empty() {
        return Err(source.error("is empty; for a network without nodes, write {}"));
    }
    let top: Children = serde_json::from_str(&source.text).map_err(|error| {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        source.error_on_line(error.line().max(1), plain_text(cause))
    })?;
    network.add(top, None, 1).map_err(|cause| source.error(cause))?;
    network.make_names_unique().map_err(|cause| source.error(cause))?;
    Ok(network)
}

impl Network {
    fn add(
        &mut self,
        children: Children,
        parent: Option<usize>,
        depth: usize,
    ) -> Result<(), String> {
        for (name, Entry { id, rates, children }) in children.0 {
            let index = self.nodes.len();
            if index == NODE_LIMIT {
                return Err(format!("at most {NODE_LIMIT} nodes are allowed"));
            } else if depth > DEPTH_LIMIT {
                return Err(format!("`{name}` is deeper than the limit of {DEPTH_LIMIT} levels"));
            }
            id.into_iter().for_each(|id| self.by_id.entry(id).or_default().push(index));
            self.by_name.entry(name.to_lowercase()).or_default().push(index);
            self.nodes.push(Node { name, parent, rates });
            self.add(children, Some(index), depth + 1)?;
        }
        Ok(())
    }

    /// Two sites may each have a "Sector 1". Such a node is called "Site/Sector 1" from here on.
    fn make_names_unique(&mut self) -> Result<(), String> {
        let mut counts = HashMap::<String, usize>::new();
        self.nodes.iter().for_each(|node| *counts.entry(node.name.clone()).or_default() += 1);
        for index in 0..self.nodes.len() {
            let Node { name, parent, .. } = &self.nodes[index];
            let Some(parent) = parent.filter(|_| counts[name] > 1) else { continue };
            let path = format!("{}/{name}", self.nodes[parent].name);
            if counts.insert(path.clone(), 1).is_some() {
                return Err(format!("two nodes would both be called `{path}`; rename one"));
            }
            self.by_name.entry(path.to_lowercase()).or_default().push(index);
            self.nodes[index].name = path;
        }
        Ok(())
    }

    /// The node with this `id`, or else with this `name`. Letter case counts only where it tells
    /// nodes apart.
    pub fn find(&self, id: &str, name: &str) -> Result<Option<usize>, String> {
        let by_id = self.by_id.get(id).map(Vec::as_slice);
        let (what, alike) = match (by_id, self.by_name.get(&name.to_lowercase())) {
            (Some(&[node]), _) => return Ok(Some(node)),
            (_, Some(alike)) if alike.len() == 1 => return Ok(Some(alike[0])),
            (_, Some(alike)) => (format!("are called `{name}`"), &alike[..]),
            (Some(alike), None) => (format!("have the ID `{id}`"), alike),
            (None, None) => return Ok(None),
        };
        let exact = alike.iter().find(|&&node| self.nodes[node].name == name);
        exact.map(|&node| Some(node)).ok_or_else(|| {
            let names = alike.iter().take(2).map(|&node| &*self.nodes[node].name);
            format!("several nodes {what}; write `{}`", names.collect::<Vec<_>>().join("` or `"))
        })
    }
}

/// Nodes by their names, in the file's order. They are checked as they are read, since only then
/// does an error get its line.
#[derive(Default)]
struct Children(Vec<(String, Entry)>);

struct Entry {
    id: Option<String>,
    rates: Directions<Rate>,
    children: Children,
}

impl<'de> Deserialize<'de> for Children {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ChildrenVisitor)
    }
}

struct ChildrenVisitor;

impl<'de> Visitor<'de> for ChildrenVisitor {
    type Value = Children;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("nodes by their names, in { }")
    }

    fn visit_unit<E>(self) -> Result<Children, E> {
        Ok(Children::default())
    }

    /// PHP writes an empty map as an empty list.
    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Children, A::Error> {
        match list.next_element::<IgnoredAny>()? {
            None => Ok(Children::default()),
            Some(_) => Err(de::Error::invalid_type(de::Unexpected::Seq, &self)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Children, A::Error> {
        let (mut children, mut names) = (Vec::new(), HashSet::new());
        while let Some(name) = map.next_key::<String>()?.as_deref().map(plain_text) {
            if !(1..=NAME_LIMIT).contains(&name.chars().count()) {
                return Err(de::Error::custom(format!("a name has 1 to {NAME_LIMIT} characters")));
            } else if !names.insert(name.clone()) {
                return Err(de::Error::custom(format!("the node `{name}` is here twice")));
            }
            let entry = map.next_value_seed(EntryVisitor { name: &name })?;
            children.push((name, entry));
        }
        Ok(Children(children))
    }
}

struct EntryVisitor<'a> {
    name: &'a str,
}

impl<'de> de::DeserializeSeed<'de> for EntryVisitor<'_> {
    type Value = Entry;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Entry, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for EntryVisitor<'_> {
    type Value = Entry;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the rates of the node `{}`, in {{ }}", self.name)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entry, A::Error> {
        let refuse = |cause: String| de::Error::custom(format!("node `{}`: {cause}", self.name));
        let (mut values, mut children) = (HashMap::new(), None);
        while let Some(spelling) = map.next_key::<String>()? {
            let is_repeated = match key_of(&spelling) {
                // Databases add such keys as `_id`.
                _ if spelling.starts_with('_') => map.next_value().map(|IgnoredAny| false)?,
                key if key == "children" => children.replace(map.next_value()?).is_some(),
                key => values.insert(key, map.next_value::<Value>()?).is_some(),
            };
            if is_repeated {
                return Err(refuse(format!("`{spelling}` is here twice")));
            }
        }
        let text_of = |key: &str| match values.get(&key_of(key))? {
            Value::Null => None,
            Value::String(text) => Some(plain_text(text)).filter(|text| !text.is_empty()),
            other => Some(other.to_string()),
        };
        let says = |key, word: &str| text_of(key).is_some_and(|own| key_of(&own) == word);
        let is_virtual = says("virtual", "true") || says("virtual", "1") || says("type", "virtual");
        let rate = |key| {
            let text = text_of(key).ok_or_else(|| refuse(format!("`{key}` is missing")))?;
            let rate = cells::number(&text, Some('.')).and_then(rate_of_mbps).and_then(check_limit);
            rate.map_err(|cause| refuse(format!("`{key}`: {cause}")))
        };
        let rates = match is_virtual {
            true => Directions::both(Rate::MAX),
            false => Directions {
                download: rate("downloadBandwidthMbps")?,
                upload: rate("uploadBandwidthMbps")?,
            },
        };
        Ok(Entry { id: text_of("id"), rates, children: children.unwrap_or_default() })
    }
}
