use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::{Value, json};

use super::failure::{About, Failure, Outcome, print};
use super::{target, text};
use crate::Image;
use crate::fuse::control;
use crate::transfer::Side;
use crate::transfer::diff::{Change, Item, compare};
use crate::transfer::host::FileId;
use crate::volume::{Follow, SNAPSHOTS_NAME};

// The exit statuses of diff(1).
const DIFFERENT: u8 = 1;
const TROUBLE: u8 = 2;

/// List what differs between images, layers, mounts and snapshots
///
/// Each line is A, D or M and a path that was added, deleted or modified. Exits with 0 if nothing
/// differs, 1 if something does, and 2 if there is trouble.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The older tree
    #[arg(value_name = "IMAGE|DIR[::SNAPSHOT]")]
    old: PathBuf,
    /// The newer tree
    #[arg(value_name = "IMAGE|DIR[::SNAPSHOT]")]
    new: PathBuf,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

/// What an argument names.
struct Tree<'a> {
    given: &'a Path,
    place: &'a Path,
    /// The way from the top of `place`.
    top: PathBuf,
    mount: Option<PathBuf>,
}

impl<'a> Tree<'a> {
    fn parse(given: &'a Path) -> Self {
        let bytes = given.as_os_str().as_bytes();
        let split = bytes.windows(2).rposition(|pair| pair == b"::");
        let split = split
            .filter(|at| !given.exists() && bytes.len() > at + 2 && !bytes[*at..].contains(&b'/'));
        let path = |bytes| Path::new(OsStr::from_bytes(bytes));
        let (place, top) = split.map_or((given, PathBuf::from(".")), |at| {
            (path(&bytes[..at]), path(SNAPSHOTS_NAME).join(path(&bytes[at + 2..])))
        });
        Tree { given, place, top, mount: target::mount_of(place) }
    }

    fn open(&self) -> Outcome<Option<Image>> {
        self.mount
            .is_none()
            .then(|| Image::open_read_only(self.place))
            .transpose()
            .about(self.place)
    }

    fn top<'i>(&self, image: Option<&'i Image>) -> Outcome<Item<'i>> {
        let found = match image.map(Image::volume) {
            Some(volume) => {
                (volume.resolve(volume.root(), self.top.as_os_str().as_bytes(), Follow::No))
                    .map(|top| Item::Stored(volume, Box::new(top.clone())))
            }
            None => {
                let top = self.mount.as_deref().unwrap_or(self.place).join(&self.top);
                nix::sys::stat::lstat(&top)
                    .map(|_| Item::OnHost(top, control::details))
                    .map_err(Into::into)
            }
        };
        found.map_err(|error| match error.is(nix::errno::Errno::ENOENT) {
            true => {
                Failure::about(self.given, "there is no such snapshot; see `satchel snapshot list`")
            }
            false => Failure::about(self.given, error),
        })
    }
}

impl Args {
    pub fn run(self) -> Outcome {
        let found = self.compare().map_err(|failure| failure.with_status(TROUBLE))?;
        let printed = if self.json {
            let one = |(path, change): &(Vec<u8>, Change)| json!({"path": text::escape(path), "change": change});
            print(found.iter().map(one).collect::<Value>())
        } else {
            found.iter().try_for_each(|(path, change)| {
                print(format_args!("{} {}", ['A', 'D', 'M'][*change as usize], text::escape(path)))
            })
        };
        printed.map_err(|failure| failure.with_status(TROUBLE))?;
        Ok(if found.is_empty() { ExitCode::SUCCESS } else { DIFFERENT.into() })
    }

    fn compare(&self) -> Outcome<Vec<(Vec<u8>, Change)>> {
        let [old, new] = [&self.old, &self.new].map(|given| Tree::parse(given));
        // Only through one opening can an image that is not sealed be seen to share its data.
        let is_one = old.place == new.place
            || FileId::of(old.place).is_some_and(|id| Some(id) == FileId::of(new.place));
        let (first, second) = (old.open()?, if is_one { None } else { new.open()? });
        let second = if is_one { first.as_ref() } else { second.as_ref() };
        compare(old.top(first.as_ref())?, new.top(second)?).map_err(|fault| {
            let given = if fault.side == Side::Source { old.given } else { new.given };
            let path = fault.path.map(|path| format!("/{}: ", text::escape(&path)));
            Failure::about(given, format_args!("{}{}", path.unwrap_or_default(), fault.error))
        })
    }
}
