//! The words that follow `-o`.

use std::path::PathBuf;
use std::time::Duration;

use nix::mount::MsFlags;

use crate::store::Access;
use crate::volume::Settings;

const MOST_THREADS: usize = 256;
const ATIME_MODES: MsFlags = MsFlags::MS_NOATIME.union(MsFlags::MS_STRICTATIME);

/// Each pair of words that sets and clears a flag of mount(2).
const FLAG_WORDS: [(&str, &str, MsFlags); 9] = [
    ("ro", "rw", MsFlags::MS_RDONLY),
    ("nosuid", "suid", MsFlags::MS_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("noatime", "atime", MsFlags::MS_NOATIME),
    ("nodiratime", "diratime", MsFlags::MS_NODIRATIME),
    ("strictatime", "nostrictatime", MsFlags::MS_STRICTATIME),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("dirsync", "nodirsync", MsFlags::MS_DIRSYNC),
];

/// Words for mount(8) and systemd, and for what is always so.
const IGNORED_WORDS: [&str; 23] = [
    "",
    "defaults",
    "default_permissions",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "lazytime",
    "nolazytime",
    "norelatime",
    "iversion",
    "noiversion",
    "silent",
    "loud",
    "acl",
    "user_xattr",
    "checkopen",
    "seclabel",
];

/// Who sees a mount. The command decides that, not a word after `-o`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visibility {
    /// As for `mount`: all do, and it may cover another satchel mount.
    Stacked,
    /// As for `run`: all do, and it must be the only satchel mount at its place.
    Alone,
    /// It is in a mount namespace of this command's own, where fusermount3 is of no use.
    Private,
}

#[derive(Clone, Debug)]
pub(crate) struct MountOptions {
    pub visibility: Visibility,
    pub flags: MsFlags,
    pub allow_other: bool,
    pub auto_unmount: bool,
    pub settings: Settings,
    /// `None` picks a number to suit the machine.
    pub threads: Option<usize>,
    pub poll: bool,
    pub writeback: bool,
    pub subtype: bool,
    pub lock: bool,
    pub take_over: bool,
    pub salvage: bool,
    /// Where one of a layer's bases is now.
    pub base: Option<PathBuf>,
    /// All changes go to a layer that ends with the mount. The command decides that.
    pub is_ephemeral: bool,
    /// SELinux options as they were given, for the kernel.
    pub contexts: Vec<String>,
    pub offset: u64,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub log: Option<PathBuf>,
}

impl Default for MountOptions {
    fn default() -> Self {
        MountOptions {
            visibility: Visibility::Stacked,
            flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            allow_other: false,
            auto_unmount: false,
            settings: Settings::default(),
            threads: None,
            poll: true,
            writeback: false,
            subtype: true,
            lock: true,
            take_over: false,
            salvage: false,
            base: None,
            is_ephemeral: false,
            contexts: Vec::new(),
            offset: 0,
            uid: None,
            gid: None,
            log: None,
        }
    }
}

/// Cuts what follows one `-o` at its commas, but not within double quotes, as mount(8) does.
pub(crate) fn split_options(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    list.split(move |letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    })
}

impl MountOptions {
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MsFlags::MS_RDONLY)
    }

    pub fn access(&self) -> Access {
        match self.is_read_only() {
            true if self.salvage => Access::Salvage,
            true => Access::Read,
            false => Access::Write,
        }
    }

    /// Applies one option. Of two that conflict, the later counts.
    pub fn apply(
        &mut self,
        option: &str,
        parse_size: fn(&str) -> Result<u64, String>,
    ) -> Result<(), String> {
        let option = option.trim();
        let invalid = |expected: &str| format!("mount option `{option}` needs {expected}");
        let id = |value: &str| {
            value.parse().ok().filter(|id| *id != u32::MAX).ok_or_else(|| invalid("a numeric id"))
        };
        match option.split_once('=') {
            Some(("commit", value)) => {
                let seconds = value
                    .parse()
                    .ok()
                    .filter(|seconds| (0.0..=1e6).contains(seconds))
                    .ok_or_else(|| invalid("a number of seconds"))?;
                // As on ext4, 0 means the default.
                self.settings.commit_interval = if seconds == 0.0 {
                    Settings::default().commit_interval
                } else {
                    Some(Duration::from_secs_f64(f64::max(seconds, 0.01)))
                };
            }
            Some(("cache", value)) => {
                self.settings.cache_bytes =
                    parse_size(value).map_err(|_| invalid("a size, such as 64M"))?
            }
            Some(("offset", value)) => {
                self.offset = parse_size(value)
                    .ok()
                    .filter(|offset| *offset < 1 << 62)
                    .ok_or_else(|| invalid("a number of bytes"))?
            }
            Some(("threads", value)) => {
                let count = value.parse().ok().filter(|count| (1..=MOST_THREADS).contains(count));
                self.threads = Some(
                    count.ok_or_else(|| invalid(&format!("a number from 1 to {MOST_THREADS}")))?,
                );
            }
            Some(("uid", value)) => self.uid = Some(id(value)?),
            Some(("gid", value)) => self.gid = Some(id(value)?),
            Some(("base", "")) => return Err(invalid("the name of an image")),
            Some(("base", value)) => self.base = Some(value.trim_matches('"').into()),
            Some(("log", value)) => {
                self.log = Some(std::path::absolute(value).map_err(|_| invalid("a file name"))?)
            }
            Some((name @ ("context" | "fscontext" | "defcontext" | "rootcontext"), value)) => {
                let label = value
                    .strip_prefix('"')
                    .and_then(|rest| rest.strip_suffix('"'))
                    .unwrap_or(value);
                if label.is_empty() || label.contains(['"', '\\']) {
                    return Err(invalid("an SELinux context"));
                }
                self.contexts.retain(|earlier| earlier.split('=').next() != Some(name));
                self.contexts.push(option.to_owned());
            }
            Some(("comment" | "user", _)) => {}
            _ => match option {
                "allow_other" => self.allow_other = true,
                "auto_unmount" => self.auto_unmount = true,
                "nopoll" => self.poll = false,
                "writeback" | "nowriteback" => self.writeback = option == "writeback",
                "nosubtype" => self.subtype = false,
                "nolock" => self.lock = false,
                "takeover" => self.take_over = true,
                "salvage" => self.salvage = true,
                "relatime" => self.flags.remove(ATIME_MODES),
                _ if IGNORED_WORDS.contains(&option)
                    || option.starts_with("x-")
                    || option.starts_with("X-") => {}
                _ => {
                    let words =
                        FLAG_WORDS.iter().find(|(on, off, _)| option == *on || option == *off);
                    let (on, _, flag) = words.ok_or_else(|| {
                        format!("unknown mount option `{option}`; see `satchel mount --help`")
                    })?;
                    if option == "noatime" || option == "strictatime" {
                        self.flags.remove(ATIME_MODES);
                    }
                    self.flags.set(*flag, option == *on);
                }
            },
        }
        if self.salvage {
            self.flags.insert(MsFlags::MS_RDONLY);
        }
        Ok(())
    }

    /// The flags as the words that every version of fusermount3 knows.
    pub(super) fn flag_words(&self) -> impl Iterator<Item = &'static str> {
        let known = self.flags - (MsFlags::MS_NODIRATIME | MsFlags::MS_STRICTATIME);
        FLAG_WORDS.iter().filter(move |(_, _, flag)| known.contains(*flag)).map(|(on, _, _)| *on)
    }
}
