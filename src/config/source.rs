//! The one place where text files are read, and errors that point into them.

use std::{
    fmt,
    fs::File,
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;
use toml::Spanned;

use super::secrets::without_key;

/// The largest file that is read.
const SIZE_LIMIT: u64 = 128 << 20;
/// The most of a line that an error quotes.
const QUOTE_LIMIT: usize = 120;
/// The longest name of a port, a loop, a class or the like.
const NAME_LIMIT: usize = 32;
/// The Jaro similarity, from 0 to 1, above which a known name is suggested for a wrong one.
const SUGGESTION_SIMILARITY: f64 = 0.75;

/// What is wrong with a config file, or with a file that it names. Shows file, line and cause.
#[derive(Debug)]
pub struct ConfigError {
    path: PathBuf,
    /// The number and the text of the line.
    line: Option<(usize, String)>,
    cause: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (path, cause) = (self.path.display(), &self.cause);
        match &self.line {
            Some((number, text)) => {
                write!(f, "{path}:{number}: {cause}\n    line {number}: {text}")
            }
            None => write!(f, "{path}: {cause}"),
        }
    }
}

impl std::error::Error for ConfigError {}

impl ConfigError {
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// `None` for an error about the file as a whole.
    pub(crate) fn line_number(&self) -> Option<usize> {
        self.line.as_ref().map(|&(number, _)| number)
    }

    pub(crate) fn cause(&self) -> &str {
        &self.cause
    }
}

/// Turns the bytes of the file at a path into its text.
type Decode = fn(&Path, &[u8]) -> Result<Source, ConfigError>;

/// The text of a file, and the path that errors in it are reported under.
pub(crate) struct Source {
    pub path: PathBuf,
    pub text: String,
    /// The names and texts of files that this one may name but that are not on disk, such as the
    /// pipelines that the simulator writes for a scenario.
    pub attached: Vec<(String, String)>,
}

