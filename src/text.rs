//! Text as people give and read it: file encodings, escaped names, sizes and durations.
//! Nothing here loses information: distinct bytes never share an escaped form.

use std::char::DecodeUtf16Error;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use zeroize::Zeroizing;

/// In [`to_text`], this character and two hex digits stand for one byte of 0x80 or more.
const BYTE_MARK: &str = "\u{fffd}";
const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Decodes a text file as any editor saves it: UTF-8 or UTF-16, with or without a byte-order mark.
/// Every line ending becomes LF. The file may be a secret, so no copy of it outlives the result.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, String> {
    if let [0xff, 0xfe, rest @ ..] = bytes {
        return decode_utf16(rest, ByteOrder::Little);
    }
    if let [0xfe, 0xff, rest @ ..] = bytes {
        return decode_utf16(rest, ByteOrder::Big);
    }
    // UTF-8 text has no NUL, and UTF-16 has one in every ASCII character.
    if bytes.contains(&0) {
        return decode_utf16(bytes, likelier_order(bytes));
    }
    let Ok(text) = str::from_utf8(bytes) else {
        return Err(not_text());
    };
    normalise(text.chars().map(Ok), bytes.len())
}

fn not_text() -> String {
    "it is not UTF-8 or UTF-16 text".to_owned()
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

fn utf16_units(bytes: &[u8], order: ByteOrder) -> impl Iterator<Item = u16> {
    let (pairs, _) = bytes.as_chunks::<2>();
    pairs.iter().map(move |&pair| match order {
        ByteOrder::Little => u16::from_le_bytes(pair),
        ByteOrder::Big => u16::from_be_bytes(pair),
    })
}

/// Guesses the byte order of UTF-16 that has no mark.
fn likelier_order(bytes: &[u8]) -> ByteOrder {
    let plausibility = |order| {
        let line_ends = utf16_units(bytes, order).filter(|unit| matches!(unit, 0x0a | 0x0d));
        let printable = utf16_units(bytes, order).filter(|unit| (0x20..0x7f).contains(unit));
        // Line ends rank first, because a swapped U+4E00 looks like ASCII too.
        (line_ends.count(), printable.count())
    };
    if plausibility(ByteOrder::Little) >= plausibility(ByteOrder::Big) {
        ByteOrder::Little
    } else {
        ByteOrder::Big
    }
}

fn decode_utf16(bytes: &[u8], order: ByteOrder) -> Result<Zeroizing<String>, String> {
    if !bytes.len().is_multiple_of(2) {
        return Err(not_text());
    }
    // A unit takes at most three bytes in UTF-8.
    normalise(char::decode_utf16(utf16_units(bytes, order)), bytes.len() / 2 * 3)
}

/// `capacity` bounds the result, so that the string never moves and leaves a copy behind.
fn normalise(
    chars: impl Iterator<Item = Result<char, DecodeUtf16Error>>,
    capacity: usize,
) -> Result<Zeroizing<String>, String> {
    let mut text = Zeroizing::new(String::with_capacity(capacity));
    let mut previous = None;
    for next in chars {
        // The error quotes the input, which may be a secret.
        let Ok(next) = next else {
            return Err(not_text());
        };
        match next {
            '\0' => return Err(not_text()),
            '\u{feff}' if text.is_empty() => {}
            '\n' if previous == Some('\r') => {}
            '\r' => text.push('\n'),
            other => text.push(other),
        }
        previous = Some(next);
    }
    Ok(text)
}

/// Makes a name safe to print on one line of a terminal or a log.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if matches!(c, '\\' | '\n' | '\r' | '\t') {
                text.extend(c.escape_default());
            } else if c.is_ascii_control() {
                text.extend((c as u8).escape_ascii().map(char::from));
            } else if c.is_control() || alters_layout(c) {
                text.extend(c.escape_unicode());
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// [`escape`] for the bytes that [`to_text`] has made into text.
pub fn escape_text(lossless: &str) -> String {
    escape(&from_text(lossless))
}

/// The bidirectional controls, and the line and paragraph separators.
fn alters_layout(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// [`escape`] for a path or an argument.
pub fn show(path: impl AsRef<OsStr>) -> String {
    escape(path.as_ref().as_bytes())
}

/// Turns a name into a string for JSON or TOML. An invalid byte becomes U+FFFD and its two hex digits.
/// Valid UTF-8 is unchanged, unless it already spells such an escape. [`from_text`] is the inverse.
pub fn to_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        let mut parts = chunk.valid().split(BYTE_MARK);
        if let Some(before_any_mark) = parts.next() {
            text.push_str(before_any_mark);
        }
        for part in parts {
            if marked_byte(part).is_some() {
                // Left as it is, this mark would be read back as an escape.
                push_marked(&mut text, BYTE_MARK.as_bytes());
            } else {
                text.push_str(BYTE_MARK);
            }
            text.push_str(part);
        }
        push_marked(&mut text, chunk.invalid());
    }
    text
}

