//! Programs that are hard on FUSE file systems.

use crate::common::{Sandbox, scaled};
use crate::support::POPULATE;

#[test]
fn a_second_rsync_finds_nothing_to_do() {
    let s = Sandbox::mounted("");
    s.sh(&format!("mkdir tree; cd tree; {POPULATE}; touch -d @-1000000.5 tiny"));
    let rsync = "rsync -aHAX --modify-window=-1 --itemize-changes tree/ mnt/copy";
    assert_ne!(s.sh(rsync), "");
    s.remount("");
    assert_eq!(s.sh(rsync), "");
    assert_eq!(s.describe("mnt/copy"), s.describe("tree"));
}

#[test]
fn sqlite_writers_share_a_mapped_write_ahead_log() {
    let s = Sandbox::mounted("");
    let mode = s.sh("sqlite3 mnt/db 'pragma journal_mode = wal; create table t(writer, data)'");
    assert_eq!(mode, "wal");
    let rows = scaled(100, 2000);
    let writers = [0, 1, 2, 3].map(|writer| {
        s.spawn(&format!(
            "for _ in $(seq {rows}); do echo 'insert into t values({writer}, randomblob(3000));'
            done | sqlite3 -bail -cmd '.timeout 200000' -cmd 'pragma mmap_size = 100000000' mnt/db"
        ))
    });
    writers.into_iter().for_each(|writer| drop(writer.finish().succeeds()));
    s.remount("");
    let found = s.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'");
    assert_eq!(found, format!("ok\n{}", 4 * rows));
}

fn serves_as_upper_layer(mount_overlay: &str) {
    let s = Sandbox::mounted("dev");
    s.sh("mkdir -p lower/{dir,gone} merged mnt/{upper,work}
        for name in edited deleted renamed dir/file gone/file; do echo $name >lower/$name; done");
    let layers = "lowerdir=$PWD/lower,upperdir=$PWD/mnt/upper,workdir=$PWD/mnt/work";
    let mount = format!("{mount_overlay} -o {layers} merged");
    s.sh(&format!(
        "{mount}; cd merged
        echo more >>edited; rm deleted; mv renamed new; mv dir moved; rm -r gone; mkdir gone
        cd ..; umount merged"
    ));
    s.remount("dev");
    assert_eq!(
        s.sh(&format!("{mount}; cd merged; grep -r . | sort; ls")),
        "edited:edited\nedited:more\nmoved/file:dir/file\nnew:renamed\nedited\ngone\nmoved\nnew"
    );
    s.sh("umount merged");
    s.finish();
}

#[test]
fn the_kernels_overlay_takes_a_mount_as_its_upper_layer() {
    serves_as_upper_layer("mount -t overlay overlay");
}

#[test]
fn fuse_overlayfs_takes_a_mount_as_its_upper_layer() {
    serves_as_upper_layer("fuse-overlayfs");
}
