//! A link's `modem` table.

use std::{
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use serde::Deserialize;
use toml::Spanned;

use super::keys::{Keys, Result};
use crate::{
    base::units::{Bounded, Bytes, Duration, Fraction, Instant, Rate},
    config::{Source, trace},
    dataplane::queue::Trace,
    tools::sim::modem::{Buffer, DelayStep, DelayTrace, Loss, Settings},
};

const DEFAULT_BUFFER: Duration = Duration::from_millis(500);
const DEFAULT_SLOT: Duration = Duration::from_millis(1);
const SLOTS: Range<Duration> = Duration::from_micros(10)..Duration::from_secs(1);
const DEFAULT_DELAY_STEP: Duration = Duration::from_millis(10);
const MAX_DELAY_MILLIS: f64 = 60_000.0;
const OUTAGE_LIMIT: usize = 64;
const BURST_LENGTHS: RangeInclusive<f64> = 1.0..=1e6;

/// Values that each hold from their time on.
type Steps<T> = Spanned<Vec<(Duration, T)>>;

/// From the least that IPv4 allows (RFC 791) to the most that a port can have.
type Mtu = Bounded<68, 9000>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    rate: Option<Rate>,
    trace: Option<Spanned<String>>,
    steps: Option<Steps<Rate>>,
    buffer: Option<Spanned<String>>,
    slot: Option<Spanned<Duration>>,
    delay_trace: Option<Spanned<String>>,
    delay_step: Option<Duration>,
    delays: Option<Steps<Duration>>,
    #[serde(default)]
    loss: Fraction,
    loss_burst: Option<Spanned<f64>>,
    mtu: Option<Mtu>,
    mtus: Option<Steps<Mtu>>,
    #[serde(default)]
    outages: Vec<Spanned<(Duration, Duration)>>,
}

/// Takes the `modem` out of one direction's `keys`. A `replacement` stands for its capacity.
pub(super) fn take(keys: &mut Keys, replacement: Option<&Source>) -> Result<Option<Arc<Settings>>> {
    if !keys.has("modem") {
        return Ok(None);
    }
    let keys = keys.take_table("modem")?;
    let (table, source): (Table, _) = (keys.clone().finish()?, keys.source);
    let forever = super::LONGEST + super::LONGEST;
    let capacity = match (replacement, table.rate, &table.trace, &table.steps) {
        (Some(file), ..) => Some(trace::parse(file)?),
        (_, Some(rate), None, None) => Trace::new([(forever, rate)], Duration::ZERO),
        (_, None, Some(name), None) => Some(trace::parse(&source.read_named(name)?)?),
        (_, None, None, Some(steps)) => {
            let list = check_steps(source, steps)?;
            let ends = list.iter().skip(1).map(|&(start, _)| start).chain([Duration::MAX]);
            let step = |(&(start, rate), end): (_, Duration)| ((end - start).min(forever), rate);
            Trace::new(list.iter().zip(ends).map(step), Duration::ZERO)
        }
        _ => return Err(keys.error("a modem needs one of `rate`, `trace` and `steps`")),
    };
    let capacity = capacity.ok_or_else(|| keys.error("this modem has no capacity at any time"))?;
    if let Some(slot) = table.slot.as_ref().filter(|slot| !SLOTS.contains(slot.get_ref())) {
        return Err(source.error_at(slot.span(), "a slot lasts from 10us to under 1s"));
    }
    Ok(Some(Arc::new(Settings {
        capacity: capacity.into(),
        buffer: table.buffer(source)?,
        slot: table.slot.as_ref().map_or(DEFAULT_SLOT, |slot| *slot.get_ref()),
        delay: table.delay(&keys)?,
        loss: table.loss(source)?,
        mtus: table.mtus(&keys)?,
        outages: table.outages(source)?,
    })))
}

fn check_steps<'a, T>(source: &Source, steps: &'a Steps<T>) -> Result<&'a [(Duration, T)]> {
    let list = steps.get_ref();
    let starts_at_zero = matches!(list.first(), Some((Duration::ZERO, _)));
    if starts_at_zero && list.is_sorted_by(|(earlier, _), (later, _)| earlier < later) {
        Ok(list)
    } else {
        Err(source.error_at(
            steps.span(),
            "the first step must be at \"0s\", and each later than the last",
        ))
    }
}

