//! Sizes and levels of compression, as people type and read them.

use crate::data::Level;

pub(super) use crate::size::parse;

/// A size for a whole volume.
pub(super) fn parse_volume(text: &str) -> Result<u64, String> {
    let size = parse(text)?;
    crate::volume::blocks_for_size(size).map(|_| size).map_err(|error| error.to_string())
}

pub(super) fn show(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// As `ls -h` does: rounded up, with one decimal below 10.
pub(super) fn show_briefly(bytes: u64) -> String {
    let in_unit = |(power, unit): (u32, char)| {
        let [whole, tenths] =
            [1, 10].map(|scale| (u128::from(bytes) * scale).div_ceil(1 << (10 * power)));
        (whole < 1024).then(|| match tenths {
            ..100 => format!("{}.{}{unit}", tenths / 10, tenths % 10),
            _ => format!("{whole}{unit}"),
        })
    };
    (1..)
        .zip("KMGTPE".chars())
        .find_map(in_unit)
        .filter(|_| bytes >= 1024)
        .unwrap_or(bytes.to_string())
}

/// What compressed data takes, against what it holds.
pub(super) fn show_compression(stored: u64, logical: u64) -> String {
    if stored == 0 {
        return "nothing".into();
    }
    format!("{} stored in {} ({:.1}x)", show(logical), show(stored), logical as f64 / stored as f64)
}

pub(super) fn parse_level(text: &str) -> Result<Level, String> {
    let level = text.trim().parse().ok().filter(|level| (1..=Level::HIGHEST.0).contains(level));
    level.map(Level).ok_or_else(|| format!("write a number from 1 to {}", Level::HIGHEST.0))
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_documented_spelling_is_read() {
        for text in
            ["512M", "512m", "512MiB", " 512 mib ", "0.5G", ".5g", "536870912", "536870912B"]
        {
            assert_eq!(parse(text), Ok(512 << 20), "{text}");
        }
        assert_eq!(parse("1.5G"), Ok(3 << 29));
        assert_eq!(parse("10 GB"), Ok(10_000_000_000));
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in
            ["", "G", "-1G", "1,5G", "1.2.3M", "1.5", "12Q", "1Gx", "1é", "99999999999P", "."]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
