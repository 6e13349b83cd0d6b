//! Buckets, with keys from the usual variables and files.

use crate::support::Site;

fn bucket(arguments: &str) -> Site {
    let site = Site::new();
    site.run("mkdir -p www/bucket/dir; mv www/img 'www/bucket/dir/my env+1'");
    let tools = concat!(env!("CARGO_TARGET_TMPDIR"), "/../test-tools/bin");
    site.sh(&format!("PATH={tools}:$PATH; command -v rclone || {{ echo 'rclone is missing; run make test' >&2; false; }}"));
    let port = site.ports[2];
    site.start(&format!("PATH={tools}:$PATH exec rclone serve s3 --config /dev/null --addr 127.0.0.1:{port} {arguments} www"), port);
    site
}

const IMAGE: &str = "'s3://bucket/dir/my env+1'";

#[test]
fn requests_are_signed_with_the_keys_of_the_environment_or_a_profile() {
    let site = bucket("--auth-key made-up,SECRET");
    let with = |secret| {
        format!("AWS_ENDPOINT_URL=$OWN AWS_ACCESS_KEY_ID=made-up AWS_SECRET_ACCESS_KEY={secret}")
    };
    site.run(&format!("{} satchel run {IMAGE} mnt -- diff -r mnt tree", with("SECRET")));
    site.refuses(&format!("{} satchel ls {IMAGE}", with("WRONG-SECRET")), "check the keys");
    site.refuses(&format!("{} satchel ls s3://bucket/missing", with("SECRET")), "404");
    site.refuses(&format!("AWS_ENDPOINT_URL=$OWN satchel ls {IMAGE}"), "no keys were found");
    site.run(&format!(
        r#"mkdir .aws; printf '[default]\nregion=a\n[profile job]\nregion = b\nendpoint_url = %s\n' $OWN >.aws/config
        printf '[default]\naws_access_key_id=no\n[job]\naws_access_key_id = made-up\naws_secret_access_key = SECRET\n' >.aws/credentials
        satchel cache clear; AWS_PROFILE=job satchel cat {IMAGE} big | cmp - tree/big"#
    ));
    site.refuses(&format!("AWS_PROFILE=none satchel ls {IMAGE}"), "profile `none`");
}

#[test]
fn without_keys_it_goes_unsigned_and_a_session_token_is_sent() {
    let site = bucket("");
    site.run(&format!("AWS_ENDPOINT_URL_S3=$OWN satchel cat {IMAGE} big | cmp - tree/big"));
    site.start_nginx();
    site.run(&format!(
        "AWS_ENDPOINT_URL=$WEB AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=SECRET AWS_SESSION_TOKEN=made-up satchel ls {IMAGE}"
    ));
    let log = site.take_log();
    assert!(log.contains("X-Amz-Security-Token=made-up") && !log.contains("SECRET"), "{log}");
}
