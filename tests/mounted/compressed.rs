//! A packed image is as writable as any other.

use crate::common::{Sandbox, USER};

#[test]
fn every_change_works_on_compressed_files_as_on_the_host() {
    let s = Sandbox::new();
    let same = s.sh_as(
        USER,
        r#"rmdir mnt; mkdir mnt host; cd host
        for name in over append cut punch source target; do seq 300000 | sed s/^/$name/ >$name; done
        echo end | dd of=sparse bs=1 seek=9M status=none; cd ..
        satchel pack host img; satchel mount img mnt -o cache=1M; satchel snapshot create mnt old
        cp -a host old
        for dir in host mnt; do (
            cd $dir
            echo new | dd of=over bs=1 seek=600001 conv=notrunc status=none; echo more >>append
            truncate -s 700001 cut; truncate -s 2M cut; fallocate -p -o 100000 -l 50000 punch
            python3 -c 'import os; os.copy_file_range(os.open("source", 0), os.open("target", 1), 900000, 8192, 4096)'
            python3 -c 'import os; print(os.lseek(os.open("punch", 0), 0, os.SEEK_HOLE), os.lseek(os.open("sparse", 0), 0, os.SEEK_DATA))'
            test $(($(stat -c '%b * %B - %s' source))) -ge 0
        ) done
        satchel clone mnt/source mnt/copy; cp host/source host/copy
        satchel umount mnt; satchel check --data img >/dev/null; satchel mount img mnt
        diff -r host mnt; diff -r old mnt/.snapshots/old; satchel umount mnt"#,
    );
    assert_eq!(same, "102400 9437184\n102400 9437184");
}

#[test]
fn a_packed_image_on_a_full_volume_can_be_emptied() {
    let s = Sandbox::new();
    s.sh("mkdir tree; for n in $(seq 300); do seq $n 3000 >tree/$n; done; satchel pack tree img --size 8M");
    s.mount("");
    s.sh("cat /dev/urandom >mnt/fill 2>/dev/null || true; truncate -s 0 mnt/1; rm mnt/[0-9]*");
    assert_eq!(s.figure("compressed_bytes"), 0);
    s.finish();
}
