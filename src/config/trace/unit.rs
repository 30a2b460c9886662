//! The unit of a table's rates, and the check of a table that names none.

use std::str::FromStr;

use crate::{
    base::units::Rate,
    config::source::{ConfigError, Source},
};

/// Below this peak a trace is taken to be in Mbit/s, since no link needs seconds for each frame.
const REFUSED_BELOW_BPS: f64 = 5e3;
/// Below this peak it may be in kbit/s, or else of a very slow link.
const DOUBTFUL_BELOW_BPS: f64 = 1e6;

/// What the number 1 stands for in the column of rates.
#[derive(Clone, Copy)]
pub(in crate::config) struct Unit {
    pub(super) bps: f64,
}

impl FromStr for Unit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let rate =
            text.starts_with(char::is_alphabetic).then(|| format!("1{text}").parse::<Rate>());
        let rate = rate.and_then(Result::ok);
        rate.map(|rate| Self { bps: rate.as_bps() as f64 })
            .ok_or(format!("`{text}` is not a unit such as bit, kbit or mbit"))
    }
}

/// Checks the highest rate of a table that was read as bit/s because it names no unit.
pub(super) fn check_unnamed(source: &Source, peak_bps: f64) -> Result<(), ConfigError> {
    let doubt = source.error(format!(
        "the trace names no unit, and its highest rate would be {peak_bps} bit/s; name the unit in \
         a heading with columns such as `seconds` and `mbit`, or in a port's `trace_unit`"
    ));
    match peak_bps {
        0.0 | DOUBTFUL_BELOW_BPS.. => {}
        ..REFUSED_BELOW_BPS => return Err(doubt),
        _ => log::warn!("{doubt}"),
    }
    Ok(())
}
