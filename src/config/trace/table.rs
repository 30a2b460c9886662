//! CSV of times and rates: two plain columns, or the 5G dataset of Raca et al. as published.

use csv::StringRecord;

use super::{
    cells,
    unit::{self, Unit},
};
use crate::{
    base::units::{Duration, Rate},
    config::source::{ConfigError, Source},
    dataplane::queue::Trace,
};

const LONGEST_SECONDS: f64 = 7.0 * 24.0 * 3600.0;
const EXPECTED: &str = "expected seconds and bits per second, such as `0.5,20000000`";

/// The words in a heading that tell what a column holds.
const TIME_WORDS: [&str; 7] = ["time", "timestamp", "second", "seconds", "sec", "s", "ms"];
const RATE_WORDS: [&str; 7] =
    ["rate", "bitrate", "capacity", "throughput", "bandwidth", "bits", "bps"];

/// The words in a heading that give a column's unit, in seconds or in bits per second.
const TIME_UNITS: [(&[&str], f64); 3] = [
    (&["us", "µs", "microsecond", "microseconds"], 1e-6),
    (&["ms", "millisecond", "milliseconds"], 1e-3),
    (&["min", "minute", "minutes"], 60.0),
];
const RATE_UNITS: [(&[&str], f64); 5] = [
    (&["byte", "bytes"], 8.0),
    (&["kbit", "kbits", "kbps", "kilobits"], 1e3),
    (&["mbit", "mbits", "mbps", "megabits"], 1e6),
    (&["gbit", "gbits", "gbps", "gigabits"], 1e9),
    (&["bit", "bits", "bps"], 1.0),
];

#[derive(Clone, Copy)]
struct Column {
    index: usize,
    /// What turns the column's values into seconds, or into bits per second, if its heading says.
    factor: Option<f64>,
}

/// One row's values.
struct Sample {
    seconds: f64,
    bps: f64,
}

/// Where the time and the rate stand in a row.
struct Columns {
    time: Column,
    rate: Column,
    /// The most cells in a row. `None` marks the 5G dataset, whose other columns are ignored.
    width: Option<usize>,
}

impl Columns {
    const PLAIN: Self = Self {
        time: Column { index: 0, factor: None },
        rate: Column { index: 1, factor: None },
        width: Some(2),
    };

    /// The columns that `headings` describe, or `None` if that row is only a title. The headings
    /// must be in lower case.
    fn under(headings: &[String]) -> Result<Option<Self>, String> {
        let columns = || (0..headings.len()).filter(|&column| !headings[column].is_empty());
        let words = |column: usize| {
            headings[column].split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty())
        };
        let find =
            |any: &[&str]| columns().find(|&column| words(column).any(|word| any.contains(&word)));
        let named =
            |name: &str| columns().find(|&column| words(column).collect::<String>() == name);
        if let (Some(time), Some(rate)) = (named("timestamp"), named("dlbitrate")) {
            // The 5G dataset gives its rates in kbit/s.
            let (time, rate) =
                (Column { index: time, factor: None }, Column { index: rate, factor: Some(1e3) });
            return Ok(Some(Self { time, rate, width: None }));
        }
        let rate =
            find(&RATE_WORDS).or_else(|| RATE_UNITS.iter().find_map(|(names, _)| find(names)));
        let time = columns().find(|&column| {
            Some(column) != rate && words(column).any(|word| TIME_WORDS.contains(&word))
        });
        let (time, rate) = match (&columns().collect::<Vec<_>>()[..], time.zip(rate)) {
            (_, Some(both)) => both,
            (&[first, second], _) if rate == Some(first) => (second, first),
            (&[first, second], _) => (first, second),
            _ => return Ok(None),
        };
        if words(rate).any(|word| ["kb", "mb", "gb", "kib", "mib"].contains(&word)) {
            return Err(format!(
                "`{}` may be bits or bytes; name the unit kbit, mbit or gbit",
                headings[rate]
            ));
        }
        let unit = |column, units: &[(&[&str], f64)]| {
            let unit =
                units.iter().find(|(names, _)| words(column).any(|word| names.contains(&word)));
            Column { index: column, factor: unit.map(|&(_, factor)| factor) }
        };
        Ok(Some(Self {
            time: unit(time, &TIME_UNITS),
            rate: unit(rate, &RATE_UNITS),
            width: columns().next_back().map(|last| last + 1),
        }))
    }

    /// The values in `row`, or `None` for a row of the 5G dataset that has no rate.
    fn read(
        &self,
        row: &StringRecord,
        decimal_mark: char,
        unit: Option<Unit>,
    ) -> Result<Option<Sample>, String> {
        let is_too_wide =
            self.width.is_some_and(|width| row.iter().skip(width).any(|cell| !cell.is_empty()));
        let (Some(time), Some(rate), false) =
            (row.get(self.time.index), row.get(self.rate.index), is_too_wide)
        else {
            return Err(format!("{EXPECTED}, but this row has {} columns", row.len()));
        };
        let number = |cell| match cell {
            "" => Err(format!("{EXPECTED}, but a cell is empty")),
            _ => {
                cells::number(cell, Some(decimal_mark)).map_err(|why| format!("{EXPECTED}: {why}"))
            }
        };
        let seconds = match (self.width, cells::timestamp(time)) {
            (None, _) if ["-", ""].contains(&rate) => return Ok(None),
            (_, Some(seconds)) => seconds,
            (None, None) => {
                return Err(format!("`{time}` is not a time such as 2020.02.14_13.21.26"));
            }
            (_, None) => number(time)? * self.time.factor.unwrap_or(1.0),
        };
        let bps = number(rate)? * unit.map(|unit| unit.bps).or(self.rate.factor).unwrap_or(1.0);
        if seconds < 0.0 || !(0.0..1e12).contains(&bps) {
            return Err("times are from 0 up, and rates from 0 to below 1000 Gbit/s".into());
        }
        Ok(Some(Sample { seconds, bps }))
    }
}

