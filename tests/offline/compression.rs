//! Compression as `pack`, `compact`, `info`, `map` and `check` show it.

use serde_json::Value;

use crate::support::Scratch;

/// Small files, two equal large ones, one that does not shrink, and one with odd holes.
const TREE: &str = "mkdir -p tree/dir; for n in $(seq 400); do seq $n 900 > tree/dir/$n; done
    seq 500000 > tree/big; cp tree/big tree/twin; head -c 600000 /dev/urandom > tree/noise
    echo middle | dd of=tree/sparse bs=1 seek=5000001 status=none; truncate -s 9M tree/sparse";

fn json(scratch: &Scratch, command: &str) -> Value {
    serde_json::from_str(&scratch.run(&format!("satchel {command} --json"))).unwrap()
}

fn figure(scratch: &Scratch, image: &str, name: &str) -> u64 {
    json(scratch, &format!("info {image}"))[name].as_u64().unwrap()
}

#[test]
fn pack_compresses_unless_it_is_told_not_to() {
    let scratch = Scratch::new();
    scratch.run(TREE);
    scratch.run("satchel pack tree a.img; satchel pack tree b.img --no-compress; satchel pack tree c.img --level 12");
    let [packed, plain] = ["a.img", "b.img"].map(|it| figure(&scratch, it, "image_bytes"));
    assert!(packed * 4 < plain, "{packed} of {plain}");
    assert_eq!(figure(&scratch, "b.img", "compressed_bytes"), 0);
    assert_ne!(
        figure(&scratch, "c.img", "compressed_bytes"),
        figure(&scratch, "a.img", "compressed_bytes")
    );
    let starts = |name| json(&scratch, &format!("map a.img {name}"))["extents"][0]["start"].clone();
    assert_eq!(starts("big"), starts("twin"));
    assert_eq!(json(&scratch, "map a.img noise")["extents"][0]["frame"], Value::Null);
    assert!(
        scratch.run("satchel info a.img; satchel map a.img").matches(" stored in ").count() == 2
    );
    for image in ["a", "b", "c"] {
        scratch
            .run(&format!("satchel check --data {image}.img; satchel unpack {image}.img {image}"));
        scratch.assert_same("tree", image);
    }
    assert_eq!(scratch.attempt("satchel pack tree d.img --level 23").status.code(), Some(2));
}

#[test]
fn the_bytes_do_not_depend_on_the_number_of_cores() {
    let scratch = Scratch::new();
    scratch.run(TREE);
    scratch.run(
        "export SOURCE_DATE_EPOCH=1700000000; one=$(taskset -pc $$ | grep -o '[0-9]*$')
         satchel pack tree a.img; taskset -c $one satchel pack tree b.img; cmp a.img b.img",
    );
}

#[test]
fn compact_compresses_and_decompresses() {
    let scratch = Scratch::new();
    scratch.run(TREE);
    scratch.run("satchel pack tree a.img --no-compress; satchel snapshot create a.img old; satchel pack tree b.img");
    scratch.run(
        "satchel compact a.img --compress; satchel check --data a.img; satchel unpack a.img one",
    );
    let [compacted, packed] = ["a.img", "b.img"].map(|it| figure(&scratch, it, "image_bytes"));
    assert!(compacted < packed + packed / 4, "{compacted} against {packed}");
    scratch.run(
        "satchel compact a.img --decompress; satchel check --data a.img; satchel unpack a.img two",
    );
    assert_eq!(figure(&scratch, "a.img", "compressed_bytes"), 0);
    scratch.assert_same("tree", "one");
    scratch.assert_same("tree", "two");
    let old = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/v1.img.zst");
    scratch.refuses(
        &format!("zstd -dq {old} -o v1.img; satchel compact v1.img --compress"),
        "satchel upgrade",
    );
}

#[test]
fn check_names_every_file_in_a_bad_frame_and_repair_saves_the_others() {
    let scratch = Scratch::new();
    scratch.run(TREE);
    scratch.run("satchel pack tree a.img");
    let start =
        |name: &str| json(&scratch, &format!("map a.img {name}"))["extents"][0]["start"].clone();
    let frame = start("dir/1");
    let (hit, spared): (Vec<_>, Vec<_>) =
        (1..=400).step_by(10).map(|n| format!("dir/{n}")).partition(|name| start(name) == frame);
    assert!(hit.len() > 1 && spared.len() > 1);
    scratch.run(&format!("echo rot | dd of=a.img bs=4096 seek={frame} conv=notrunc status=none"));
    let report = scratch.run("satchel check --data a.img || test $? = 4");
    assert!(hit.iter().all(|name| report.contains(&format!("/{name}: "))), "{report}");
    scratch.run("satchel check --repair a.img || test $? = 1; satchel unpack a.img out");
    for name in spared {
        scratch.run(&format!("cmp tree/{name} out/{name}"));
    }
    assert!(hit.iter().all(|name| !scratch.path(&format!("out/{name}")).exists()));
}
