//! Capacity traces: CSV of seconds and bits per second, and Mahimahi's format.

use super::{ConfigError, Source};
use crate::{
    queue::Trace,
    units::{Duration, Rate},
};

/// Each line of a Mahimahi trace lets 1500 bytes leave in one millisecond.
const MILLISECOND: Duration = Duration::from_millis(1);
const OPPORTUNITY_BPS: u64 = 1500 * 8 * 1000;
/// Single opportunities say little about capacity, so it is reported as their mean over this.
const MAHIMAHI_SMOOTHING: Duration = Duration::from_millis(40);
const LONGEST_SECONDS: f64 = 7.0 * 24.0 * 3600.0;

pub(crate) fn parse(source: &Source) -> Result<Trace, ConfigError> {
    let lines = (1..).zip(source.text.lines().map(str::trim));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).peekable();
    let trace = match lines.peek() {
        Some((_, first)) if first.contains(',') => parse_csv(source, lines)?,
        _ => parse_mahimahi(source, lines)?,
    };
    trace.ok_or_else(|| source.error("the trace has no capacity at any time"))
}

/// Each rate holds until the next row. The last holds for as long as the one before it.
fn parse_csv<'a>(
    source: &Source,
    lines: impl Iterator<Item = (usize, &'a str)>,
) -> Result<Option<Trace>, ConfigError> {
    let mut rows: Vec<(Duration, Rate)> = Vec::new();
    for (index, (number, line)) in lines.enumerate() {
        if index == 0 && line.starts_with(char::is_alphabetic) {
            continue;
        }
        let fields: Option<Vec<f64>> =
            line.split(',').map(|field| field.trim().parse().ok()).collect();
        let Some(&[seconds @ 0.0..LONGEST_SECONDS, bits @ 0.0..1e12]) = fields.as_deref() else {
            return Err(source.error_on_line(
                number,
                "expected seconds and bits per second, such as `0.5,20000000`",
            ));
        };
        let time = Duration::from_secs_f64(seconds);
        if rows.last().is_some_and(|&(previous, _)| time <= previous) {
            return Err(
                source.error_on_line(number, "the time must be later than that of the row before")
            );
        }
        rows.push((time, Rate::from_bps(bits as u64)));
    }
    let mut length = Duration::from_secs(1);
    let steps = rows.iter().enumerate().map(|(index, &(time, rate))| {
        length = rows.get(index + 1).map_or(length, |&(next, _)| next - time);
        (length, rate)
    });
    Ok(Trace::new(steps, Duration::ZERO))
}

/// A line with the time t is an opportunity in the millisecond that ends at t.
fn parse_mahimahi<'a>(
    source: &Source,
    lines: impl Iterator<Item = (usize, &'a str)>,
) -> Result<Option<Trace>, ConfigError> {
    let mut times: Vec<u32> = Vec::new();
    for (number, line) in lines {
        let time: u32 = line.parse().map_err(|_| {
            source.error_on_line(
                number,
                "expected a time in whole milliseconds, or CSV of seconds and bits per second",
            )
        })?;
        if times.last().is_some_and(|&previous| time.max(1) < previous) {
            return Err(
                source.error_on_line(number, "the time is earlier than that of the line before")
            );
        }
        times.push(time.max(1));
    }
    let mut previous = 0;
    let steps = times.chunk_by(|a, b| a == b).flat_map(|same| {
        let silence = same[0] - std::mem::replace(&mut previous, same[0]) - 1;
        [
            (MILLISECOND * silence.into(), Rate::ZERO),
            (MILLISECOND, Rate::from_bps(OPPORTUNITY_BPS * same.len() as u64)),
        ]
    });
    Ok(Trace::new(steps, MAHIMAHI_SMOOTHING))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Instant;

    fn mbit_at(text: &str, micros: &[u64]) -> Vec<f64> {
        let trace = parse(&Source::new("trace", text)).unwrap();
        micros
            .iter()
            .map(|&at| trace.step_at(Instant::START + Duration::from_micros(at)).0.as_mbit())
            .collect()
    }

    #[test]
    fn csv_rates_hold_until_the_next_row_and_repeat() {
        let text = "second,bits_per_second\n0,5000000\n\n0.5,0\n0.7,2e7\n";
        assert_eq!(
            mbit_at(text, &[0, 499_999, 500_000, 899_999, 900_000]),
            [5.0, 5.0, 0.0, 20.0, 5.0]
        );
    }

    #[test]
    fn each_mahimahi_line_is_1500_bytes() {
        assert_eq!(
            mbit_at("1\n1\n4\n", &[0, 1000, 2999, 3000, 4000]),
            [24.0, 0.0, 0.0, 12.0, 24.0]
        );
    }

    #[test]
    fn a_bad_trace_is_refused_with_its_line() {
        for (text, expected) in [
            ("0,1\n1,fast\n", "trace:2: expected seconds"),
            ("0,1\n0,2\n", "trace:2: the time must be later"),
            ("5\n4\n", "trace:2: the time is earlier"),
            ("0,0\n", "no capacity"),
            ("", "no capacity"),
        ] {
            let error = parse(&Source::new("trace", text)).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