fn push_marked(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        text.push_str(&format!("{BYTE_MARK}{byte:02x}"));
    }
}

/// The bytes that [`to_text`] was given.
pub fn from_text(text: &str) -> Vec<u8> {
    let mut parts = text.split(BYTE_MARK);
    let before_any_mark = parts.next().unwrap_or_default();
    let mut bytes = before_any_mark.as_bytes().to_vec();
    for part in parts {
        if let Some((byte, rest)) = marked_byte(part) {
            bytes.push(byte);
            bytes.extend_from_slice(rest.as_bytes());
        } else {
            bytes.extend_from_slice(BYTE_MARK.as_bytes());
            bytes.extend_from_slice(part.as_bytes());
        }
    }
    bytes
}

/// Reads the digits that follow a [`BYTE_MARK`], and returns the byte and the text after them.
fn marked_byte(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.split_at_checked(2)?;
    let Ok(byte) = u8::from_str_radix(digits, 16) else {
        return None;
    };
    if byte.is_ascii() {
        return None;
    }
    Some((byte, rest))
}

/// A path or a name as `to_text` gives it.
pub fn from_os_str(name: &OsStr) -> String {
    to_text(name.as_bytes())
}

/// A number in decimal digits, if the text is one.
pub fn decimal(digits: &str) -> Option<u32> {
    let Ok(number) = digits.parse() else { return None };
    Some(number)
}

/// The path or name that `to_text` stands for.
pub fn to_os_string(text: &str) -> OsString {
    OsString::from_vec(from_text(text))
}

/// A number with its noun: `1 shard`, `2 more shards`. The plural is made by adding an s.
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let ending = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// The same with a verb that agrees: `1 shard is`, `2 shards are`.
pub fn count_and_verb<N: Display + PartialEq + From<u8>>(number: N, noun: &str, one: &str, many: &str) -> String {
    let verb = if number == N::from(1) { one } else { many };
    format!("{} {verb}", count(number, noun))
}

/// A byte count for people: `512 B`, `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64;
    let mut unit = 0;
    // Anything higher would be printed as 1024.0.
    while value >= 1023.95 {
        value /= 1024.0;
        unit += 1;
    }
    format!("{value:.1} {}", SIZE_UNITS[unit])
}

/// Parses `4096`, `64K`, `64KiB` or `1.5G`, in any case. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("'{}' is not a size: write it like 4096, 64K, 64KiB or 1.5G", show(text));
    let (number, unit) = split_unit(text);
    let unit_bytes = bytes_in(&unit).ok_or_else(invalid)?;
    let bytes = scale(number, unit_bytes).ok_or_else(invalid)?;
    let Ok(bytes) = u64::try_from(bytes) else {
        return Err(format!("the size '{}' is too large", show(text)));
    };
    Ok(bytes)
}

/// The size of a unit, which is given in lower case.
fn bytes_in(unit: &str) -> Option<u128> {
    match unit.as_bytes() {
        b"" | b"b" => Some(1),
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            let power = 1 + b"kmgtpe".iter().position(|known| known == prefix)?;
            Some(1 << (10 * power))
        }
        _ => None,
    }
}

/// Parses `500ms`, `30s`, `15m`, `1.5h`, `2d` or a bare number of seconds. Zero is refused.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match parse_wait(text)? {
        Duration::ZERO => Err("the duration must be more than zero".to_owned()),
        duration => Ok(duration),
    }
}

/// The same, and it may be zero.
pub fn parse_wait(text: &str) -> Result<Duration, String> {
    let invalid = || {
        format!(
            "'{}' is not a duration: write it like 500ms, 30s, 15m or 1h",
            show(text)
        )
    };
    let (number, unit) = split_unit(text);
    let unit_ms = match unit.as_str() {
        "ms" => 1,
        "" | "s" | "sec" | "second" | "seconds" => 1000,
        "m" | "min" | "minute" | "minutes" => 60_000,
        "h" | "hour" | "hours" => 3_600_000,
        "d" | "day" | "days" => 86_400_000,
        _ => return Err(invalid()),
    };
    let nanos = scale(number, unit_ms * 1_000_000).ok_or_else(invalid)?;
    // Counting in 64-bit nanoseconds keeps the result small enough to add to an `Instant`.
    let Ok(nanos) = u64::try_from(nanos) else {
        return Err(format!("the duration '{}' is too long", show(text)));
    };
    Ok(Duration::from_nanos(nanos))
}

/// Splits a quantity into its number and its unit in lower case.
fn split_unit(text: &str) -> (&str, String) {
    let text = text.trim();
    let unit_at = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(unit_at.unwrap_or(text.len()));
    (number, unit.trim_start().to_ascii_lowercase())
}

