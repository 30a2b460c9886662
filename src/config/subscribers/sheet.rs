//! Cuts ShapedDevices.csv into rows, and makes sure that each cell stands under its heading.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use csv::StringRecord;

use super::{key_of, plain_text};
use crate::config::{
    source::{ConfigError, Source},
    trace::cells,
};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// The heading is looked for in this many lines, not counting comments and empty ones.
const TITLE_LIMIT: usize = 100;

/// Rows stand out if they are at most one in this many.
const ODD_ROW_DIVISOR: usize = 4;

/// The columns that are read. Any others are left alone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Column {
    CircuitId,
    CircuitName,
    Parent,
    ParentId,
    Mac,
    Ipv4,
    Ipv6,
    DownloadMin,
    UploadMin,
    DownloadMax,
    UploadMax,
}

const HEADINGS: [(Column, &str); 11] = [
    (Column::CircuitId, "Circuit ID"),
    (Column::CircuitName, "Circuit Name"),
    (Column::Parent, "Parent Node"),
    (Column::ParentId, "Parent Node ID"),
    (Column::Mac, "MAC"),
    (Column::Ipv4, "IPv4"),
    (Column::Ipv6, "IPv6"),
    (Column::DownloadMin, "Download Min Mbps"),
    (Column::UploadMin, "Upload Min Mbps"),
    (Column::DownloadMax, "Download Max Mbps"),
    (Column::UploadMax, "Upload Max Mbps"),
];
const RATES: [Column; 4] =
    [Column::DownloadMin, Column::UploadMin, Column::DownloadMax, Column::UploadMax];

impl Column {
    pub fn heading(self) -> &'static str {
        HEADINGS[self as usize].1
    }

    /// The column that `cell` is the heading of. A rate's unit may be left out.
    fn of_heading(cell: &str) -> Option<Self> {
        let key = key_of(cell);
        let is_it = |own: String| own == key || own.strip_suffix("mbps") == Some(&key);
        HEADINGS.iter().find(|(_, heading)| is_it(key_of(heading))).map(|&(column, _)| column)
    }
}

/// The rows below the heading, without comments and empty ones.
pub(super) struct Sheet {
    heading: Heading,
    records: Vec<(usize, StringRecord)>,
    decimal_mark: char,
}

struct Heading {
    line: usize,
    separator: char,
    cells: StringRecord,
    positions: HashMap<Column, usize>,
}

/// One device.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub line: usize,
    sheet: &'a Sheet,
    record: &'a StringRecord,
}

impl Row<'_> {
    /// The text in `column`; empty if the row or the file has no such cell.
    pub fn cell(&self, column: Column) -> String {
        let position = self.sheet.heading.positions.get(&column);
        plain_text(position.and_then(|&at| self.record.get(at)).unwrap_or_default())
    }

    pub fn number(&self, text: &str) -> Result<f64, String> {
        cells::number(text, Some(self.sheet.decimal_mark))
    }

    fn has_number_at(&self, position: usize) -> bool {
        self.record.get(position).is_some_and(|cell| cells::number(cell.trim(), None).is_ok())
    }
}

impl Heading {
    /// The first line that names two of the columns. A comment may list the columns
    /// too, so it counts only if no other line does.
    fn find(source: &Source) -> Result<Self, ConfigError> {
        let lines = |comments: bool| {
            let lines = (1..).zip(source.text.lines()).filter(|(_, text)| !key_of(text).is_empty());
            lines.filter(move |(_, text)| is_comment(text) == comments).take(TITLE_LIMIT)
        };
        let heading = lines(false).chain(lines(true)).find_map(|(line, text)| {
            let split = SEPARATORS.iter().filter_map(|&it| Self::of_line(line, text, it));
            split.max_by_key(|heading| heading.positions.len())
        });
        let heading = heading.ok_or_else(|| {
            source.error("has no heading with `Circuit ID`, `IPv4`, `Download Max Mbps` and so on")
        })?;
        heading.check().map_err(|cause| source.error_on_line(heading.line, cause))?;
        Ok(heading)
    }

    fn of_line(line: usize, text: &str, separator: char) -> Option<Self> {
        let cells = split(text, &mut std::iter::empty(), separator, 0).ok()?;
        let columns =
            cells.iter().enumerate().filter_map(|(at, cell)| Some((Column::of_heading(cell)?, at)));
        let positions: HashMap<_, _> = columns.collect();
        (positions.len() >= 2).then_some(Self { line, separator, cells, positions })
    }

