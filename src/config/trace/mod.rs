//! Traces, which give a link's capacity over time. `docs/configuration.md` describes the formats.

pub(super) mod cells;
mod mahimahi;
mod spaces;
mod table;
#[cfg(test)]
mod tests;
mod unit;

pub(super) use unit::Unit;

use super::source::{ConfigError, Source};
use crate::dataplane::queue::Trace;

/// The delimiters of CSV. The comma is tried last, since it may be a decimal mark instead.
const DELIMITERS: [u8; 3] = [b'\t', b';', b','];

/// How many lines are looked at to tell the format.
const SAMPLE_LINES: usize = 32;

/// Reads a table if the lines have columns, and Mahimahi's format if they have none.
pub(crate) fn parse(source: &Source) -> Result<Trace, ConfigError> {
    parse_in(source, None)
}

/// The same, with a `unit` for a table's rates that overrides its heading.
pub(super) fn parse_in(source: &Source, unit: Option<Unit>) -> Result<Trace, ConfigError> {
    let lines = (1..).zip(source.text.lines().map(str::trim));
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    // A title can have any punctuation, so a delimiter must be in half of the first lines or more.
    let first: Vec<_> = lines.clone().take(SAMPLE_LINES).map(|(_, line)| line).collect();
    let is_common = |has: &dyn Fn(&str) -> bool| {
        2 * first.iter().filter(|line| has(line)).count() >= first.len().max(1)
    };
    let delimiter =
        DELIMITERS.into_iter().find(|&mark| is_common(&|line| line.contains(char::from(mark))));
    let trace = match delimiter {
        Some(delimiter) => table::parse(source, delimiter, unit)?,
        None if is_common(&spaces::has_columns) => {
            table::parse(&spaces::with_tabs(source), b'\t', unit)?
        }
        None if unit.is_some() => {
            return Err(source.error("this trace has no column of rates for `trace_unit`"));
        }
        None => mahimahi::parse(source, lines)?,
    };
    trace.ok_or_else(|| source.error("the trace has no capacity at any time"))
}
