//! Standard output, and the forms in which files are shown on it.

use std::fmt;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use crate::cli::failure::{Failure, Outcome};
use crate::cli::text;
use crate::format::{FileKind, Inode, Timestamp};

pub(super) struct Output {
    stream: BufWriter<StdoutLock<'static>>,
    pub is_terminal: bool,
    is_within_line: bool,
}

impl Output {
    /// Gives standard output to `print`, and flushes it afterwards.
    pub fn with(print: impl FnOnce(&mut Output) -> Outcome<()>) -> Outcome<()> {
        let stdout = io::stdout();
        let mut output = Output {
            is_within_line: false,
            is_terminal: stdout.is_terminal(),
            stream: BufWriter::new(stdout.lock()),
        };
        let printed = print(&mut output);
        if output.is_terminal && output.is_within_line {
            // The shell's prompt would erase the unfinished line.
            output.line("")?;
        }
        printed.and(output.stream.flush().map_err(Failure::of_output))
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Outcome<()> {
        self.is_within_line = bytes.last().map_or(self.is_within_line, |last| *last != b'\n');
        self.stream.write_all(bytes).map_err(Failure::of_output)
    }

    /// Escaped on a terminal, and exact elsewhere.
    pub fn name(&mut self, name: &[u8]) -> Outcome<()> {
        if self.is_terminal { self.text(text::escape(name)) } else { self.bytes(name) }
    }

    pub fn text(&mut self, text: impl fmt::Display) -> Outcome<()> {
        self.bytes(text.to_string().as_bytes())
    }

    pub fn line(&mut self, text: impl fmt::Display) -> Outcome<()> {
        self.text(format_args!("{text}\n"))
    }
}

/// Its letter in a listing, and its name.
pub(super) fn kind(kind: FileKind) -> (char, &'static str) {
    match kind {
        FileKind::File => ('-', "regular file"),
        FileKind::Directory => ('d', "directory"),
        FileKind::Symlink => ('l', "symbolic link"),
        FileKind::CharDevice => ('c', "character device"),
        FileKind::BlockDevice => ('b', "block device"),
        FileKind::Fifo => ('p', "fifo"),
        FileKind::Socket => ('s', "socket"),
    }
}

/// Such as `drwxr-sr-x`.
pub(super) fn mode(inode: &Inode) -> String {
    let mut shown = String::from(kind(inode.kind).0);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u16| inode.permissions >> shift & bit != 0;
        shown.push(if has(4) { 'r' } else { '-' });
        shown.push(if has(2) { 'w' } else { '-' });
        shown.push(match (inode.permissions & special_bit != 0, has(1)) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    shown
}

/// The major and minor number, if it is a device.
pub(super) fn device(inode: &Inode) -> Option<String> {
    let number = inode.rdev.into();
    matches!(inode.kind, FileKind::CharDevice | FileKind::BlockDevice)
        .then(|| format!("{},{}", libc::major(number), libc::minor(number)))
}

/// In UTC, with `format` as for strftime. A time too remote for the calendar is shown as a count.
pub(super) fn time(time: Timestamp, format: &str) -> String {
    match jiff::Timestamp::new(time.seconds, time.nanos as i32) {
        Ok(known) => known.strftime(format).to_string(),
        Err(_) => text::time(time),
    }
}
