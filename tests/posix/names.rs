//! Links, renames, special files and file handles.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::linkat;

use crate::common::Sandbox;
use crate::{in_both_cache_modes, python};

#[test]
fn a_file_has_more_links_than_16_bits_count() {
    const LINKS: u64 = 65_600;
    let sandbox = Sandbox::mounted("");
    let name = |n: u64| sandbox.path(format!("mnt/{n}"));
    fs::write(name(0), "shared").unwrap();
    (1..LINKS).for_each(|n| fs::hard_link(name(0), name(n)).unwrap());
    sandbox.remount("");
    assert_eq!(name(LINKS - 1).metadata().unwrap().nlink(), LINKS);
    assert_eq!(fs::read_dir(sandbox.path("mnt")).unwrap().count() as u64, LINKS);
    sandbox.finish();
}

#[test]
fn renameat2_takes_all_three_flags() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd mnt; mkdir -p d/sub; echo one > file");
    let rename = |from: &str, to: &str, flags| {
        let [from, to] = [from, to].map(|name| sandbox.path("mnt").join(name));
        renameat2(AT_FDCWD, &from, AT_FDCWD, &to, flags)
    };
    assert_eq!(rename("file", "d", RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    assert_eq!(rename("file", "none", RenameFlags::RENAME_EXCHANGE), Err(Errno::ENOENT));
    assert_eq!(rename("file", "d/sub", RenameFlags::RENAME_EXCHANGE), Ok(()));
    assert_eq!(rename("d/sub", "moved", RenameFlags::RENAME_WHITEOUT), Ok(()));
    let look = "cd mnt; cat moved; stat -c '%F %h %t:%T' . d file d/sub";
    let expected =
        "one\ndirectory 4 0:0\ndirectory 2 0:0\ndirectory 2 0:0\ncharacter special file 1 0:0";
    assert_eq!(sandbox.sh(look), expected);
    sandbox.remount("");
    assert_eq!(sandbox.sh(look), expected);
    sandbox.finish();
}

#[test]
fn an_unnamed_file_lasts_only_if_it_is_linked() {
    in_both_cache_modes(|sandbox, options| {
        let (top, name) = (sandbox.path("mnt"), sandbox.path("mnt/named"));
        for is_linked in [false, true] {
            let mut file =
                File::options().write(true).custom_flags(libc::O_TMPFILE).open(&top).unwrap();
            file.write_all(b"kept").unwrap();
            assert_eq!(file.metadata().unwrap().nlink(), 0);
            if is_linked {
                let open = format!("/proc/self/fd/{}", file.as_raw_fd());
                linkat(AT_FDCWD, open.as_str(), AT_FDCWD, &name, AtFlags::AT_SYMLINK_FOLLOW)
                    .unwrap();
            }
        }
        sandbox.remount(options);
        assert_eq!(
            sandbox.sh("ls -A mnt; df --output=iused mnt | tail -1 | xargs; cat mnt/named"),
            "named\n2\nkept"
        );
    });
}

#[test]
fn devices_fifos_and_sockets_work() {
    let sandbox = Sandbox::mounted("dev");
    sandbox.sh("cd mnt; mknod zero c 1 5; mknod wide b 4095 1048575; mkfifo fifo");
    let listener = UnixListener::bind(sandbox.path("mnt/socket")).unwrap();
    UnixStream::connect(sandbox.path("mnt/socket")).unwrap();
    drop(listener);
    sandbox.remount("dev");
    assert_eq!(
        sandbox.sh("stat -c '%F %t:%T' mnt/wide mnt/socket"),
        "block special file fff:fffff\nsocket 0:0"
    );
    assert_eq!(
        sandbox.sh("head -c 2 mnt/zero; echo piped > mnt/fifo & cat mnt/fifo; wait"),
        "\0\0piped"
    );
    sandbox.finish();
}

#[test]
fn a_file_handle_outlives_the_mount_but_not_the_file() {
    const LIBC: &str = "libc = ctypes.CDLL(None, use_errno=True)";
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir -p mnt/a/dir; echo data > mnt/a/file");
    sandbox.sh(&python(&format!(
        "{LIBC}
for name in 'dir', 'file':
    handle = (ctypes.c_uint * 34)(128)
    path, mount = f'mnt/a/{{name}}'.encode(), ctypes.c_int()
    assert libc.name_to_handle_at(-100, path, handle, ctypes.byref(mount), 0) == 0
    open(name, 'wb').write(handle)"
    )));
    let reopen = python(&format!(
        "{LIBC}
dir, file = (libc.open_by_handle_at(os.open('mnt', 0), open(name, 'rb').read(), 0) for name in ('dir', 'file'))
print(os.read(file, 4).decode() if file >= 0 else errno.errorcode[ctypes.get_errno()])
print(os.path.relpath(os.readlink(f'/proc/self/fd/{{dir}}')))"
    ));
    sandbox.remount("");
    assert_eq!(sandbox.sh(&reopen), "data\nmnt/a/dir");
    let number = sandbox.sh("stat -c %i mnt/a/file; rm mnt/a/file");
    sandbox.remount("");
    assert_eq!(sandbox.sh(&reopen), "ESTALE\nmnt/a/dir");
    assert_eq!(sandbox.sh("touch mnt/heir; stat -c %i mnt/heir"), number);
    assert_eq!(sandbox.sh(&reopen), "ESTALE\nmnt/a/dir");
    sandbox.finish();
}
