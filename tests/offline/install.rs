//! `make install` and `make uninstall`.

use crate::support::Scratch;

#[test]
fn an_installation_works_and_goes_without_a_trace() {
    let scratch = Scratch::new();
    let make = format!(
        r#"make -sC '{}' BINARY="$(command -v satchel)" PREFIX=/opt DESTDIR="$PWD/a root""#,
        env!("CARGO_MANIFEST_DIR")
    );
    scratch.run(&format!(
        r#"{make} install; mv 'a root' moved; cd moved/opt
           sbin/mkfs.satchel ../../a.img; sbin/fsck.satchel ../../a.img; [ -z "$(find . -xtype l)" ]
           file -m share/file/magic/satchel ../../a.img | grep -q "satchel file system image, version 2$"
           grep -q allow_other share/man/man1/satchel-run.1
           grep -q SOURCE_DATE_EPOCH share/man/man1/satchel-pack.1
           grep -q allow_other share/man/man8/mount.satchel.8
           bash -c '. share/bash-completion/completions/satchel; complete -p satchel'"#
    ));
    assert_eq!(
        scratch.run(&format!("mv moved 'a root'; {make} uninstall; find 'a root' ! -type d")),
        ""
    );
}