/// Multiplies a decimal number by a unit exactly, and rounds down. `None` if it is no number, or overflows.
fn scale(number: &str, unit: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let Ok(digits) = format!("{whole}{fraction}").parse::<u128>() else {
        return None;
    };
    let Ok(decimals) = u32::try_from(fraction.len()) else {
        return None;
    };
    Some(digits.checked_mul(unit)? / 10u128.checked_pow(decimals)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_decodes_alike() {
        for clean in [
            "id = \"caf\u{e9} \u{1f600}\"\n\nnext\n",
            "00ff",
            "\u{4e00}\u{4e00}\u{4e00}\n",
            "",
        ] {
            for (mark, line_end) in ["", "\u{feff}"]
                .into_iter()
                .flat_map(|m| [(m, "\n"), (m, "\r\n"), (m, "\r")])
            {
                let saved = format!("{mark}{}", clean.replace('\n', line_end));
                let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.into_bytes(), little, big] {
                    assert_eq!(*decode(&bytes).unwrap(), clean, "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn binary_is_not_text() {
        for bytes in [
            &b"caf\xe9"[..],
            b"a\0b",
            b"\0\0\0\0",
            b"\xff\xfe\x00\xd8",
            b"\xff\xfe\0\0a\0\0\0",
        ] {
            assert!(decode(bytes).is_err(), "{bytes:x?}");
        }
    }

    #[test]
    fn escape_hides_only_what_a_terminal_acts_on() {
        assert_eq!(show("caf\u{e9} \u{65e5} 'a' \"b\""), "caf\u{e9} \u{65e5} 'a' \"b\"");
        assert_eq!(escape(b"a\n\t\\\x1b[0m\x7f\xff"), r"a\n\t\\\x1b[0m\x7f\xff");
        assert_eq!(show("\u{9b}\u{202e}\u{2066}"), r"\u{9b}\u{202e}\u{2066}");
    }

    #[test]
    fn text_keeps_ordinary_names_and_round_trips_all() {
        for name in ["a\\xff\n\"b\"", "\u{fffd}", "\u{fffd}41", "100%ff"] {
            assert_eq!(to_text(name.as_bytes()), name);
        }
        assert_eq!(to_text(b"caf\xe9"), "caf\u{fffd}e9");
        let parts: [&[u8]; 9] = [
            b"\xef\xbf\xbd",
            b"\xef",
            b"\xbf",
            b"\xff",
            b"f",
            b"F",
            b"8",
            b"+",
            b"\0",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let name: Vec<u8> = (0..rng.usize(..8))
                .flat_map(|_| parts[rng.usize(..parts.len())])
                .copied()
                .collect();
            assert_eq!(from_text(&to_text(&name)), name);
        }
    }

    #[test]
    fn only_a_count_of_one_is_singular() {
        assert_eq!(count(0_usize, "shard"), "0 shards");
        assert_eq!(count(1_usize, "shard"), "1 shard");
        assert_eq!(count(2_u8, "shard"), "2 shards");
        assert_eq!(count(21_u32, "snapshot"), "21 snapshots");
        assert_eq!(count(1_u64, "more shard"), "1 more shard");
        assert_eq!(count(1000_u64, "more shard"), "1000 more shards");
    }

    #[test]
    fn a_verb_agrees_with_its_count() {
        assert_eq!(count_and_verb(0_usize, "shard", "is", "are"), "0 shards are");
        assert_eq!(count_and_verb(1_usize, "shard", "is", "are"), "1 shard is");
        assert_eq!(count_and_verb(2_usize, "shard", "is", "are"), "2 shards are");
        assert_eq!(count_and_verb(1_u64, "file", "has", "have"), "1 file has");
        assert_eq!(count_and_verb(11_u64, "file", "has", "have"), "11 files have");
    }

    #[test]
    fn sizes() {
        let shown = [0, 1023, 1024, (1 << 20) - 1, 3 << 29, u64::MAX].map(size);
        assert_eq!(shown, ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "1.5 GiB", "16.0 EiB"]);
        for text in ["65536", "65536b", "64K", "64k", "64KiB", "64kb", " 64 KIB ", ".0625M"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
        for text in [
            "",
            ".",
            "K",
            "-1",
            "1.2.3",
            "1X",
            "1KK",
            "1,5G",
            "16E",
            "1e3",
            &"9".repeat(60),
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, ms) in [
            ("500ms", 500),
            ("30", 30_000),
            ("30S", 30_000),
            ("15m", 900_000),
            ("1.5h", 5_400_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(ms)));
        }
        for text in ["", "0", "0.0ms", "-1s", "s", "1 fortnight", "99999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
