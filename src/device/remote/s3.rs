//! Finding an object of S3 by the usual variables and files, and signing requests for it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};

use super::http::variable;

/// Each request is signed anew. This allows for a clock that is behind.
const VALID_FOR: Duration = Duration::from_secs(900);

pub(super) struct Object {
    bucket: Bucket,
    key: String,
    credentials: Mutex<Option<Credentials>>,
}

/// The settings under `[section]`. Those nested under `s3` count too, and those of other services do not.
fn section_of(text: &str, section: &str) -> Option<BTreeMap<String, String>> {
    let is_wanted = |line: &str| {
        let name = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        name.is_some_and(|(name, _)| name.split_whitespace().eq(section.split_whitespace()))
    };
    let mut lines = text.lines().skip_while(|line| !is_wanted(line.trim()));
    lines.next()?;
    let (mut settings, mut group) = (BTreeMap::new(), None);
    for line in lines.take_while(|line| !line.trim_start().starts_with('[')) {
        let Some((key, value)) = line.split_once('=') else { continue };
        let (key, value) = (key.trim().to_ascii_lowercase(), value.trim());
        group = group.filter(|_| line.starts_with([' ', '\t']));
        if value.is_empty() {
            group = Some(key);
        } else if group.as_ref().is_none_or(|group| group == "s3") {
            settings.insert(key, value.to_owned());
        }
    }
    Some(settings)
}

fn read_profile() -> Result<BTreeMap<String, String>, String> {
    let chosen = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
    let name = chosen.as_deref().unwrap_or("default");
    let read = |variable_name: &str, file: &str, sections: &[&str]| {
        let path = variable(variable_name).map(PathBuf::from);
        let path = path.or_else(|| Some(std::env::home_dir()?.join(".aws").join(file)))?;
        let text = std::fs::read_to_string(path).ok()?;
        sections.iter().find_map(|section| section_of(&text, section))
    };
    let config = read("AWS_CONFIG_FILE", "config", &[&format!("profile {name}"), name]);
    let credentials = read("AWS_SHARED_CREDENTIALS_FILE", "credentials", &[name]);
    let services = config.as_ref().and_then(|config| config.get("services"));
    let services =
        services.and_then(|it| read("AWS_CONFIG_FILE", "config", &[&format!("services {it}")]));
    if chosen.is_some() && config.is_none() && credentials.is_none() {
        return Err(format!(
            "the AWS profile `{name}` is in neither the config nor the credentials file"
        ));
    }
    Ok([config, services, credentials].into_iter().flatten().flatten().collect())
}

fn credentials_from(get: impl Fn(&str) -> Option<String>) -> Option<Credentials> {
    let (key, secret) = (get("aws_access_key_id")?, get("aws_secret_access_key")?);
    Some(match get("aws_session_token") {
        Some(token) => Credentials::new_with_token(key, secret, token),
        None => Credentials::new(key, secret),
    })
}

fn find_credentials(profile: &BTreeMap<String, String>) -> Option<Credentials> {
    credentials_from(|key| variable(&key.to_ascii_uppercase()))
        .or_else(|| credentials_from(|key| profile.get(key).cloned()))
}

impl Object {
    /// `name` is `BUCKET/KEY`.
    pub fn locate(name: &str) -> Result<Self, String> {
        let is_bucket =
            |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it));
        let (bucket, key) = (name.split_once('/'))
            .filter(|(bucket, key)| !bucket.is_empty() && is_bucket(bucket) && !key.is_empty())
            .ok_or("write it as s3://BUCKET/KEY")?;
        if key.split('/').any(|part| part == "." || part == "..") {
            return Err("a key with `.` or `..` in its path cannot be asked for".into());
        }
        let profile = read_profile()?;
        let in_profile = |key: &str| profile.get(key).cloned();
        let setting = |variables: [&str; 2], key| {
            variables.into_iter().find_map(variable).or_else(|| in_profile(key))
        };
        let region =
            setting(["AWS_REGION", "AWS_DEFAULT_REGION"], "region").unwrap_or("us-east-1".into());
        let own = setting(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"], "endpoint_url");
        // A certificate for all of AWS's buckets covers no name with a dot.
        let is_in_host = own.is_none() && !bucket.contains(['.', '_'])
            || in_profile("addressing_style").is_some_and(|it| it == "virtual");
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let endpoint = own.unwrap_or_else(|| format!("https://s3.{region}.{domain}"));
        let style = if is_in_host { UrlStyle::VirtualHost } else { UrlStyle::Path };
        let bucket = (format!("{}/", endpoint.trim_end_matches('/')).parse().ok())
            .and_then(|endpoint| Bucket::new(endpoint, style, bucket.to_owned(), region).ok())
            .ok_or("the S3 endpoint is not a URL like https://HOST; see AWS_ENDPOINT_URL and AWS_REGION")?;
        let credentials = find_credentials(&profile);
        let indirect = ["role_arn", "sso_session", "sso_start_url", "credential_process"];
        match indirect.into_iter().find(|it| credentials.is_none() && profile.contains_key(*it)) {
            Some(key) => Err(format!(
                "the AWS profile gets its keys through {key}, which is not supported; set those that `aws configure export-credentials --format env` prints"
            )),
            None => Ok(Object { bucket, key: key.to_owned(), credentials: credentials.into() }),
        }
    }

    pub fn signed_url(&self) -> url::Url {
        self.bucket.get_object(self.credentials.lock().as_ref(), &self.key).sign(VALID_FOR)
    }

    /// Reads the files again, as a session may have expired. Returns whether they have other keys now.
    pub fn renew_credentials(&self) -> bool {
        let found = read_profile().ok().and_then(|profile| find_credentials(&profile));
        found.is_some_and(|new| self.credentials.lock().replace(new.clone()) != Some(new))
    }

    /// For a request that was denied.
    pub fn remedy(&self) -> &'static str {
        match *self.credentials.lock() {
            Some(_) => "check the keys, the region and this machine's clock",
            None => {
                "no keys were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
            }
        }
    }
}
