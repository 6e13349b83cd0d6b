//! Telling how a transfer goes: a progress bar on a terminal, and a line for each kind of omission.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::place::path_from;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::progress::Progress;
use crate::cli::text;
use crate::error::Error;
use crate::format::Inode;
use crate::transfer::{Observer, Omission, Side, Sink, Transfer, image, measure};
use crate::volume::Volume;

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
    progress: Progress,
    /// The first of each kind, and how many there are.
    omissions: RefCell<BTreeMap<Omission, (String, u64)>>,
}

impl<'a> Report<'a> {
    pub fn new(source: End<'a>, target: End<'a>) -> Self {
        Report { source, target, progress: Progress::new(), omissions: RefCell::default() }
    }

    /// Copies a tree out of a volume.
    pub fn read_tree(&self, volume: &Volume, top: &Inode, sink: &mut dyn Sink) -> Transfer {
        if !self.progress.0.is_hidden() {
            let total = measure(|sink, observer| image::read_tree(volume, top, sink, observer));
            total.into_iter().for_each(|total| self.progress.expect(total));
        }
        image::read_tree(volume, top, sink, self)
    }

    /// Attributes that could not be kept are a warning. Files that are missing are a failure.
    pub fn conclude(self, transfer: Transfer) -> Outcome<()> {
        drop(self.progress);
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
            Err(failure) => match (failure.side, failure.error) {
                (Side::Target, Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                    Err(Failure::of_output(error))
                }
                (Side::Source, error) => {
                    Err(Failure::about(self.source.name(failure.path.as_deref()), error))
                }
                (Side::Target, error) => {
                    Err(Failure::about(self.target.name(failure.path.as_deref()), error))
                }
            },
        }
    }
}

impl Observer for Report<'_> {
    fn expect(&self, total: Box<dyn FnOnce() -> Option<u64> + Send>) {
        self.progress.expect_later(total);
    }

    fn advanced(&self, bytes: u64) {
        self.progress.0.inc(bytes);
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
            Omission::Acl => (self.source, "ACL not kept whole"),
            Omission::Flags => (self.source, "flags not kept"),
            Omission::Socket | Omission::ForeignEntry | Omission::DamagedFile => {
                (self.source, "left out")
            }
            Omission::UnknownType | Omission::End | Omission::Joined | Omission::Layers => {
                (self.source, "warning")
            }
        };
        let line = || format!("{}: {loss}: {why}", text::escape_path(&end.name(Some(path))));
        if what == Omission::DamagedFile {
            // Whoever rescues an image needs the name of each.
            self.progress.0.suspend(|| drop(writeln!(io::stderr(), "satchel: {}", line())));
        }
        self.omissions.borrow_mut().entry(what).or_insert_with(|| (line(), 0)).1 += 1;
    }
}
