//! Every command that only reads an image takes a URL.

use crate::support::Site;

#[test]
fn the_reading_commands_work_and_the_writing_ones_refuse() {
    let site = Site::served();
    site.run(
        "satchel ls $WEB/img dir | grep -cx 200; satchel cat $WEB/img dir/7 | cmp - tree/dir/7
         satchel get $WEB/img big got; cmp got tree/big; satchel unpack $WEB/img out; diff -r out tree
         satchel info $WEB/img; satchel check --data $WEB/img; satchel diff $WEB/img www/img
         satchel copy $WEB/img copy; satchel diff copy www/img; satchel map $WEB/img
         satchel mount $WEB/img mnt; diff -r mnt tree; grep -q \"^$WEB/img $PWD/mnt fuse.satchel ro,\" /proc/mounts; satchel umount mnt",
    );
    for command in [
        "rm $WEB/img big",
        "compact $WEB/img",
        "seal --undo $WEB/img",
        "mkfs $WEB/new",
        "pack tree $WEB/new",
    ] {
        site.refuses(&format!("satchel {command}"), "a URL can only be read");
    }
}

#[test]
fn only_what_is_read_is_fetched() {
    let site = Site::served();
    site.run("head -c 40M /dev/urandom >tree/dir/large; satchel pack tree www/large");
    site.run("satchel run $WEB/large mnt -- dd if=mnt/dir/large of=/dev/null bs=4k skip=5000 count=1 status=none");
    let (requests, bytes) = site.traffic();
    assert!(requests < 15 && bytes < 5 << 20, "{requests}, {bytes}");
    site.run("satchel cat $WEB/large dir/large | cmp - tree/dir/large");
    let (requests, bytes) = site.traffic();
    assert!(requests < 80 && bytes < 50 << 20, "{requests}, {bytes}");
}

#[test]
fn a_url_is_a_base_for_forks_and_for_throwaway_layers() {
    let site = Site::served();
    site.run(
        "satchel fork $WEB/img layer; satchel run layer mnt -- sh -ec 'echo new >>mnt/dir/1; cmp mnt/big tree/big'
         satchel check --data layer; satchel run $WEB/img mnt --ephemeral -- sh -ec 'rm mnt/big; cmp mnt/dir/1 tree/dir/1'
         satchel fork www/img www/upper; satchel rm www/upper big; satchel cat $WEB/upper dir/2 | cmp - tree/dir/2",
    );
    assert_eq!(site.run("satchel diff $WEB/img layer || true"), "M /dir/1");
}

#[test]
fn certificates_are_verified() {
    let site = Site::served();
    site.refuses("satchel ls $TLS/img", "certificate is refused");
    site.refuses(
        "SSL_CERT_FILE=cert.pem satchel ls ${TLS/localhost/127.0.0.1}/img",
        "certificate is refused",
    );
    site.refuses("SSL_CERT_FILE=cert.pem satchel ls $TLS/moved", "less secure");
    site.run("SSL_CERT_FILE=cert.pem satchel run $TLS/img mnt -- diff -r mnt tree");
}

#[test]
fn no_secret_is_shown_stored_or_passed_on() {
    let site = Site::served();
    let shown = site.run(
        "url=$WEB/signed/img?token=SECRET
         RUST_LOG=trace satchel run $url mnt -o log=log -- sh -c 'cat /proc/mounts; satchel info mnt; cmp mnt/big tree/big'
         satchel check $url; satchel map $url --svg map.svg; satchel cache info; satchel fork $url layer
         satchel run layer mnt -o base=$url -- cmp mnt/big tree/big; cat log map.svg; grep -ral SECRET layer cache || true",
    );
    assert!(!shown.contains("SECRET") && !shown.contains("cache/satchel/"), "{shown}");
    site.refuses("satchel ls layer", "403");
    site.refuses("satchel cat $WEB/missing?token=SECRET x", "404");
    site.run(": >access; satchel cat http://me:SECRET@${WEB#*//}/moved big | cmp - tree/big");
    let log = site.take_log();
    assert!(log.contains(" /moved Basic ") && log.matches(" /moved ").count() == 1, "{log}");
    assert!(
        log.lines().filter(|line| line.contains(" /img ")).all(|line| line.ends_with(" -")),
        "{log}"
    );
}

#[test]
fn the_proxy_variables_are_honoured() {
    let site = Site::served();
    site.start_faulty_server();
    site.run("http_proxy=$OWN no_proxy=127.0.0.1 satchel ls $WEB/img; https_proxy=$OWN satchel ls $WEB/img; test ! -e tunnels");
    site.run("SSL_CERT_FILE=cert.pem https_proxy=$OWN satchel cat $TLS/img big | cmp - tree/big; test -e tunnels");
}
