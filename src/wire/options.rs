//! IPv4 options (RFC 791, section 3.1), and what a router does about them (RFC 1812,
//! section 5.3.13).

use std::{net::Ipv4Addr, ops::Range};

use super::{View, icmp::Problem, ipv4};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const RECORD_ROUTE: u8 = 7;
const TIMESTAMP: u8 = 68;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;
const ROUTER_ALERT: u8 = 148;
/// Set in the type of an option that every fragment must carry.
const COPIED: u8 = 0x80;

/// The forms of a timestamp option.
const TIMES: u8 = 0;
const ADDRESSES_AND_TIMES: u8 = 1;
const PRESPECIFIED: u8 = 3;
/// Marks a time that does not count from midnight UT.
const NONSTANDARD: u32 = 1 << 31;

/// The place of the first option from `at` on, or that of one whose length is wrong.
fn next(options: &[u8], at: usize) -> Option<Result<Range<usize>, usize>> {
    let at = at + options.get(at..)?.iter().position(|&kind| kind != NO_OPERATION)?;
    match options[at..] {
        [END, ..] => None,
        [_, len @ 2..=u8::MAX, ..] if at + usize::from(len) <= options.len() => {
            Some(Ok(at..at + usize::from(len)))
        }
        _ => Some(Err(at)),
    }
}

/// Has `edit` see each option, and returns where they end.
fn for_each(options: &mut [u8], mut edit: impl FnMut(&mut [u8])) -> usize {
    let mut at = 0;
    while let Some(Ok(place)) = next(options, at) {
        at = place.end;
        edit(&mut options[place]);
    }
    at
}

/// The index of the byte that is wrong in `option`, if one is.
fn flaw(option: &[u8]) -> Option<usize> {
    // A list's pointer counts from 1, and is past the end once the list is full.
    let list = |first: u8, entry_len: usize| {
        let is_cut =
            |pointer: usize| pointer <= option.len() && pointer + entry_len - 1 > option.len();
        (option[2] < first || is_cut(option[2].into())).then_some(2)
    };
    match *option {
        [RECORD_ROUTE | LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, _]
        | [TIMESTAMP | ROUTER_ALERT, ..4, ..] => Some(1),
        [RECORD_ROUTE, ..] => list(4, 4),
        [LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, ..] => list(4, 0),
        [TIMESTAMP, len, pointer, flags, ..] => {
            let (overflows, form) = (flags >> 4, flags & 0xf);
            let cannot_count = pointer > len && overflows == 15 && form != PRESPECIFIED;
            let has_addresses = matches!(form, ADDRESSES_AND_TIMES | PRESPECIFIED);
            list(5, if has_addresses { 8 } else { 4 }).or(cannot_count.then_some(3))
        }
        _ => None,
    }
}

/// Whether a packet with these `options` may go on, and if not, what its sender is told.
/// A source route is refused in silence (RFC 7126, sections 4.3 and 4.4).
pub(crate) fn check(options: &[u8]) -> Result<(), Option<Problem>> {
    let wrong = |at| Some(Problem::BadField { pointer: (ipv4::Header::LEN + at) as u16 });
    let (mut at, mut has_route, mut has_record, mut has_times) = (0, false, false, false);
    while let Some(place) = next(options, at) {
        let Range { start, end } = place.map_err(wrong)?;
        let is_repeated = match options[start] {
            LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE => std::mem::replace(&mut has_route, true),
            RECORD_ROUTE => std::mem::replace(&mut has_record, true),
            TIMESTAMP => std::mem::replace(&mut has_times, true),
            _ => false,
        };
        if let Some(index) = is_repeated.then_some(0).or_else(|| flaw(&options[start..end])) {
            return Err(wrong(start + index));
        }
        at = end;
    }
    if has_route { Err(None) } else { Ok(()) }
}

/// What a router enters into the options of a packet that it forwards.
pub(crate) struct Visit<F> {
    /// Its address on the link by which the packet leaves.
    pub address: Ipv4Addr,
    pub millis: u32,
    pub owns: F,
}

impl<F: Fn(Ipv4Addr) -> bool> Visit<F> {
    /// Fills in the route and the timestamps in `options`, and clears what follows their end.
    pub fn record(&self, options: &mut [u8]) {
        let end = for_each(options, |option| _ = self.enter(option));
        options[end..].iter_mut().skip_while(|kind| **kind != END).for_each(|byte| *byte = END);
    }

    fn enter(&self, option: &mut [u8]) -> Option<()> {
        let (address, time) = (self.address.octets(), (self.millis | NONSTANDARD).to_be_bytes());
        let free = usize::from(*option.get(2)?).checked_sub(1)?;
        let entry: &[[u8; 4]] = match (option[0], *option.get(3)? & 0xf) {
            (RECORD_ROUTE, _) => &[address],
            (TIMESTAMP, PRESPECIFIED) => {
                let named = option.get(free..)?.first_chunk::<4>();
                &[*named.filter(|&&named| (self.owns)(named.into()))?, time]
            }
            (TIMESTAMP, _) if free >= option.len() => {
                option[3] = option[3].wrapping_add(0x10);
                &[]
            }
            (TIMESTAMP, TIMES) => &[time],
            (TIMESTAMP, ADDRESSES_AND_TIMES) => &[address, time],
            _ => &[],
        };
        let entry = entry.as_flattened();
        option.get_mut(free..free + entry.len())?.copy_from_slice(entry);
        option[2] += entry.len() as u8;
        Some(())
    }
}

/// Overwrites the options that only a first fragment carries, keeping the header's length.
pub(super) fn blank_uncopied(options: &mut [u8]) {
    for_each(options, |option| {
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Linux writes the time of day here, so the differential test cannot compare these.
    #[test]
    fn a_timestamp_is_entered_in_each_form_and_marked_as_not_the_time_of_day() {
        const OWN: [u8; 4] = [198, 18, 0, 1];
        let visit = Visit {
            address: [198, 18, 1, 1].into(),
            millis: 7,
            owns: |own| own == Ipv4Addr::from(OWN),
        };
        for (form, before, pointer, after) in [
            (TIMES, [0; 4], 9, [0x80, 0, 0, 7, 0, 0, 0, 0]),
            (ADDRESSES_AND_TIMES, [0; 4], 13, [198, 18, 1, 1, 0x80, 0, 0, 7]),
            (PRESPECIFIED, OWN, 13, [198, 18, 0, 1, 0x80, 0, 0, 7]),
        ] {
            let mut option = [[TIMESTAMP, 12, 5, form], before, [0; 4]].concat();
            assert_eq!(check(&option), Ok(()));
            visit.record(&mut option);
            assert_eq!((option[2], &option[4..]), (pointer, &after[..]));
        }
    }
}
