//! Points in time.

use std::time::SystemTime;

use chrono::{DateTime, Datelike, NaiveDate};

use super::parse_duration;

/// What RFC 3339 leaves out: an offset with no colon or no minutes, and a time with no seconds.
const OTHER_FORMATS: [&str; 2] = ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M%#z"];

/// Reads a time that has a zone: as in RFC 3339, or ending in `+0000`, `+00` or ` UTC`.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    let compact = compact(text);
    // The formats would take `31-01-30` for a day in the year 31.
    let has_whole_year = text.find('-') == Some(4);
    let in_format = |format| DateTime::parse_from_str(&compact, format).ok();
    DateTime::parse_from_rfc3339(text)
        .ok()
        .or_else(|| OTHER_FORMATS.into_iter().find_map(in_format).filter(|_| has_whole_year))
        .map(Into::into)
        .ok_or_else(|| format!("{text:?} is not a time with a zone, such as 2030-01-31T12:00:00Z"))
}

/// `text` with a `T` before the time of day, no space before the zone, and `Z` for a name of UTC.
fn compact(text: &str) -> String {
    let mut text = text.to_uppercase();
    if text.get(10..11) == Some(" ") {
        text.replace_range(10..11, "T");
    }
    text.replace("UTC", "Z")
        .replace("GMT", "Z")
        .replace(" Z", "Z")
        .replace(" +", "+")
        .replace(" -", "-")
}

/// Reads a time, or how long ago it was, such as `2h` or `3 days ago`.
pub fn parse_time_or_age(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if let Some(time) = number_as_time(text) {
        return Err(format!(
            "{text:?} could be a date or a number of seconds; write {time} or {text}s"
        ));
    }
    let now = SystemTime::now();
    parse_duration(text.strip_suffix("ago").unwrap_or(text))
        .map(|age| now.checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH))
        .or_else(|_| parse_time(text))
        .map_err(|reason| format!("{reason}, nor an age, such as 2h"))
}

/// The time that a bare number may stand for: `2026`, `202601`, `20260131`, or seconds since 1970.
fn number_as_time(text: &str) -> Option<String> {
    let number: u32 = text.parse().ok()?;
    let date = |year: u32, month, day| {
        let date = NaiveDate::from_ymd_opt(year.try_into().ok()?, month, day)?;
        (1970..2100).contains(&date.year()).then(|| format!("{date}T00:00:00Z"))
    };
    match text.len() {
        4 => date(number, 1, 1),
        6 => date(number / 100, number % 100, 1),
        8 => date(number / 10_000, number / 100 % 100, number % 100),
        10 => Some(DateTime::from_timestamp(number.into(), 0)?.format("%FT%TZ").to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_zone_gives_the_same_time() {
        let clean = parse_time("2030-01-31T12:00:00Z").unwrap();
        for text in [
            "2030-01-31T12:00:00+0000",
            "2030-01-31 12:00:00.000+00",
            "2030-01-31 12:00:00 UTC",
            "2030-01-31 07:00:00 -0500",
            "2030-01-31t17:30+05:30",
            "2030-01-31 12:00 gmt",
        ] {
            assert_eq!(parse_time(text), Ok(clean), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_be_several_is_refused() {
        for text in [
            "2030-01-31",
            "2030-01-31T12:00:00",
            "2030-01-31 12:00:00 CST",
            "2030-01-31 12:00:00 GMT+2",
            "30-01-31T12:00:00Z",
            "01/02/2030 12:00Z",
        ] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_number_that_could_be_a_date_is_refused_with_both_readings() {
        for number in ["2026", "202601", "20260101", "1767225600"] {
            let reason = parse_time_or_age(number).unwrap_err();
            assert!(reason.ends_with(&format!("2026-01-01T00:00:00Z or {number}s")), "{reason}");
        }
        for seconds in ["1800", "3600", "604800", "31536000", "2026s"] {
            assert!(parse_time_or_age(seconds).is_ok(), "{seconds}");
        }
    }
}
