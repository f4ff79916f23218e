//! Durations.

use std::time::Duration;

use fundu::TimeUnit::{Day, Hour, MilliSecond, Minute, Second, Week};
use fundu::{CustomDurationParser, CustomTimeUnit};

/// Months and years are left out, since they have no fixed length.
const UNITS: [CustomTimeUnit<'static>; 6] = [
    CustomTimeUnit::with_default(MilliSecond, &["ms", "msec", "millisecond", "milliseconds"]),
    CustomTimeUnit::with_default(Second, &["s", "sec", "secs", "second", "seconds"]),
    CustomTimeUnit::with_default(Minute, &["m", "min", "mins", "minute", "minutes"]),
    CustomTimeUnit::with_default(Hour, &["h", "hr", "hrs", "hour", "hours"]),
    CustomTimeUnit::with_default(Day, &["d", "day", "days"]),
    CustomTimeUnit::with_default(Week, &["w", "week", "weeks"]),
];

const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Reads seconds (`1.5`), or numbers with units, such as `500ms`, `30 days` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(format!("{text:?} could be minutes or months; write min, or a number of days"));
    }
    let plain = text.to_lowercase().replace(char::is_whitespace, " ");
    match read(&plain) {
        Some(duration) if duration <= LONGEST => Ok(duration),
        Some(_) => Err(format!("{text:?} is longer than 100 years")),
        None => Err(format!(
            "{text:?} is not a duration; write seconds (1.5), or units up to weeks (500ms, 30s, \
             5 minutes, 1h 30m, 7 days), and put commas between the items of a list"
        )),
    }
}

fn read(text: &str) -> Option<Duration> {
    let is_in_number = |c: char| c.is_ascii_digit() || c == '.';
    let numbers = Vec::from_iter(text.split(|c| !is_in_number(c)).filter(|run| !run.is_empty()));
    let units =
        Vec::from_iter(text.split(|c: char| !c.is_alphabetic()).filter(|run| !run.is_empty()));
    // The parser would add a bare number as seconds, which is not what `1h 30` or `1 000ms` means.
    let is_complete = numbers == [text] || numbers.len() == units.len();
    if !is_complete || numbers.iter().any(|number| number.matches('.').count() > 1) {
        return None;
    }
    let parser = CustomDurationParser::builder()
        .time_units(&UNITS)
        .allow_time_unit_delimiter()
        .parse_multiple(None)
        .disable_exponent()
        .disable_infinity()
        .build();
    // Units that rise or repeat, as in `30s 5m 1h`, are a list that lacks its commas.
    let lengths = units.iter().map(|unit| parser.parse(&format!("1{unit}")).ok());
    if !lengths.is_sorted_by(|a, b| a > b) {
        return None;
    }
    parser.parse(text).ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn words_parts_and_fractions_are_read() {
        for (text, millis) in [
            ("30 days", 2_592_000_000),
            ("5\u{a0}Minutes", 300_000),
            ("1h30m", 5_400_000),
            ("1 week 1 s", 604_801_000),
            ("1.5d", 129_600_000),
            ("0.001h", 3600),
            (".5", 500),
            ("5.s", 5000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn what_is_not_one_duration_is_refused() {
        let malformed =
            ["", "-1", "-1s", "1,5", "1e3", "NaN", "inf", "1.2.3", "1.2.3s", "h", "1:30"];
        let unclear =
            ["5 years", "6M", "1h 30", "1 000ms", "1h-30m", "30s 5m", "1s 1s", "99999999999d"];
        for text in malformed.into_iter().chain(unclear) {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn units_scale_the_number(count in 0u64..30_000, space in " ?") {
            for (unit, millis) in [("ms", 1), ("", 1000), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)] {
                prop_assert_eq!(
                    parse_duration(&format!(" {count}{space}{unit}")),
                    Ok(Duration::from_millis(count * millis))
                );
            }
            let decimal = format!("{}.{:03}", count / 1000, count % 1000);
            prop_assert_eq!(parse_duration(&decimal), Ok(Duration::from_millis(count)));
        }

        #[test]
        fn a_refusal_quotes_the_text(text in ".{0,12}|[0-9 .hmsé+-]{0,8}") {
            if let Err(reason) = parse_duration(&text) {
                let quoted = format!("{:?}", text.trim());
                prop_assert!(reason.starts_with(&quoted));
            }
        }
    }
}