/// The trace starts at the first row. Each rate holds until the next row, and the last for as
/// long as the one before it.
pub(super) fn parse(
    source: &Source,
    delimiter: u8,
    unit: Option<Unit>,
) -> Result<Option<Trace>, ConfigError> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(source.text.as_bytes());
    let decimal_mark = cells::decimal_mark(&source.text, delimiter.into());
    let mut headings: Vec<String> = Vec::new();
    let (mut columns, mut row) = (Columns::PLAIN, StringRecord::new());
    let mut samples: Vec<Sample> = Vec::new();
    while reader.read_record(&mut row).map_err(|error| source.error(error.to_string()))? {
        // Errors point at the row's last byte, since the position that the reader gives for a row
        // is before any blank lines that precede it.
        let end = (reader.position().byte() as usize).saturating_sub(1);
        let refuse = |cause: String| source.error_at(end..end, cause);
        if row.iter().all(str::is_empty) || cells::is_comment(&row[0]) {
            continue;
        }
        if samples.is_empty() && row.iter().all(|cell| cells::number(cell, None).is_err()) {
            // Units can have a row of their own, below the names.
            if !row.iter().map(str::is_empty).eq(headings.iter().map(String::is_empty)) {
                headings = vec![String::new(); row.len()];
            }
            for (heading, cell) in headings.iter_mut().zip(&row) {
                *heading = format!("{heading} {}", cell.to_lowercase()).trim().into();
            }
            columns = Columns::under(&headings).map_err(refuse)?.unwrap_or(columns);
            continue;
        }
        let Some(Sample { seconds, bps }) =
            columns.read(&row, decimal_mark, unit).map_err(refuse)?
        else {
            continue;
        };
        // The 5G dataset can have several rows for one second.
        let is_later = |&Sample { seconds: previous, .. }: &Sample| {
            seconds > previous || (seconds == previous && columns.width.is_none())
        };
        if !samples.last().is_none_or(is_later) {
            return Err(refuse("the time must be later than that of the row before".into()));
        } else if samples.first().is_some_and(|first| seconds - first.seconds > LONGEST_SECONDS) {
            return Err(refuse("a trace lasts at most 7 days".into()));
        }
        samples.push(Sample { seconds, bps });
    }

    if unit.is_none() && columns.rate.factor.is_none() {
        unit::check_unnamed(source, samples.iter().map(|sample| sample.bps).fold(0.0, f64::max))?;
    }

    let mut instants = samples.chunk_by(|a, b| a.seconds == b.seconds).peekable();
    let mut length = Duration::from_secs(1);
    let steps = std::iter::from_fn(|| {
        let same = instants.next()?;
        length = instants
            .peek()
            .map_or(length, |next| Duration::from_secs_f64(next[0].seconds - same[0].seconds));
        let mean = same.iter().map(|sample| sample.bps).sum::<f64>() / same.len() as f64;
        Some((length, Rate::from_bps(mean.round() as u64)))
    });
    Ok(Trace::new(steps, Duration::ZERO))
}
