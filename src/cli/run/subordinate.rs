//! Giving a user namespace the further ids that an administrator has granted to its maker.

use std::io::{self, PipeWriter, Read, Write};
use std::ops::Range;
use std::process::Command;

use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, User, getegid, geteuid, getpid};

use crate::cli::failure::Failure;
use crate::sys;

/// A child that stays outside the new namespace, as the setuid programs work only from there.
pub(super) struct Mapper {
    child: Pid,
    go: PipeWriter,
}

impl Mapper {
    /// Call this before making the namespace. `None` if the user has no subordinate ids.
    pub fn start() -> io::Result<Option<Self>> {
        let user = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
        let names: Vec<String> = user.into_iter().chain([geteuid().to_string()]).collect();
        let maps = [
            ("newuidmap", geteuid().as_raw(), granted(&names, "/etc/subuid", &[])),
            ("newgidmap", getegid().as_raw(), granted(&names, "/etc/subgid", &["-g"])),
        ];
        if maps.iter().all(|(_, _, ranges)| ranges.is_empty()) {
            return Ok(None);
        }
        let (target, (mut may_go, go)) = (getpid(), io::pipe()?);
        if let ForkResult::Parent { child } = sys::fork()? {
            return Ok(Some(Mapper { child, go }));
        }
        drop(go);
        if may_go.read_exact(&mut [0]).is_ok() {
            let mut maps = maps.iter().filter(|(_, _, ranges)| !ranges.is_empty());
            if let Err(cause) =
                maps.try_for_each(|(tool, own, ranges)| map(tool, target, *own, ranges))
            {
                Failure::new(format_args!("going on without subordinate ids: {cause}")).report();
            }
        }
        std::process::exit(0)
    }

    /// Maps the caller to 0, and the subordinate ids from 1 on. Where that fails, a map stays empty.
    pub fn map_ids(mut self) {
        let _ = self.go.write_all(&[1]);
        let _ = waitpid(self.child, None);
    }
}

fn map(tool: &str, target: Pid, own: u32, ranges: &[Range<u64>]) -> Result<(), String> {
    let (mut numbers, mut inside) = (vec![0, own.into(), 1], 1);
    for range in ranges {
        numbers.extend([inside, range.start, range.end - range.start]);
        inside += range.end - range.start;
    }
    let numbers = numbers.iter().map(u64::to_string);
    match Command::new(tool).arg(target.to_string()).args(numbers).output() {
        Ok(output) if !output.status.success() => {
            Err(String::from_utf8_lossy(&output.stderr).trim().to_owned())
        }
        // Many systems grant ids to every user, and lack the programs to use them.
        _ => Ok(()),
    }
}

/// The user's ranges in `file`, or else those that getsubids(1) finds in a directory service.
fn granted(names: &[String], file: &str, getsubids_flags: &[&str]) -> Vec<Range<u64>> {
    let listed = std::fs::read(file).unwrap_or_default();
    let ranges = parse(&String::from_utf8_lossy(&listed), names);
    if !ranges.is_empty() {
        return ranges;
    }
    let asked = Command::new("getsubids").args(getsubids_flags).arg(&names[0]).output();
    parse(&String::from_utf8_lossy(&asked.map(|it| it.stdout).unwrap_or_default()), names)
}

/// Reads lines that end in a name, a first id and a count. The kernel takes no overlapping ranges.
fn parse(text: &str, names: &[String]) -> Vec<Range<u64>> {
    let range = |line: &str| {
        let mut fields = line.trim().rsplit([':', ' ']);
        let mut number = || fields.next()?.parse::<u32>().ok().map(u64::from);
        let (count, first) = (number()?, number()?);
        let name = fields.next()?;
        let counts = count > 0 && !line.starts_with('#') && names.iter().any(|own| own == name);
        counts.then_some(first..first + count)
    };
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for new in text.lines().filter_map(range) {
        if ranges.iter().all(|old| old.end <= new.start || new.end <= old.start) {
            ranges.push(new);
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_users_ranges_are_found_in_both_forms_and_never_overlap() {
        let text =
            "other:1:5\nme:100:10\n7:105:10\n# me:300:1\nme:x:1\nme:5:0\n7:200:2\r\n0: me 400 4";
        assert_eq!(super::parse(text, &["me".into(), "7".into()]), [100..110, 200..202, 400..404]);
    }
}
