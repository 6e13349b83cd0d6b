//! `pack --oci` and `pack --exclude`, with umoci as the reference.

use crate::support::{Scratch, text};

const THREE_LAYERS: &str = r#"
umoci init --layout oci; umoci new --image oci:one
layer() { tar --format=pax --xattrs -C $1 -cf $1.tar "${@:2}"; umoci raw add-layer --image oci:one $1.tar; }
mkdir -p a/{usr/lib,opaque/sub,gone/deep,becomes-file} b/{opaque/sub,lib} c/{gone,becomes-dir}
ln -s usr/lib a/lib; seq 5000 | tee a/{first,opaque/old,opaque/sub/old,becomes-file/x,becomes-dir,replaced}
echo SECRET$(seq 99) > a/gone/deep/key; ln a/first a/second; chown 5:6 a/first; chmod 4755 a/first
setfattr -n user.a -v b a/first; mkfifo a/fifo; layer a .
touch b/{.wh.first,.wh.gone,.wh.never,opaque/.wh..wh..opq}; echo new | tee b/{opaque/sub/new,lib/through,replaced,becomes-file}
layer b --no-recursion .wh.first .wh.gone .wh.never opaque/sub opaque/sub/new opaque/.wh..wh..opq opaque/sub lib/through replaced becomes-file
touch c/.wh.own; echo own | tee c/{own,gone/again,second}; chmod 700 c/gone; ln c/second c/third
tar -C c -cf c.tar --no-recursion gone gone/again becomes-dir own .wh.own second third; tar --delete -f c.tar second
umoci raw add-layer --image oci:one c.tar; umoci gc --layout oci; umoci unpack --image oci:one bundle
"#;

/// The older form of `docker save`, in `saved`.
const AS_DOCKER_SAVES: &str = r#"
mkdir saved; config=$(grep -l diff_ids oci/blobs/sha256/*); cp $config saved/${config##*/}.json
for it in a b c; do id=$(echo $it | sha256sum | head -c64); mkdir saved/$id; cp $it.tar saved/$id/layer.tar; layers+=",\"$id/layer.tar\""; done
echo "[{\"Config\":\"${config##*/}.json\",\"RepoTags\":[\"name:one\"],\"Layers\":[${layers#,}]}]" > saved/manifest.json
"#;

fn with_container() -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&[THREE_LAYERS, AS_DOCKER_SAVES].concat());
    scratch
}

#[test]
fn layers_give_the_tree_that_umoci_gives() {
    let scratch = with_container();
    for pack in [
        "satchel pack --oci oci",
        "tar -C oci -cf oci.tar .; satchel pack --oci oci.tar",
        "satchel pack --oci --tag name:one saved",
        "tar -C saved -cz . | satchel pack --no-compress --oci -",
    ] {
        scratch.run(&format!(
            "rm -rf out a.img; {pack} a.img; satchel check --data a.img; satchel unpack a.img out"
        ));
        scratch.assert_same("bundle/rootfs", "out");
    }
    assert_eq!(scratch.run("grep -c SECRET a.img || true; stat -c %h out/third"), "0\n2\n");
}

#[test]
fn a_wrong_digest_is_refused_and_leaves_no_image() {
    let scratch = with_container();
    for blob in scratch.run("ls oci/blobs/sha256/* saved/*/layer.tar saved/[0-9a-f]*.json").lines()
    {
        let top = blob.split('/').next().unwrap();
        let spoil = format!(
            "cp {blob} kept; printf '~~' | dd of={blob} bs=1 seek=100 conv=notrunc status=none"
        );
        scratch.refuses(
            &format!("{spoil}; satchel pack --oci {top} a.img"),
            "does not match its digest",
        );
        scratch.run(&format!("cp kept {blob}; test ! -e a.img"));
    }
}

#[test]
fn a_layer_may_end_with_its_last_byte_but_must_have_its_stated_size() {
    let scratch = Scratch::new();
    scratch.run("umoci init --layout oci; umoci new --image oci:one; echo hello > f; umoci insert --image oci:one f /etc/f");
    assert_eq!(
        scratch.run("satchel pack --oci oci a.img 2>&1; satchel cat a.img etc/f"),
        "hello\n"
    );
    let denied = scratch.attempt_as_nobody("satchel pack --oci oci b.img").stderr;
    assert!(text(&denied).contains("Permission denied"), "{}", text(&denied));
    scratch.refuses(
        r#"sed -i 's/"size":/&1/' oci/index.json; satchel pack --oci oci b.img"#,
        "bytes, not 1",
    );
}

#[test]
fn the_user_is_told_which_flag_is_missing() {
    let scratch = with_container();
    scratch.warns("satchel pack oci a.img", "pass --oci");
    scratch.warns("tar -C saved -c . | satchel pack - b.img", "pass --oci");
    scratch.refuses("satchel pack --oci a c.img", "not a container image");
    scratch.refuses(
        "umoci new --image oci:two; satchel pack --oci oci c.img",
        "--tag with one of: one, two",
    );
    assert_eq!(scratch.run("satchel pack --oci --tag two oci c.img; satchel ls c.img"), "");
}

#[test]
fn exclusions_are_the_same_for_a_directory_a_tar_and_a_pipe() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir -p tree/{cache/x,src/cache,src/top,top}; cd tree; touch cache/x/y src/{a.o,a.c,top/kept} top/gone
         echo shared > a.o; ln a.o z; ln z zz; tar --sort=name -cf ../t.tar .",
    );
    for pack in ["satchel pack tree", "satchel pack t.tar", "cat t.tar | satchel pack -"] {
        let listing = scratch.run(&format!(
            "rm -rf out; {pack} a.img -f --exclude '*.o' --exclude cache/ --exclude /top
             satchel unpack a.img out; cd out; find * | sort | xargs; cat z; stat -c %h z"
        ));
        assert_eq!(listing, "src src/a.c src/top src/top/kept z zz\nshared\n2\n");
    }
    assert_eq!(scratch.attempt("satchel pack tree b.img --exclude '['").status.code(), Some(2));
}