    fn check(&self) -> Result<(), String> {
        for (at, cell) in self.cells.iter().enumerate() {
            let key = key_of(cell);
            let is_rate = |rate: &Column| {
                key_of(rate.heading()).strip_suffix("mbps").is_some_and(|it| key.starts_with(it))
            };
            match Column::of_heading(cell) {
                Some(column) if self.positions[&column] != at => {
                    return Err(format!("the column `{}` is here twice", column.heading()));
                }
                None if RATES.iter().any(is_rate) && key.ends_with("bps") => {
                    return Err(format!("`{}` is not in Mbps", plain_text(cell)));
                }
                _ => {}
            }
        }
        let has = |column| self.positions.contains_key(&column);
        let missing = [Column::DownloadMax, Column::UploadMax].into_iter().find(|&it| !has(it));
        match missing.or((!has(Column::Ipv4) && !has(Column::Ipv6)).then_some(Column::Ipv4)) {
            Some(column) => Err(format!("the column `{}` is missing", column.heading())),
            None => Ok(()),
        }
    }

    /// Whether the line `text` has an address where a device has it.
    fn fits_device(&self, text: &str) -> bool {
        let cells = split(text, &mut std::iter::empty(), self.separator, 0).unwrap_or_default();
        let of_column = |column| cells.get(*self.positions.get(&column)?);
        let addresses = [Column::Ipv4, Column::Ipv6].into_iter().filter_map(of_column);
        let mut words = addresses.flat_map(|cell| cell.split([',', ';', ' ', '/', '\'']));
        !is_comment(text) && words.any(|word| word.parse::<IpAddr>().is_ok())
    }

    /// The position of the last column that is read.
    fn last(&self) -> usize {
        self.positions.values().copied().max().unwrap_or(0)
    }

    fn ends_with_maximum(&self) -> bool {
        [Column::DownloadMax, Column::UploadMax].iter().any(|it| self.positions[it] == self.last())
    }

    /// The number of columns up to the last that has a name.
    fn width(&self) -> usize {
        filled_len(&self.cells)
    }
}

/// The number of cells up to the last that is not empty.
fn filled_len(record: &StringRecord) -> usize {
    record.len() - record.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
}

/// Whether `text` starts with a `#` that is not a spreadsheet's error, such as `#N/A`.
fn is_comment(text: &str) -> bool {
    let text = text.trim_start().trim_start_matches('"');
    cells::is_comment(
        text.split(|c| SEPARATORS.contains(&c) || c == '"').next().unwrap_or_default(),
    )
}

impl Sheet {
    pub fn parse(source: &Source) -> Result<Self, ConfigError> {
        let heading = Heading::find(source)?;
        let mut lines = (1..).zip(source.text.lines());
        // Sorting a whole sheet moves its heading in among the rows.
        let mut title = lines.by_ref().take(heading.line);
        if let Some((line, _)) = title.find(|(_, text)| heading.fits_device(text)) {
            let cause = format!("this device stands above the heading on line {}", heading.line);
            return Err(source.error_on_line(line, cause));
        }
        let (mut records, keys) =
            (Vec::new(), heading.cells.iter().map(key_of).collect::<Vec<_>>());
        while let Some((line, first)) = lines.next() {
            if is_comment(first) {
                continue;
            }
            let mut following = lines.by_ref().map(|(_, text)| text);
            let record = split(first, &mut following, heading.separator, heading.width())
                .map_err(|cause| source.error_on_line(line, cause))?;
            // Files that were joined have their headings again.
            let is_heading = || record.iter().map(key_of).eq(keys.iter().map(String::as_str));
            if filled_len(&record) > 0 && !is_heading() {
                records.push((line, record));
            }
        }
        let positions: Vec<_> = RATES.iter().filter_map(|it| heading.positions.get(it)).collect();
        let rates =
            records.iter().flat_map(|(_, it)| positions.iter().filter_map(|&&at| it.get(at)));
        let rates = rates.collect::<Vec<_>>().join("\n");
        let usual = if heading.separator == ';' { ';' } else { '\t' };
        let sheet = Self { decimal_mark: cells::decimal_mark(&rates, usual), heading, records };
        sheet.check_alignment(source)?;
        Ok(sheet)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.records.iter().map(|(line, record)| Row { line: *line, sheet: self, record })
    }

