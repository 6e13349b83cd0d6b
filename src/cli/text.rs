//! Names are arbitrary bytes. Shown to a person, they must stay text.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::device::url;
use crate::format::Timestamp;

/// Control characters, and those that reorder the text around them.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Escapes what could drive a terminal or break a line, and leaves backslashes alone.
pub(super) fn one_line(text: &str) -> String {
    text.chars().fold(String::new(), |mut line, character| {
        if is_unsafe(character) {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
        line
    })
}

/// Like [`one_line`] for any bytes. Backslashes are doubled, so different names never look alike.
pub(super) fn escape(name: &[u8]) -> String {
    name.utf8_chunks().fold(String::new(), |mut line, chunk| {
        line += &one_line(&chunk.valid().replace('\\', r"\\"));
        for byte in chunk.invalid() {
            let _ = write!(line, "\\x{byte:02x}");
        }
        line
    })
}

/// Of a URL, only what is no secret.
pub(super) fn escape_path(path: &Path) -> String {
    escape(url::redact(path).as_os_str().as_bytes())
}

/// In UTC, to the second, as RFC 3339 has it. A time too remote for that is shown as a count.
pub(super) fn time(time: Timestamp) -> String {
    jiff::Timestamp::from_second(time.seconds)
        .map_or_else(|_| format!("@{}", time.seconds), |time| time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dangerous_bytes_are_escaped() {
        assert_eq!(escape("naïve 'file'.txt".as_bytes()), "naïve 'file'.txt");
        assert_eq!(escape(b"a\nb\x1b[2J\xff\\n"), r"a\nb\u{1b}[2J\xff\\n");
        assert_eq!(escape("x\u{202e}y".as_bytes()), r"x\u{202e}y");
    }
}
