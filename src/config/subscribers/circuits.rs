//! Joins the rows of ShapedDevices.csv into circuits, and holds them against each other.

use std::collections::HashMap;

use ipnet::IpNet;

use super::{
    Circuit, NAME_LIMIT,
    network::Network,
    sheet::{Column, Row, Sheet},
};
use crate::{
    config::source::{ConfigError, Source, did_you_mean},
    dataplane::subscribers::{CIRCUIT_LIMIT, DIRECTORY_MEBIBYTES, Directory},
};

/// The most warnings that are shown. The rest are only counted.
const WARNING_LIMIT: usize = 20;

/// The circuits in `source`, and the warnings about them. Without a `network`, none has a parent.
pub(super) fn parse(
    source: &Source,
    network: Option<&Network>,
) -> Result<(Vec<Circuit>, Vec<String>), ConfigError> {
    let mut reader = Reader {
        source,
        network,
        circuits: Vec::new(),
        by_id: HashMap::new(),
        by_prefix: HashMap::new(),
        warnings: Vec::new(),
        warning_count: 0,
    };
    let sheet = Sheet::parse(source)?;
    for row in sheet.rows() {
        reader.add(row).map_err(|cause| source.error_on_line(row.line, cause))?;
    }
    for line in sheet.odd_lines() {
        reader.warn(line, || {
            "this row differs from most in whether a number follows its rates; check that they have not slipped".into()
        });
    }
    if !Directory::fits_in_memory(reader.by_prefix.keys().copied()) {
        return Err(source.error(format!(
            "its IPv6 addresses take more than {DIRECTORY_MEBIBYTES} MiB; list prefixes such as /64 instead"
        )));
    }
    reader.warn_of_nested_prefixes();
    // A row of totals at the end of a sheet has rates, and no address.
    reader.circuits.retain(|circuit| !circuit.prefixes.is_empty());
    let more = reader.warning_count - reader.warnings.len();
    reader.warnings.extend((more > 0).then(|| format!("{}: {more} more", source.path.display())));
    Ok((reader.circuits, reader.warnings))
}

/// Where something was first seen.
#[derive(Clone, Copy)]
struct Seen {
    line: usize,
    /// An index among the circuits.
    circuit: usize,
}

struct Reader<'a> {
    source: &'a Source,
    network: Option<&'a Network>,
    circuits: Vec<Circuit>,
    by_id: HashMap<String, Seen>,
    by_prefix: HashMap<IpNet, Seen>,
    warnings: Vec<String>,
    warning_count: usize,
}

impl Reader<'_> {
    fn add(&mut self, row: Row) -> Result<(), String> {
        let (id, prefixes, plans) = (row.circuit_id()?, row.prefixes()?, row.plans()?);
        let parent = self.parent(row)?;
        let circuit = match id.as_ref().and_then(|id| self.by_id.get(id)) {
            Some(&Seen { line, circuit }) => {
                let first = &self.circuits[circuit];
                let differs = |what| format!("circuit `{}` has {what} on line {line}", first.id);
                if plans.is_some_and(|plans| plans != first.plans) {
                    return Err(differs("other rates"));
                } else if parent != first.parent && !row.parent().is_empty() {
                    return Err(differs("another `Parent Node`"));
                }
                circuit
            }
            None => {
                let id = id.or(prefixes.first().map(IpNet::to_string));
                let id = id.ok_or("this row has neither a `Circuit ID` nor an address")?;
                let plans = plans.ok_or("this row has no rates")?;
                let circuit = self.circuits.len();
                if circuit == CIRCUIT_LIMIT {
                    return Err(format!("at most {CIRCUIT_LIMIT} circuits are allowed"));
                }
                if let Some(first) = self.by_id.insert(id.clone(), Seen { line: row.line, circuit })
                {
                    return Err(format!("{id} is already on line {}", first.line));
                }
                let name = row.cell(Column::CircuitName).chars().take(NAME_LIMIT).collect();
                self.circuits.push(Circuit { id, name, parent, plans, prefixes: Vec::new() });
                circuit
            }
        };
        if prefixes.is_empty() {
            self.warn(row.line, || "this device has no address, so nothing of it is shaped".into());
        }
        for prefix in prefixes {
            if let Some(first) = self.by_prefix.insert(prefix, Seen { line: row.line, circuit }) {
                return Err(format!("{} is already on line {}", shown(prefix), first.line));
            }
            self.circuits[circuit].prefixes.push(prefix);
        }
        Ok(())
    }

    fn parent(&mut self, row: Row) -> Result<Option<usize>, String> {
        let Some(network) = self.network else { return Ok(None) };
        let parent = network.find(&row.cell(Column::ParentId), &row.cell(Column::Parent))?;
        if parent.is_some() {
            return Ok(parent);
        }
        let mac = row.cell(Column::Mac);
        if network.find("", &mac) != Ok(None) {
            return Err(format!("the node `{mac}` is under `MAC`, so the cells have slipped"));
        }
        let name = row.parent();
        // LibreQoS writes `none` for no parent, and takes a file with parents for a flat network.
        if !name.is_empty() && !name.eq_ignore_ascii_case("none") && !network.nodes.is_empty() {
            self.warn(row.line, || {
                let hint = did_you_mean(&name, network.nodes.iter().map(|node| &*node.name));
                format!("there is no node `{name}`, so only this circuit's own rates apply{hint}")
            });
        }
        Ok(None)
    }

    fn warn_of_nested_prefixes(&mut self) {
        let mut prefixes: Vec<_> = self.by_prefix.drain().collect();
        prefixes.sort_unstable_by_key(|(prefix, _)| (prefix.network(), prefix.prefix_len()));
        let mut around: Vec<(IpNet, Seen)> = Vec::new();
        for (prefix, seen) in prefixes {
            around.retain(|(outer, _)| outer.contains(&prefix));
            if let Some(&(outer, Seen { line, circuit })) = around.last()
                && circuit != seen.circuit
            {
                self.warn(seen.line, || {
                    let prefix = shown(prefix);
                    format!("{prefix} is taken out of another circuit's {outer} on line {line}")
                });
            }
            around.push((prefix, seen));
        }
    }

    fn warn(&mut self, line: usize, text: impl FnOnce() -> String) {
        self.warning_count += 1;
        if self.warning_count <= WARNING_LIMIT {
            self.warnings.push(format!("{}:{line}: {}", self.source.path.display(), text()));
        }
    }
}

/// A single address is shown without a length, as the file most likely has it.
fn shown(prefix: IpNet) -> String {
    let is_single = prefix.prefix_len() == prefix.max_prefix_len();
    if is_single { prefix.addr().to_string() } else { prefix.to_string() }
}
