//! Numbers and timestamps, as people and spreadsheets write them.

/// The number in `cell`, with either decimal mark, and with or without marks between thousands.
/// The mark in a number such as `1,234` could be either. It is taken as a decimal mark if it is the
/// file's `decimal_mark`, and is refused if it is the other.
pub(crate) fn number(cell: &str, decimal_mark: Option<char>) -> Result<f64, String> {
    let mut text = cell.replace([' ', '\u{a0}', '\u{202f}', '\'', '’'], ",");
    let is_spaced = text != cell;
    let groups: Vec<_> = text.split(['.', ',']).collect();
    let marks: Vec<_> = text.chars().filter(|c| ['.', ','].contains(c)).collect();
    let could_lead = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    let are_thousands = |count: usize| {
        could_lead
            && groups[1..=count].iter().all(|group| group.len() == 3 && !group.contains(['e', 'E']))
            && marks[..count].iter().all(|&mark| mark == marks[0])
    };
    let thousands = match marks[..] {
        [] => 0,
        [mark] if !is_spaced && are_thousands(1) && decimal_mark.is_some_and(|own| own != mark) => {
            return Err(format!(
                "the `{mark}` in `{cell}` may mark thousands or decimals; save the file without marks between thousands"
            ));
        }
        [_] if !is_spaced => 0,
        [.., last] if are_thousands(marks.len()) && !(is_spaced && cell.contains(last)) => {
            marks.len()
        }
        [first, .., last] if (first != last || is_spaced) && are_thousands(marks.len() - 1) => {
            marks.len() - 1
        }
        _ => return Err(format!("`{cell}` is not a number")),
    };
    text = text.replacen(['.', ','], "", thousands).replace(',', ".");
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| format!("`{cell}` is not a number"))
}

/// The seconds since a fixed day, for year, month, day, hour, minute and second in that order,
/// as in `2020.02.14_13.21.26`.
pub(super) fn timestamp(cell: &str) -> Option<f64> {
    let fields: Option<Vec<u32>> =
        cell.split(['.', '_', '-', '/', ':', ' ', 'T']).map(|field| field.parse().ok()).collect();
    let [
        year @ 1970..=9999,
        month @ 1..=12,
        day @ 1..=31,
        hour @ ..24,
        minute @ ..60,
        second @ ..=60,
    ] = fields?[..]
    else {
        return None;
    };
    // In a year that starts in March, the leap day comes last.
    let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
    let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    Some(f64::from(days) * 86_400.0 + f64::from(hour * 3600 + minute * 60 + second))
}

/// The decimal mark that a cell of `text` leaves no doubt about, or else the one that is usual
/// with this `delimiter`.
pub(crate) fn decimal_mark(text: &str, delimiter: char) -> char {
    let [usual, other] = if delimiter == ';' { [',', '.'] } else { ['.', ','] };
    let proves = |cell: &str| {
        cell.split_once(other).is_some_and(|(_, decimals)| !decimals.contains(['.', ',']))
            && number(cell.trim(), Some(usual)).is_ok()
    };
    if text.split([delimiter, '\n']).any(proves) { other } else { usual }
}

/// Whether a row that starts with `cell` is a comment, and not an error such as `#N/A` or `#REF!`.
pub(crate) fn is_comment(cell: &str) -> bool {
    // Spreadsheets translate it. Their other errors end with a mark in most languages.
    const NOT_AVAILABLE: [&str; 7] = ["#N/A", "#NV", "#N/D", "#N/B", "#I/T", "#YOK", "#Н/Д"];
    let is_error =
        NOT_AVAILABLE.contains(&cell) || (cell.ends_with(['!', '?']) && !cell.contains(' '));
    cell.starts_with('#') && !is_error
}
