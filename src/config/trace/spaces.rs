//! Tables whose columns are set apart by spaces, as most published traces are.

use super::cells;
use crate::config::source::Source;

/// Whether `line` starts with two numbers.
pub(super) fn has_columns(line: &str) -> bool {
    line.split_whitespace().take(2).filter(|cell| cells::number(cell, None).is_ok()).count() == 2
}

/// The same lines with a tab between their cells. A unit in brackets stays with its heading.
pub(super) fn with_tabs(source: &Source) -> Source {
    let convert = |line: &str| {
        let cells = line.split_whitespace().collect::<Vec<_>>().join("\t");
        cells.replace("\t(", " (").replace("\t[", " [") + "\n"
    };
    Source::new(&source.path, source.text.lines().map(convert).collect::<String>())
}
