//! `satchel map`.

use satchelfs::Image;
use serde_json::{Value, json};

use crate::support::Scratch;

fn json_of(scratch: &Scratch, arguments: &str) -> Value {
    serde_json::from_str(&scratch.run(&format!("satchel map {arguments} --json"))).unwrap()
}

#[test]
fn every_block_has_one_use_and_extents_lead_to_the_data() {
    let scratch = Scratch::with_everything();
    scratch.run("satchel pack tree a.img; satchel put a.img tree/dir/sub/large plain");
    let map = json_of(&scratch, "a.img");
    let mut end = 0;
    for run in map["runs"].as_array().unwrap() {
        assert_eq!(run["start"], end);
        end += run["blocks"].as_u64().unwrap();
    }
    // After the last used block come only the few that are kept for deleting.
    let spares = scratch.path("a.img").metadata().unwrap().len() / 4096 - end;
    assert!(spares <= 20, "{spares}");
    let totals = map["blocks"].as_object().unwrap();
    assert_eq!(totals.values().map(|blocks| blocks.as_u64().unwrap()).sum::<u64>(), 1 << 28);
    assert!(totals.iter().all(|(name, blocks)| (blocks == 0) == (name == "shared")), "{totals:?}");

    let extent = &json_of(&scratch, "a.img plain")["extents"][0];
    let skip = extent["start"].as_u64().unwrap() * 4096;
    scratch.run(&format!("cmp -n 4096 a.img tree/dir/sub/large {skip} 0"));
}

#[test]
fn fragments_and_gaps_are_counted() {
    let scratch = Scratch::new();
    let image = Image::create(scratch.path("a.img"), &Default::default()).unwrap();
    let files = ["woven", "gone"].map(|name| image.create_file(name).unwrap());
    for block in 0..3 {
        files.iter().for_each(|file| file.write_all_at(&[1; 4096], block * 4096).unwrap());
    }
    image.write("whole", [1; 9000]).unwrap();
    drop(files);
    let before = {
        image.close().unwrap();
        json_of(&scratch, "a.img")["fragmentation"].clone()
    };
    scratch.run("satchel rm a.img gone");
    let after = &json_of(&scratch, "a.img")["fragmentation"];
    assert_eq!(
        [&after["files"], &after["fragmented_files"], &after["fragments"]],
        [&json!(2), &json!(1), &json!(4)]
    );
    assert_eq!(after["free_runs"], before["free_runs"].as_u64().unwrap() + 3);
    assert!(scratch.run("satchel map a.img woven").contains("extents: 3, fragments: 3"));
}

#[test]
fn names_stay_text_in_the_svg() {
    let scratch = Scratch::new();
    let svg = scratch.run(
        r#"name=$(printf '<b>&\033\377'); satchel mkfs a.img; seq 9999 | satchel put a.img - "$name"
           satchel map a.img "$name" --svg a.svg >&2; cat a.svg"#,
    );
    assert!(svg.contains(r"<title>a.img: &lt;b&gt;&amp;\u{1b}\xff</title>"), "{svg}");
    assert!(svg.contains("this file, 48.00 KiB"), "{svg}");
}

#[test]
fn shared_blocks_are_counted_once() {
    let scratch = Scratch::new();
    scratch.run(
        "satchel mkfs a.img; head -c 40960 /dev/urandom | satchel put a.img - f
         satchel snapshot create a.img s; printf 'op f\nsk 1 8192\nwr 1 x 1' | satchel shell a.img",
    );
    let blocks = &json_of(&scratch, "a.img")["blocks"];
    assert_eq!([&blocks["shared"], &blocks["data"]], [9, 2]);
    let listing = scratch.run("satchel map a.img f --svg a.svg");
    assert_eq!(listing.matches("shared by 2").count(), 2, "{listing}");
    scratch.run("grep 'this file, 40.00 KiB' a.svg; grep '>data, 4.00 KiB' a.svg");
}
