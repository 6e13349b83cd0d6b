//! Sizes as people type them.

/// `512M`, `512MiB` and `1.5G` are binary, `10 GB` is decimal, and a bare number is bytes.
pub(crate) fn parse(text: &str) -> Result<u64, String> {
    let invalid = || format!("`{text}` is not a size; write one like 512M, 1.5G or 10GB");
    let trimmed = text.trim();
    let (number, unit) = trimmed
        .split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len()));
    let unit = unit.trim_start().to_ascii_lowercase();
    let factor = match unit.as_bytes() {
        [] | b"b" => 1,
        [prefix, rest @ ..] => {
            let power =
                b"kmgtp".iter().position(|known| known == prefix).ok_or_else(invalid)? as u32 + 1;
            match rest {
                [] | b"i" | b"ib" => 1024u128.pow(power),
                b"b" => 1000u128.pow(power),
                _ => return Err(invalid()),
            }
        }
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if factor == 1 && !fraction.is_empty() {
        return Err(invalid());
    }
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| invalid())?;
    let scale = 10u128.checked_pow(fraction.len() as u32).ok_or_else(invalid)?;
    digits
        .checked_mul(factor)
        .and_then(|bytes| (bytes / scale).try_into().ok())
        .ok_or_else(|| format!("`{text}` is too large a size"))
}
