//! A mount namespace for one test.

use std::cell::{OnceCell, RefCell};
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::{Rc, Weak};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, SFlag, mknod};

const FUSE_DEVICE: &str = "/dev/fuse";
const NONE: Option<&str> = None;

/// The variable that marks a test's processes, as some make namespaces of their own.
pub const MARK: &str = "SATCHEL_TEST";

/// Ends the marked processes, and the others of its namespace, when the test ends, is killed,
/// or hangs.
const JANITOR: &str = r#"
read -r -t "$2"
for round in 1 2; do
    for process in /proc/[0-9]*; do
        pid=${process#/proc/}
        if [[ $pid != $$ && $pid != "$1" && $process/ns/mnt -ef /proc/$$/ns/mnt ]]; then
            kill -9 "$pid"
        fi
    done
    kill -9 $(grep -lzxF "$3" /proc/[0-9]*/environ | cut -d/ -f3)
done"#;

thread_local!(static CURRENT: RefCell<Weak<Namespace>> = const { RefCell::new(Weak::new()) });

pub struct Namespace {
    pub name: String,
    janitor: Child,
    open_device: OnceCell<()>,
}

impl Namespace {
    pub fn enter() -> Rc<Self> {
        CURRENT.with_borrow_mut(|current| {
            let namespace = current.upgrade().unwrap_or_else(|| Rc::new(Self::new()));
            *current = Rc::downgrade(&namespace);
            namespace
        })
    }

    fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "this test mounts, so it must run as root");
        if let Err(error) = File::options().read(true).write(true).open(FUSE_DEVICE) {
            panic!("this test needs FUSE, but {FUSE_DEVICE} cannot be opened: {error}");
        }
        unshare(CloneFlags::CLONE_NEWNS).expect("this test needs CAP_SYS_ADMIN, to mount");
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
        // The copy of somebody's mount would keep its daemon from ending.
        let needed = [std::env::temp_dir(), env!("CARGO_BIN_EXE_satchel").into()];
        for copy in mounts().iter().rev().filter(|mount| mount.fs_type == "fuse.satchel") {
            if !needed.iter().any(|path| path.starts_with(&copy.point)) {
                let _ = umount2(&copy.point, MntFlags::MNT_DETACH);
            }
        }
        let name = uuid::Uuid::new_v4().to_string();
        let janitor = Command::new("bash")
            .args(["-c", JANITOR, "janitor", &std::process::id().to_string()])
            .arg((3 * super::patience()).as_secs().to_string())
            .arg(format!("{MARK}={name}"))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .expect("this test needs bash");
        Namespace { name, janitor, open_device: OnceCell::new() }
    }

    /// Gives /dev/fuse, in this namespace only, the mode that it has on most systems.
    pub fn open_fuse_device_to_all(&self) {
        self.open_device.get_or_init(|| {
            let dir = tempfile::tempdir().unwrap();
            let node = dir.path().join("fuse");
            mount(Some("tmpfs"), dir.path(), Some("tmpfs"), MsFlags::empty(), NONE).unwrap();
            let number = fs::metadata(FUSE_DEVICE).unwrap().rdev();
            mknod(&node, SFlag::S_IFCHR, Mode::empty(), number).unwrap();
            fs::set_permissions(&node, Permissions::from_mode(0o666)).unwrap();
            bind(&node, Path::new(FUSE_DEVICE));
            umount2(dir.path(), MntFlags::MNT_DETACH).unwrap();
        });
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.janitor.stdin.take().map(|mut pipe| pipe.write_all(b"\n"));
        let _ = self.janitor.wait();
    }
}

pub fn bind(from: &Path, onto: &Path) {
    mount(Some(from), onto, NONE, MsFlags::MS_BIND, NONE).unwrap();
}

pub struct Mount {
    pub point: PathBuf,
    pub fs_type: String,
}

/// This thread's mounts, oldest first.
pub fn mounts() -> Vec<Mount> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let parse = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        let point = fields.next()?.replace(r"\040", " ").replace(r"\011", "\t");
        let point = point.replace(r"\012", "\n").replace(r"\134", r"\").into();
        Some(Mount { point, fs_type: fields.next()?.to_owned() })
    };
    String::from_utf8_lossy(&table).lines().filter_map(parse).collect()
}
