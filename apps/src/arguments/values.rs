//! Reads the values of flags as people type them.

use std::{ops::Range, time::Duration};

pub(super) fn between<const LEAST: usize, const MOST: usize>(text: &str) -> Result<usize, String> {
    let number = text.trim().replace(['_', ','], "").parse().ok();
    number
        .filter(|it| (LEAST..=MOST).contains(it))
        .ok_or(format!("write a whole number from {LEAST} to {MOST}"))
}

pub(super) fn span(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_hours(24);
    Some(duration(text)?).filter(|it| allowed.contains(it)).ok_or("write a duration from 1ms to 24h")
}

pub(super) fn plannable(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_hours(24 * 366 * 100);
    Some(duration(text)?).filter(|it| allowed.contains(it)).ok_or("write a duration from 1ms to 100years")
}

pub(super) fn number(text: &str) -> Result<u64, &'static str> {
    text.trim().parse().map_err(|_| "write a whole number, like 17")
}

pub(super) fn range(text: &str) -> Result<Range<u64>, &'static str> {
    let (from, to) = text.split_once("..").unwrap_or(("0", text));
    let range = number(from).and_then(|from| Ok(from..number(to)?));
    range.ok().filter(|range| !range.is_empty()).ok_or("write at least one seed, like 100 or 100..200")
}

pub(super) fn announce_interval(text: &str) -> Result<Duration, String> {
    let is_sensible = |span: &Duration| (2..=86_400).contains(&span.as_secs());
    Some(duration(text)?).filter(is_sensible).ok_or_else(|| "use 2s to 1d".to_owned())
}

/// A number of bytes, with a unit or without.
pub(super) fn size(text: &str) -> Result<u64, &'static str> {
    const ADVICE: &str = "write a size like 512MiB or 1.5GB";
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    // A lone letter is binary, as for Docker and the JVM.
    let base: f64 = if text.ends_with('b') && !unit.ends_with('i') { 1000.0 } else { 1024.0 };
    let power = ["", "k", "m", "g", "t"].iter().position(|it| [*it, &format!("{it}i")].contains(&unit));
    let bytes = number.trim().parse::<f64>().map_err(|_| ADVICE)? * base.powi(power.ok_or(ADVICE)? as i32);
    (0.0..u64::MAX as f64).contains(&bytes).then_some(bytes as u64).ok_or(ADVICE)
}

pub(super) fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text.trim()).map_err(|_| "write a duration like 10s or 500ms")
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["512MiB", " 512 mib\r\n", "512m", "512Mi", "0.5GiB", "536870912", "536870912 B"] {
            assert_eq!(size(text), Ok(512 << 20), "{text:?}");
        }
        assert_eq!([size("1.5GB"), size("0")], [Ok(1_500_000_000), Ok(0)]);
        for text in ["", "MiB", "-1MiB", "1,5GB", "5 megs", "inf", "NaN", "99999999TiB", "5é"] {
            assert!(size(text).is_err(), "{text:?}");
        }
    }
}
