//! The encodings in which spreadsheets and billing systems save text.

use std::path::Path;

use crate::config::source::{ConfigError, Source};

/// The characters of Windows-1252 from 0x80 to 0x9f. All its others are those of Latin-1.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// The text of a file in UTF-8, in UTF-16 with or without a byte-order mark, or else in
/// Windows-1252. A wrong guess at the last can only garble a name, since all else is ASCII.
pub(super) fn decode(path: &Path, bytes: &[u8]) -> Result<Source, ConfigError> {
    let with_mark = |mark: [u8; 2]| Source::from_bytes(path, &[&mark, bytes].concat());
    match bytes {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Source::from_bytes(path, bytes),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Err(Source::new(path, "").error("this is a spreadsheet's own format; save it as CSV"))
        }
        [1..=255, 0, ..] => with_mark([0xff, 0xfe]),
        [0, 1..=255, ..] => with_mark([0xfe, 0xff]),
        _ => {
            // Rows that were pasted together may each have an encoding of their own.
            let mut text = String::with_capacity(bytes.len());
            for chunk in bytes.utf8_chunks() {
                text.push_str(chunk.valid());
                text.extend(chunk.invalid().iter().map(|&byte| windows_1252(byte)));
            }
            // DOS ends a text file with this character.
            Source::from_bytes(path, text.trim_end_matches('\u{1a}').as_bytes())
        }
    }
}

fn windows_1252(byte: u8) -> char {
    WINDOWS_1252.chars().nth(byte.wrapping_sub(0x80).into()).unwrap_or(byte.into())
}
