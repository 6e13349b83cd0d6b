//! Extended attributes.

use nix::errno::Errno;
use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::common::{Sandbox, USER};
use crate::{errno, noise};

#[test]
fn a_file_holds_a_thousand_xattrs_and_values_of_64_kib() {
    let sandbox = Sandbox::mounted("");
    let file = sandbox.path("mnt/file");
    sandbox.sh("touch mnt/file");
    let name = |n: u64| format!("{}.{n}", ["user", "trusted", "security"][n as usize % 3]);
    let value = |n: u64| noise(if n % 100 == 1 { 65536 } else { n as usize % 300 }, n);
    (0..1000).for_each(|n| xattr::set(&file, name(n), &value(n)).unwrap());
    assert_eq!(errno(xattr::set(&file, "user.big", &noise(65537, 0))), Errno::E2BIG);
    sandbox.remount("");
    assert_eq!(xattr::list(&file).unwrap().count(), 1000);
    for n in 0..1000 {
        assert!(xattr::get(&file, name(n)).unwrap() == Some(value(n)), "{}", name(n));
        xattr::remove(&file, name(n)).unwrap();
    }
    assert_eq!(sandbox.sh("getfattr -m - mnt/file; stat -c %b mnt/file"), "0");
    sandbox.finish();
}

#[test]
fn flags_short_buffers_and_namespaces_are_respected() {
    use rustix::io::Errno;
    let sandbox = Sandbox::mounted("allow_other");
    let file = sandbox.path("mnt/file");
    sandbox.sh("chmod 755 mnt; touch mnt/file; chmod 644 mnt/file; setfattr -n trusted.t mnt/file");
    assert_eq!(setxattr(&file, "user.a", b"one", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(setxattr(&file, "user.a", b"one", XattrFlags::CREATE), Ok(()));
    assert_eq!(setxattr(&file, "user.a", b"two", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(getxattr(&file, "user.a", &mut [0; 2]), Err(Errno::RANGE));
    assert_eq!(setxattr(&file, "other.a", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    assert_eq!(
        sandbox.sh_as(USER, &crate::python("print(os.listxattr('mnt/file'))")),
        "['user.a']"
    );
    sandbox.finish();
}