impl Source {
    pub fn new(path: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: path.into(), text: text.into(), attached: Vec::new() }
    }

    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Self::read_with(path, Self::from_bytes)
    }

    fn read_with(path: &Path, decode: Decode) -> Result<Self, ConfigError> {
        let source = Self::new(path, "");
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(SIZE_LIMIT + 1).read_to_end(&mut bytes))
            .map_err(|error| source.error(format!("cannot be read: {error}")))?;
        if bytes.len() as u64 > SIZE_LIMIT {
            return Err(
                source.error(format!("is larger than the limit of {} MiB", SIZE_LIMIT >> 20))
            );
        }
        decode(path, &bytes)
    }

    /// The text of a file that holds `bytes`.
    pub fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let (text, is_valid) = decode(bytes);
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let source = Self::new(path, text);
        match source.text.find(['\0', char::REPLACEMENT_CHARACTER]) {
            Some(at) if !is_valid || source.text[at..].starts_with('\0') => {
                Err(source.error_at(at..at, "this is not UTF-8 text; save the file as UTF-8"))
            }
            _ => Ok(source),
        }
    }

    /// Reads a file that this one names at `name`, relative to this one's folder.
    pub fn read_named(&self, name: &Spanned<String>) -> Result<Self, ConfigError> {
        self.read_named_with(name, Self::from_bytes)
    }

    /// The same, for a file that may have other encodings.
    pub fn read_named_with(
        &self,
        name: &Spanned<String>,
        decode: Decode,
    ) -> Result<Self, ConfigError> {
        if let Some((name, text)) = self.attached.iter().find(|(own, _)| own == name.get_ref()) {
            return Ok(Self::new(name, text));
        } else if cfg!(fuzzing) {
            return Err(self.error_at(name.span(), "a made-up config may open no file"));
        }
        let path = self.path.parent().unwrap_or(Path::new("")).join(name.get_ref());
        Self::read_with(&path, decode).map_err(|error| match error.line {
            Some(_) => error,
            None => self.error_at(name.span(), format!("{} {}", path.display(), error.cause)),
        })
    }

    pub fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        toml::from_str(&self.text).map_err(|error| self.toml_error(&error))
    }

    pub fn toml_error(&self, error: &toml::de::Error) -> ConfigError {
        let cause = with_suggestion(error.message())
            .replace("expected i64", "expected a whole number")
            .replace("expected f64", "expected a number");
        match error.span() {
            Some(span) => self.error_at(span.clone(), self.look_alike(span).unwrap_or(cause)),
            None => self.error(cause),
        }
    }

    /// Explains an error that comes from a character that only looks like a space or a quotation
    /// mark, as in text pasted from a web page or a word processor.
    fn look_alike(&self, span: Range<usize>) -> Option<String> {
        let width = span.len().max(1);
        let mut unquoted = (self.text.get(span.start..)?.char_indices())
            .take_while(|&(at, c)| at < width && !"\"'#\n".contains(c));
        unquoted.find_map(|(_, c)| match c {
            '\u{a0}' | '\u{2000}'..='\u{200d}' | '\u{202f}' | '\u{3000}' | '\u{feff}' => Some(
                format!("this line has the invisible character U+{:04X}; remove it", u32::from(c)),
            ),
            '‘'..='„' => {
                Some(format!("`{c}` is a typographic quotation mark; write \" instead"))
            }
            _ => None,
        })
    }

    /// An error about the file as a whole.
    pub fn error(&self, cause: impl Into<String>) -> ConfigError {
        ConfigError { path: self.path.clone(), line: None, cause: cause.into() }
    }

    /// An error about the line on which `span` starts.
    pub fn error_at(&self, span: Range<usize>, cause: impl Into<String>) -> ConfigError {
        self.error_on_line(self.line_of(span), cause)
    }

    pub fn error_on_line(&self, number: usize, cause: impl Into<String>) -> ConfigError {
        let text = self.text.lines().nth(number - 1).unwrap_or_default().trim();
        let is_shown = |c: &char| !c.is_control() && !is_invisible(*c);
        let quote = without_key(text).chars().filter(is_shown).take(QUOTE_LIMIT).collect();
        ConfigError { line: Some((number, quote)), ..self.error(cause) }
    }

    pub fn line_of(&self, span: Range<usize>) -> usize {
        self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1
    }

    /// Refuses more than `limit` of something; `spans` are their places.
    pub fn check_count(
        &self,
        what: &str,
        limit: usize,
        mut spans: impl Iterator<Item = Range<usize>>,
    ) -> Result<(), ConfigError> {
        spans.nth(limit).map_or(Ok(()), |span| {
            Err(self.error_at(span, format!("at most {limit} {what} are allowed")))
        })
    }

    /// Refuses a name that would need quoting on a command line or in a report.
    pub fn check_name(&self, name: &Spanned<String>) -> Result<(), ConfigError> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let text = name.get_ref();
        if (1..=NAME_LIMIT).contains(&text.len())
            && text.chars().all(is_plain)
            && !text.starts_with('-')
        {
            return Ok(());
        }
        let cause = format!("a name has 1 to {NAME_LIMIT} letters, digits, `_`, `.` or inner `-`");
        Err(self.error_at(name.span(), cause))
    }

    /// The error for something at `again` that already stands at `first`.
    pub fn repeated(
        &self,
        what: impl fmt::Display,
        first: Range<usize>,
        again: Range<usize>,
    ) -> ConfigError {
        self.error_at(again, format!("{what} is already on line {}", self.line_of(first)))
    }
}

/// The text in `bytes`, by its byte-order mark or else as UTF-8, and whether all of it was valid.
fn decode(bytes: &[u8]) -> (String, bool) {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return (String::from_utf8_lossy(bytes).into(), str::from_utf8(bytes).is_ok()),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    (String::from_utf16_lossy(&units), String::from_utf16(&units).is_ok())
}

/// "; did you mean `x`?" for the one of `known` that `wrong` resembles, or else nothing.
pub(crate) fn did_you_mean<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wrong = wrong.to_lowercase();
    let scored = known.into_iter().map(|name| (strsim::jaro(&wrong, name), name));
    let best = scored
        .filter(|&(score, _)| score > SUGGESTION_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, name)| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// Adds a suggestion to serde's "unknown field `a`, expected one of `b`, `c`".
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next().filter(|_| message.starts_with("unknown ")) {
        Some(wrong) => format!("{message}{}", did_you_mean(wrong, quoted)),
        None => message.into(),
    }
}

/// Whether `c` has no width, or changes the direction of the text around it.
pub(super) fn is_invisible(c: char) -> bool {
    matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_word_processor_did_to_a_line_is_named() {
        for (text, cause) in [
            ("version =\u{a0}1", "invisible character U+00A0"),
            ("version\u{a0}= 1", "invisible character U+00A0"),
            ("\u{200b}version = 1", "invisible character U+200B"),
            ("[runtime]\npoll = “busy”", "typographic quotation mark"),
            ("[runtime]\npoll = 'bu\u{a0}sy'", "unknown variant"),
            ("version = '1'", "expected a whole number"),
        ] {
            let error = crate::Config::from_source(&Source::new("a.toml", text)).unwrap_err();
            assert!(error.cause.contains(cause), "{error}");
        }
    }
}
