//! The keys `framing`, `overhead` and `min_size` of a `[[port]]`.

use std::str::FromStr;

use toml::Spanned;

use super::source::{ConfigError, Source, did_you_mean};
use crate::{
    base::units::{Bounded, deserialize_from_str},
    dataplane::queue::{
        Encoding::{self, Atm, Plain, Ptm},
        Framing,
    },
    wire::ethernet::{HEADER_LEN, MIN_FRAME},
};

/// The lowest leaves a padded frame one byte.
const OVERHEADS: std::ops::RangeInclusive<i64> = 1 - MIN_FRAME as i64..=256;
/// PPPoE's header and PPP's protocol number, which lie inside the Ethernet frame.
const PPPOE_LEN: i32 = 8;

/// A link that carries whole Ethernet frames, with `added` bytes around each.
const fn bridged(added: i32, encoding: Encoding) -> Framing {
    Framing { encoding, ..Framing::ethernet(added) }
}

/// The same, where another box puts PPPoE into each frame.
const fn pppoe(added: i32, encoding: Encoding) -> Framing {
    Framing { overhead: added + PPPOE_LEN, ..bridged(added, encoding) }
}

/// A link that carries only the IP packets, with `added` bytes around each.
const fn routed(added: i32, encoding: Encoding) -> Framing {
    Framing { overhead: added - HEADER_LEN as i32, min_size: 1, encoding }
}

/// On ATM, the added bytes are AAL5's trailer of 8 and the headers of RFC 2684 and RFC 2364.
const LINK_TYPES: &[(&str, Framing)] = &[
    ("ethernet", bridged(24, Plain)),
    ("docsis", bridged(4, Plain)),
    ("raw-ip", routed(0, Plain)),
    ("ptm", bridged(0, Ptm)),
    ("bridged-ptm", bridged(8, Ptm)),
    ("pppoe-ptm", pppoe(8, Ptm)),
    ("atm", bridged(0, Atm)),
    ("bridged-vcmux", bridged(10, Atm)),
    ("bridged-llcsnap", bridged(18, Atm)),
    ("pppoe-vcmux", pppoe(10, Atm)),
    ("pppoe-llcsnap", pppoe(18, Atm)),
    ("pppoa-vcmux", routed(10, Atm)),
    ("pppoa-llc", routed(14, Atm)),
    ("ipoa-vcmux", routed(8, Atm)),
    ("ipoa-llcsnap", routed(16, Atm)),
    ("conservative", bridged(34, Atm)),
];

/// The framing that a name stands for.
#[derive(Clone, Copy)]
pub(super) struct LinkType(Framing);

impl FromStr for LinkType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = LINK_TYPES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|&(_, framing)| Self(framing)).ok_or_else(|| {
            let names: Vec<_> = LINK_TYPES.iter().map(|&(name, _)| name).collect();
            let hint = did_you_mean(text, names.iter().copied());
            format!("`{text}` is not a type of link ({}){hint}", names.join(", "))
        })
    }
}

deserialize_from_str!(LinkType);

pub(super) type MinSize = Bounded<1, 256>;

/// The framing of the `link` type with `overhead` bytes more, and perhaps another `min_size`.
pub(super) fn check(
    source: &Source,
    link: Option<LinkType>,
    overhead: Option<&Spanned<i64>>,
    min_size: Option<MinSize>,
) -> Result<Framing, ConfigError> {
    if let Some(overhead) = overhead.filter(|overhead| !OVERHEADS.contains(overhead.get_ref())) {
        let (least, most) = OVERHEADS.into_inner();
        let cause = format!("{overhead} is out of range; it must be from {least} to {most}");
        return Err(source.error_at(overhead.span(), cause));
    }
    let base = link.map_or(Framing::ethernet(0), |link| link.0);
    let added = overhead.map_or(0, |overhead| *overhead.get_ref() as i32);
    Ok(Framing {
        overhead: base.overhead + added,
        min_size: min_size.map_or((base.min_size + added).max(1), |size| size.0 as i32),
        ..base
    })
}
