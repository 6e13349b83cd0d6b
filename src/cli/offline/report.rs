//! Telling how a transfer goes: a progress bar on a terminal, and a line for each kind of omission.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};

use super::place::path_from;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::text;
use crate::error::Error;
use crate::transfer::{Observer, Omission, Side, Transfer};

/// One side of a transfer, for naming it in messages.
#[derive(Clone, Copy)]
pub(super) enum End<'a> {
    /// The path of the top of a tree.
    Tree(&'a Path),
    /// An image or a tar, whose files have paths of their own.
    Archive(&'a Path),
}

impl End<'_> {
    fn name(self, path: Option<&[u8]>) -> PathBuf {
        match (self, path.filter(|path| !path.is_empty()).map(path_from)) {
            (End::Tree(top) | End::Archive(top), None) => top.to_owned(),
            (End::Tree(top), Some(path)) => top.join(path),
            (End::Archive(file), Some(path)) => {
                [crate::device::url::redact(file).as_os_str(), path.as_os_str()]
                    .join(": /".as_ref())
                    .into()
            }
        }
    }
}

pub(super) struct Report<'a> {
    source: End<'a>,
    target: End<'a>,
    bar: ProgressBar,
    /// The first of each kind, and how many there are.
    omissions: RefCell<BTreeMap<Omission, (String, u64)>>,
}

impl<'a> Report<'a> {
    pub fn new(source: End<'a>, target: End<'a>) -> Self {
        let template = "{spinner} {binary_bytes} copied, {binary_bytes_per_sec}, {elapsed}";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::new_spinner().with_style(style);
        Report { source, target, bar, omissions: RefCell::default() }
    }

    /// Attributes that could not be kept are a warning. Files that are missing are a failure.
    pub fn conclude(self, transfer: Transfer) -> Outcome<()> {
        self.bar.finish_and_clear();
        let mut missing = 0;
        for (what, (first, count)) in self.omissions.take() {
            missing += if what.is_failure() { count } else { 0 };
            if what == Omission::DamagedFile {
                continue;
            }
            let others =
                if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
            let _ = writeln!(io::stderr(), "satchel: {}{others}", text::one_line(&first));
        }
        match transfer {
            Ok(()) if missing == 0 => Ok(()),
            Ok(()) => Err(Failure::about(
                self.target.name(None),
                format_args!("all was copied but {missing} of the files"),
            )),
            Err(fault) => match (fault.side, fault.error) {
                (Side::Target, Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                    Err(Failure::of_output(error))
                }
                (Side::Source, error) => {
                    Err(Failure::about(self.source.name(fault.path.as_deref()), error))
                }
                (Side::Target, error) => {
                    Err(Failure::about(self.target.name(fault.path.as_deref()), error))
                }
            },
        }
    }
}

impl Observer for Report<'_> {
    fn advanced(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn omitted(&self, what: Omission, path: &[u8], why: &Error) {
        let (end, loss) = match what {
            Omission::Owner => (self.target, "owner not kept"),
            Omission::Mode => (self.target, "mode not kept"),
            Omission::Times => (self.target, "times not kept"),
            Omission::Xattr => (self.target, "xattr not kept"),
            Omission::SpecialFile => {
                (self.target, "special file not made (unpack to a tar, or as root)")
            }
            Omission::Socket | Omission::DamagedFile => (self.source, "left out"),
        };
        let line = || format!("{}: {loss}: {why}", text::escape_path(&end.name(Some(path))));
        if what == Omission::DamagedFile {
            // Whoever rescues an image needs the name of each.
            self.bar.suspend(|| drop(writeln!(io::stderr(), "satchel: {}", line())));
        }
        self.omissions.borrow_mut().entry(what).or_insert_with(|| (line(), 0)).1 += 1;
    }
}
