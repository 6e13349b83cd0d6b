//! `satchel shell`, piped.

use crate::support::{Scratch, text};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/offline/scripts");

/// Runs commands that are separated by `;`. Returns both outputs and the status.
fn converse(scratch: &Scratch, image: &str, commands: &str) -> (String, String, i32) {
    std::fs::write(scratch.path("script"), commands.replace("; ", "\n")).unwrap();
    let output = scratch.attempt(&format!("satchel shell {image} < script"));
    (text(&output.stdout).replace('\n', ";"), text(&output.stderr), output.status.code().unwrap())
}

#[test]
fn scripts_give_their_output_however_they_were_saved() {
    let scratch = Scratch::new();
    for name in ["directory", "past-the-end", "paths", "read-write", "save-restore"] {
        let script = std::fs::read_to_string(format!("{SCRIPTS}/{name}.in")).unwrap();
        let expected = std::fs::read_to_string(format!("{SCRIPTS}/{name}.out")).unwrap();
        let windows =
            format!("\u{feff}# it's a comment\r\n\r\n{}", script.replace('\n', " # too\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let old_mac = script.trim_end().replace('\n', "\r");
        for bytes in [script.into(), windows.into(), old_mac.into(), utf16] {
            std::fs::write::<_, Vec<u8>>(scratch.path("script"), bytes).unwrap();
            assert_eq!(scratch.run("satchel shell < script"), expected, "{name}");
        }
    }
}

#[test]
fn an_error_prints_one_line_and_the_script_goes_on() {
    let mistakes = [
        "nonsense",
        "cr a",
        "op b",
        "cl 0",
        "rd 9 1",
        "rd 1 -1",
        "wr 1 xy 1",
        "wr 1",
        "cd a",
        "de /",
        "sk 1 18446744073709551615",
        "in missing",
        "in script",
        "sv script",
        "sv .",
        "cr 'b",
        "cp a a",
    ];
    let script = format!("cr a; op a; {}; wr 1 # 2; cat a", mistakes.join("; "));
    let (output, errors, status) = converse(&Scratch::new(), "", &script);
    assert_eq!((&output[..], status), ("a created;a opened 1;2 bytes written;##", 1));
    assert_eq!(errors.lines().count(), mistakes.len(), "{errors}");
}

#[test]
fn files_get_the_lowest_free_number_and_saving_closes_them() {
    let script = "create a; open a; op a; op a; close 2; op a; sv s.img; op a; exit; op a";
    let (output, _, status) = converse(&Scratch::new(), "", script);
    let expected =
        "a created;a opened 1;a opened 2;a opened 3;2 closed;a opened 2;disk saved;a opened 1;";
    assert_eq!((&output[..], status), (expected, 0));
}

#[test]
fn a_loaded_image_changes_only_when_saved_and_an_opened_one_at_once() {
    let scratch = Scratch::new();
    scratch.run("satchel mkfs a.img");
    for (image, script, names) in [
        ("a.img", "touch direct", "direct\n"),
        ("", "in a.img; touch unsaved", "direct\n"),
        ("", "in a.img; touch saved; sv a.img; touch later", "direct\nsaved\n"),
        ("a.img", "rm direct; sv a.img; sv b.img; in a.img; rm saved", "saved\n"),
    ] {
        assert_eq!(converse(&scratch, image, script).1, "");
        assert_eq!(scratch.run("satchel ls a.img"), names, "{script}");
    }
    assert_eq!(scratch.run("satchel ls b.img"), "saved\n");
}

#[test]
fn the_working_directory_follows_moves_and_removals() {
    let script = "mkdir -p 'a b/c'; cd a\\ b/c; touch f; mv ~/'a b' /x; pwd; cp -r /x /y; cp -r /x .; \
                  dr /y/c; rm f; rmdir ../c; pwd; cd; pwd";
    let (output, errors, _) = converse(&Scratch::new(), "", script);
    assert_eq!(output, "/x/c;[f];/x;/;");
    assert_eq!(errors, "satchel: line 7: /x: it cannot be copied onto or into itself\n");
}
