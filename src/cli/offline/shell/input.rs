//! From the bytes of a script to lines, and from a line to words.

use std::io::{self, BufRead, Cursor, Read};

/// Takes UTF-8 or, after a byte-order mark, UTF-16, with lines that end in LF, CRLF or CR. Other
/// bytes stay as they are, since a name can hold any.
pub(super) fn script_lines() -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
    // Unlocked between reads, so that `put -` can have the rest.
    let first = io::stdin().lock().fill_buf()?.first_chunk::<2>().copied();
    let mut decoded = match first {
        Some([0xff, 0xfe]) => Some(from_utf16(u16::from_le_bytes)?),
        Some([0xfe, 0xff]) => Some(from_utf16(u16::from_be_bytes)?),
        _ => None,
    };
    let pieces = std::iter::from_fn(move || match &mut decoded {
        Some(text) => text.split(b'\n').next(),
        None => io::stdin().lock().split(b'\n').next(),
    });
    Ok(pieces.flat_map(|piece| match piece {
        Ok(piece) => {
            let piece = piece.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&piece);
            let lines = piece.strip_suffix(b"\r").unwrap_or(piece).split(|byte| *byte == b'\r');
            lines.map(|line| Ok(line.to_vec())).collect()
        }
        Err(error) => vec![Err(error)],
    }))
}

fn from_utf16(unit: fn([u8; 2]) -> u16) -> io::Result<Cursor<String>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16(&units).map(Cursor::new).map_err(io::Error::other)
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Word {
    /// Where it starts and ends in the line.
    pub span: std::ops::Range<usize>,
    pub text: Vec<u8>,
    pub lacks_closing_quote: bool,
}

/// Splits at blanks, with the quotes and backslashes of `sh`. `#` is left to the caller.
pub(super) fn words(line: &[u8]) -> Vec<Word> {
    let (mut words, mut bytes) = (Vec::new(), line.iter().copied().enumerate().peekable());
    loop {
        while bytes.next_if(|(_, byte)| byte.is_ascii_whitespace()).is_some() {}
        let Some(&(start, _)) = bytes.peek() else { return words };
        let (mut text, mut quote) = (Vec::new(), None);
        while let Some((_, byte)) =
            bytes.next_if(|(_, byte)| quote.is_some() || !byte.is_ascii_whitespace())
        {
            match (quote, byte) {
                (None, b'\'' | b'"') => quote = Some(byte),
                (Some(open), _) if open == byte => quote = None,
                (None | Some(b'"'), b'\\') => {
                    let escaped =
                        bytes.next_if(|(_, next)| quote.is_none() || b"\"\\".contains(next));
                    text.push(escaped.map_or(byte, |(_, next)| next));
                }
                _ => text.push(byte),
            }
        }
        let end = bytes.peek().map_or(line.len(), |(at, _)| *at);
        words.push(Word { span: start..end, text, lacks_closing_quote: quote.is_some() });
    }
}

#[cfg(test)]
mod tests {
    use super::words;

    #[test]
    fn quotes_and_backslashes_group_words() {
        let found = words(br#"  a\ b	'c "d'"e\"\f" '' "open"#);
        let texts: Vec<&[u8]> = found.iter().map(|word| &word.text[..]).collect();
        assert_eq!(texts, [&b"a b"[..], br#"c "de"\f"#, b"", b"open"]);
        assert_eq!(found[0].span, 2..6);
        assert!(found[3].lacks_closing_quote && !found[2].lacks_closing_quote);
    }
}