impl Table {
    fn buffer(&self, source: &Source) -> Result<Buffer> {
        let Some(text) = &self.buffer else { return Ok(Buffer::Time(DEFAULT_BUFFER)) };
        let size = text.get_ref().parse().map(|Bytes(bytes)| Buffer::Bytes(bytes.into()));
        size.or_else(|_| text.get_ref().parse().map(Buffer::Time)).map_err(|_| {
            let cause =
                "a buffer is a size such as \"2MB\", or a time at the mean rate such as \"500ms\"";
            source.error_at(text.span(), cause)
        })
    }

    fn delay(&self, keys: &Keys) -> Result<Option<DelayTrace>> {
        let step = self.delay_step.unwrap_or(DEFAULT_DELAY_STEP);
        match (&self.delay_trace, &self.delays) {
            (Some(name), None) if step > Duration::ZERO => {
                read_delays(&keys.source.read_named(name)?, step).map(Some)
            }
            (None, Some(steps)) if self.delay_step.is_none() => {
                let steps = check_steps(keys.source, steps)?.iter();
                let steps = steps.map(|&(start, delay)| DelayStep { start, delay }).collect();
                Ok(Some(DelayTrace { steps, period: Duration::MAX }))
            }
            (None, None) if self.delay_step.is_none() => Ok(None),
            _ => Err(keys
                .error("give a modem `delays`, or `delay_trace` with a `delay_step` above zero")),
        }
    }

    fn loss(&self, source: &Source) -> Result<Loss> {
        let Some(burst) = &self.loss_burst else { return Ok(Loss::independent(self.loss.0)) };
        let refuse = |cause| source.error_at(burst.span(), cause);
        if !BURST_LENGTHS.contains(burst.get_ref()) {
            return Err(refuse("`loss_burst` is a mean number of frames, from 1 to 1000000"));
        } else if self.loss.0 == 0.0 {
            return Err(refuse("`loss_burst` needs a `loss` above zero"));
        }
        Loss::in_bursts(self.loss.0, *burst.get_ref())
            .ok_or_else(|| refuse("bursts this short cannot add up to so much `loss`"))
    }

    fn mtus(&self, keys: &Keys) -> Result<Vec<(Instant, u32)>> {
        match (&self.mtu, &self.mtus) {
            (None, None) => Ok(Vec::new()),
            (Some(mtu), None) => Ok(vec![(Instant::START, mtu.0)]),
            (None, Some(steps)) => {
                let steps = check_steps(keys.source, steps)?.iter();
                Ok(steps.map(|(start, mtu)| (Instant::START + *start, mtu.0)).collect())
            }
            (Some(_), Some(_)) => Err(keys.error("give a modem `mtu` or `mtus`, not both")),
        }
    }

    fn outages(&self, source: &Source) -> Result<Vec<Range<Instant>>> {
        source.check_count("outages", OUTAGE_LIMIT, self.outages.iter().map(Spanned::span))?;
        let mut previous_end = Duration::ZERO;
        let check = |outage: &Spanned<(Duration, Duration)>| {
            let &(from, until) = outage.get_ref();
            if from < std::mem::replace(&mut previous_end, until) || until <= from {
                let cause = "an outage is its start and its end, and comes after the one before";
                return Err(source.error_at(outage.span(), cause));
            }
            Ok(Instant::START + from..Instant::START + until)
        };
        self.outages.iter().map(check).collect()
    }
}

/// Reads a file with one delay in milliseconds on each line, each of which holds for `step`.
fn read_delays(file: &Source, step: Duration) -> Result<DelayTrace> {
    let lines = (1..).zip(file.text.lines().map(str::trim));
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let read = |(index, (number, line)): (u64, (usize, &str))| match line.parse() {
        Ok(millis @ 0.0..=MAX_DELAY_MILLIS) => {
            Ok(DelayStep { start: step * index, delay: Duration::from_secs_f64(millis / 1e3) })
        }
        _ => Err(file.error_on_line(
            number,
            "a line holds one delay in milliseconds, from 0 to 60000, such as 12.5",
        )),
    };
    let steps: Vec<_> = (0..).zip(lines).map(read).collect::<Result<_>>()?;
    if steps.is_empty() {
        return Err(file.error("the trace has no delays"));
    }
    Ok(DelayTrace { period: step * steps.len() as u64, steps })
}
