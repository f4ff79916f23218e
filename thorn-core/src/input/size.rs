//! Sizes.

use bytesize::ByteSize;

/// Reads a number of bytes, or a number with a unit, such as `500 kB` or `1 MiB`.
pub(crate) fn parse_size(text: &str) -> Result<usize, String> {
    let plain = text.to_lowercase().replace("bytes", "b").replace(char::is_whitespace, " ");
    // A byte has no fractions, so the dot in `1.000` would be a separator of thousands.
    let has_fraction_of_byte = plain.contains('.') && !plain.contains(['k', 'm', 'g', 't']);
    let size = plain.parse::<ByteSize>().ok().filter(|_| !has_fraction_of_byte);
    size.and_then(|size| size.as_u64().try_into().ok()).ok_or_else(|| {
        format!("{text:?} is not a size; write bytes (65536) or a unit (500 kB, 1 MiB)")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_decimal_or_binary_and_separators_are_refused() {
        for (text, bytes) in [("7", 7), ("8 bytes", 8), ("1 MiB", 1 << 20), ("1.5kb", 1500)] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "-1", "1.000", "1,000", "1 000", "1,5 MB", "MiB", "1 mile"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
