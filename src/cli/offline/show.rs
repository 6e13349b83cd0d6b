//! Standard output, and the forms in which files are shown on it.

use std::fmt;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use crate::cli::failure::{Failure, Outcome};
use crate::cli::text;
use crate::format::{FileKind, Inode, Timestamp};

const SECONDS_PER_DAY: i64 = 86_400;

pub(super) struct Output {
    stream: BufWriter<StdoutLock<'static>>,
    pub is_terminal: bool,
}

impl Output {
    /// Gives standard output to `print`, and flushes it afterwards.
    pub fn with(print: impl FnOnce(&mut Output) -> Outcome<()>) -> Outcome<()> {
        let stdout = io::stdout();
        let mut output =
            Output { is_terminal: stdout.is_terminal(), stream: BufWriter::new(stdout.lock()) };
        print(&mut output).and(output.stream.flush().map_err(Failure::of_output))
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Outcome<()> {
        self.stream.write_all(bytes).map_err(Failure::of_output)
    }

    /// Escaped on a terminal, and exact elsewhere.
    pub fn name(&mut self, name: &[u8]) -> Outcome<()> {
        if self.is_terminal { self.text(text::escape(name)) } else { self.bytes(name) }
    }

    pub fn text(&mut self, text: impl fmt::Display) -> Outcome<()> {
        write!(self.stream, "{text}").map_err(Failure::of_output)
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

/// To the second, in UTC. Date libraries stop at year 9999, and a file's times do not.
pub(super) fn time(time: Timestamp) -> String {
    let second = time.seconds.rem_euclid(SECONDS_PER_DAY);
    // Years start in March here, so that leap days come last, and repeat every 146,097 days.
    let days = time.seconds.div_euclid(SECONDS_PER_DAY) + 719_468;
    let (cycle, day) = (days.div_euclid(146_097), days.rem_euclid(146_097));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    format!(
        "{:04}-{:02}-{:02} {:02}:{:02}:{:02}",
        cycle * 400 + year + i64::from(month >= 10),
        (month + 2) % 12 + 1,
        day - (153 * month + 2) / 5 + 1,
        second / 3600,
        second / 60 % 60,
        second % 60
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_gregorian_calendar() {
        let shown = |seconds| time(Timestamp { seconds, nanos: 0 });
        assert_eq!(shown(-1), "1969-12-31 23:59:59");
        assert_eq!(shown(951_782_400), "2000-02-29 00:00:00");
        assert_eq!(shown(4_107_542_400), "2100-03-01 00:00:00");
        assert_eq!(shown(i64::MAX), "292277026596-12-04 15:30:07");
    }
}
