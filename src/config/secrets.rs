//! Keeps a loop's key out of the line that an error quotes, also where that line is wrong.

/// Names under which a key may have been written. One slip of the fingers is allowed for.
const NAMES: [&str; 4] = ["key", "psk", "secret", "password"];
/// So many hexadecimal digits in a row are taken for a key, wherever they stand.
const HEX_DIGITS: usize = 32;

fn is_hex_key(word: &str) -> bool {
    word.len() >= HEX_DIGITS && word.chars().all(|c| c.is_ascii_hexdigit())
}

/// `text` without any key in hexadecimal, such as one that was given as the name of its file.
pub(super) fn without_hex(text: &str) -> String {
    let keys = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| is_hex_key(word));
    keys.fold(text.into(), |text: String, key| text.replace(key, "..."))
}

/// `line` without anything that may be a key.
pub(super) fn without_key(line: &str) -> String {
    let mut start = 0;
    for piece in line.split_inclusive(|c: char| !c.is_ascii_alphanumeric() && c != '_') {
        let word = piece.trim_end_matches(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let (before, after) = line.split_at(start + word.len());
        let is_name = |name: &&str| strsim::osa_distance(&word.to_lowercase(), name) <= 1;
        if NAMES.iter().any(is_name) && !after.trim().is_empty() {
            return without_hex(before) + " ...";
        }
        start += piece.len();
    }
    without_hex(line)
}

#[cfg(test)]
mod tests {
    use crate::{Config, config::Source};

    #[test]
    fn no_error_shows_a_key() {
        let (phrase, hex) = ("73100 horse battery staple", "73100123456789abcdef0123456789ab");
        let port = "port = [{ name = 'a', device = 'tap:a', addresses = ['198.18.1.1/24'] }]";
        let table =
            |line: &str| format!("{port}\n[[loop]]\nname = 'b'\npeer = '198.18.1.2'\n{line}");
        for text in [
            table(&format!("key = '{phrase}")),
            table(&format!("key = “{phrase}”")),
            table(&format!("key {phrase}")),
            table(&format!("key: '{phrase}'")),
            table(&format!("Kye = '{phrase}'")),
            table(&format!("psk = '{phrase}'")),
            table(&format!("key = ['{phrase}']")),
            table(&format!("key = '{phrase}'\nkey = '{phrase}'")),
            table(&format!("key =\n'{hex}'")),
            table(&format!("key = {hex}")),
            table(&format!("key_file = '{hex}'")),
            table(&format!("key_file = 'damaged'\n# {hex}")),
            table("key = 7310012345678901"),
            table("key = '73100'"),
            format!("{port}\nloop = [{{ key = '{phrase}', name = 'b', peer = '198.19.0.1' }}]"),
            hex.into(),
        ] {
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("damaged"), [phrase.as_bytes(), &[0xff]].concat())
                .unwrap();
            let source = Source::new(folder.path().join("a.toml"), &text);
            let error = Config::from_source(&source).unwrap_err().to_string();
            assert!(error.contains("a.toml:") && !error.contains("73100"), "{error}");
        }
    }

    #[test]
    fn other_lines_are_quoted_whole() {
        for line in ["key_file = 'hub.txt'", "rate = '10mbit' # é", "peer = '2001:db8::1'"] {
            assert_eq!(super::without_key(line), line);
        }
    }
}
