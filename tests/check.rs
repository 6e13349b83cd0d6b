//! `satchel check` as a user runs it: its exit statuses and what it prints.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use satchelfs::{CreateOptions, Image};
use serde_json::{Value, json};
use tempfile::TempDir;

const NAME: &str = "/dir/evil\x1b[2J\nname";
const ESCAPED: &str = r"/dir/evil\u{1b}[2J\nname";

/// The status, standard output and standard error.
fn check(image: &Path, flags: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_satchel"));
    let output = command.arg("check").arg(image).args(flags).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, err)
}

fn populated() -> (TempDir, PathBuf) {
    let dir = TempDir::new().unwrap();
    let (path, mut options) = (dir.path().join("image"), CreateOptions::default());
    options.size = Some(16 << 20);
    let image = Image::create(&path, &options).unwrap();
    image.create_dir("/dir").unwrap();
    image.write(NAME, [b'v'; 6000]).unwrap();
    image.write("/bystander", [b'b'; 6000]).unwrap();
    image.close().unwrap();
    (dir, path)
}

fn rot_data(path: &Path) {
    let block = fs::read(path).unwrap().chunks(4096).position(|block| block == [b'v'; 4096]);
    let file = fs::OpenOptions::new().write(true).open(path).unwrap();
    file.write_all_at(b"w", block.unwrap() as u64 * 4096).unwrap();
}

#[test]
fn a_clean_image_gives_0_and_is_not_written_to() {
    let (_dir, path) = populated();
    let before = fs::read(&path).unwrap();
    for flags in [&[][..], &["--data"], &["--repair"]] {
        let (status, out, err) = check(&path, flags);
        assert_eq!((status, &*err), (0, ""));
        assert!(out.contains(": clean; inodes: 4"), "{out}");
    }
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn damaged_data_gives_4_then_1_then_0() {
    let (_dir, path) = populated();
    rot_data(&path);
    assert_eq!(check(&path, &[]).0, 0);
    let (status, out, _) = check(&path, &["--data"]);
    assert_eq!(status, 4);
    assert!(out.starts_with(&format!("{ESCAPED}: bytes 0-4095 do not match")), "{out}");

    let (status, out, _) = check(&path, &["--repair"]);
    assert_eq!(status, 1);
    assert!(out.contains(&format!("repair: {ESCAPED}: lost bytes 0-4095;")), "{out}");
    assert!(!out.contains('\x1b') && !out.contains("bystander"), "{out}");
    assert_eq!(check(&path, &["--data"]).0, 0);
    let image = Image::open_read_only(&path).unwrap();
    assert_eq!(image.read("/bystander").unwrap(), [b'b'; 6000]);
    assert_eq!(image.read_dir("/lost+found").unwrap().len(), 1);
}

#[test]
fn json_is_one_object() {
    let (_dir, path) = populated();
    rot_data(&path);
    let report = |flag| serde_json::from_str::<Value>(&check(&path, &[flag, "--json"]).1).unwrap();
    let damaged = report("--data");
    assert_eq!(damaged["status"], "damaged");
    assert_eq!(damaged["problems"][0]["paths"], json!([ESCAPED]));
    let repaired = report("--repair");
    assert_eq!((&repaired["status"], &repaired["remaining"]), (&json!("repaired"), &json!([])));
    assert_eq!(repaired["actions"][0]["paths"], json!([ESCAPED]));
    assert_eq!(report("--data")["status"], "clean");
}

#[test]
fn what_cannot_be_checked_gives_8_and_one_line() {
    let (dir, locked) = populated();
    let (missing, foreign, truncated) =
        (dir.path().join("missing"), dir.path().join("foreign"), dir.path().join("truncated"));
    fs::write(&foreign, [1; 10_000]).unwrap();
    let whole = fs::read(&locked).unwrap();
    fs::write(&truncated, &whole[..whole.len() - 4096]).unwrap();
    let _writer = Image::open(&locked).unwrap();
    for (path, cause) in [
        (missing, "No such file"),
        (foreign, "not a satchel image"),
        (truncated, "is truncated"),
        (locked, "in use by"),
    ] {
        let before = fs::read(&path).ok();
        let (status, out, err) = check(&path, &["--repair"]);
        assert_eq!((status, &*out, err.lines().count()), (8, "", 1), "{err}");
        assert!(err.contains(cause), "{err}");
        assert!(fs::read(&path).ok() == before);
    }
}