    /// Refuses each row whose cells may have slipped against the heading.
    ///
    /// A row of an unusual length may still be sound: a comment may have a comma without quotes,
    /// and empty cells at the end may be left out. But then the last rate is still in its place,
    /// with no number after it.
    fn check_alignment(&self, source: &Source) -> Result<(), ConfigError> {
        let positions = &self.heading.positions;
        let (last, ends_with_maximum) = (self.heading.last(), self.heading.ends_with_maximum());
        let has_numbers_after = self.rows().any(|row| row.has_number_at(last + 1));
        let (width, usual_len) = (self.heading.width(), self.usual_len());
        let odd_lines: HashSet<_> = self.odd_lines().collect();
        for row in self.rows() {
            let (len, filled) = (row.record.len(), filled_len(row.record));
            let is_longer = len > usual_len || filled > width;
            let lacks_rate = || {
                RATES.iter().any(|&it| positions.contains_key(&it) && row.cell(it).is_empty())
                    && RATES.iter().any(|&it| !row.cell(it).is_empty())
            };
            let cause = if is_longer && (!ends_with_maximum || row.has_number_at(last + 1)) {
                "has more cells than the others or the heading; put quotes around a cell that holds the separator"
            } else if len < usual_len && (!ends_with_maximum || has_numbers_after) {
                "has fewer cells than the others, and it cannot be told which is missing"
            } else if row.has_number_at(last + 1) && ends_with_maximum && lacks_rate() {
                "has an empty rate and a number after its rates, so its cells seem to have slipped"
            } else if usual_len > width && odd_lines.contains(&row.line) {
                "has a number after its rates unlike the others, and has widened the sheet by a column"
            } else {
                continue;
            };
            return Err(source.error_on_line(row.line, format!("this row {cause}")));
        }
        Ok(())
    }

    /// The few rows that have a number after their rates where the others have none, or the
    /// reverse. Nothing else shows if the rates of a row have slipped among themselves.
    pub fn odd_lines(&self) -> impl Iterator<Item = usize> {
        let after = self.heading.last() + 1;
        let with_number = self.rows().filter(|row| row.has_number_at(after)).count();
        let without = self.records.len() - with_number;
        let has_few = ODD_ROW_DIVISOR * with_number.min(without) <= self.records.len();
        let rows = self.rows().filter(move |_| has_few && self.heading.ends_with_maximum());
        rows.filter(move |row| row.has_number_at(after) == (with_number < without))
            .map(|it| it.line)
    }

    /// The number of cells that most rows have. The heading counts as a row, and wins a tie.
    fn usual_len(&self) -> usize {
        let own = self.heading.cells.len();
        let mut counts = HashMap::from([(own, 1_usize)]);
        self.records.iter().for_each(|(_, record)| *counts.entry(record.len()).or_default() += 1);
        let usual = counts.into_iter().max_by_key(|&(len, count)| (count, len == own, len));
        // If most rows are longer than the heading, it lacks a column, and nothing tells which.
        usual.map_or(own, |(len, _)| len.min(own))
    }
}

/// The cells of the row that starts with the line `first`. A quoted cell may go on in the
/// `following` lines, unless one of those looks like a row with that many `columns`.
///
/// This is RFC 4180, except that spaces may stand around a quoted cell, as people type them. The
/// `csv` crate would keep such quotes as text, and takes all the rest of a file into a cell whose
/// quote is never closed.
fn split<'a>(
    first: &'a str,
    following: &mut impl Iterator<Item = &'a str>,
    separator: char,
    columns: usize,
) -> Result<StringRecord, &'static str> {
    const UNCLOSED: &str = "a quotation mark in this row is not closed";
    let (mut record, mut rest) = (StringRecord::new(), first);
    loop {
        if let Some(quoted) = rest.trim_start_matches([' ', '\u{a0}']).strip_prefix('"') {
            let mut cell = String::new();
            rest = quoted;
            loop {
                let Some((text, after)) = rest.split_once('"') else {
                    let cells_in = |text: &str| text.matches(separator).count() + 1;
                    let was_whole_row = record.len() + cells_in(rest) >= columns;
                    cell.extend([rest, "\n"]);
                    rest = following.next().ok_or(UNCLOSED)?;
                    let inside = rest.split('"').next().unwrap_or_default();
                    let is_row = cells_in(inside) + 1 >= columns
                        || was_whole_row && cells_in(rest) >= columns;
                    if is_row { return Err(UNCLOSED) } else { continue }
                };
                cell.push_str(text);
                rest = after.strip_prefix('"').unwrap_or(after);
                if rest.len() == after.len() {
                    break;
                }
                cell.push('"');
            }
            let trailing = rest.split(separator).next().unwrap_or_default();
            if cell.contains('\n') && !trailing.trim().is_empty() {
                return Err(UNCLOSED);
            }
            record.push_field(&(cell + trailing));
        } else {
            record.push_field(rest.split(separator).next().unwrap_or_default());
        }
        let Some((_, next)) = rest.split_once(separator) else { return Ok(record) };
        rest = next;
    }
}
