//! Finding an object of S3 by the usual variables and files, and signing requests for it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};

use super::http::variable;

/// Each request is signed anew. This allows for a clock that is behind.
const VALID_FOR: Duration = Duration::from_secs(900);

pub(super) struct Object {
    bucket: Bucket,
    key: String,
    credentials: Option<Credentials>,
}

/// The settings under `[section]`. Those nested under another are taken as if they were not.
fn section_of(text: &str, section: &str) -> Option<BTreeMap<String, String>> {
    let is_wanted = |line: &str| {
        let name = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        name.is_some_and(|(name, _)| name.split_whitespace().eq(section.split_whitespace()))
    };
    let mut lines = text.lines().map(str::trim).skip_while(|line| !is_wanted(line));
    lines.next()?;
    let settings =
        lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    Some(
        settings
            .map(|(key, value)| (key.trim().to_ascii_lowercase(), value.trim().to_owned()))
            .collect(),
    )
}

fn read_profile() -> Result<BTreeMap<String, String>, String> {
    let chosen = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
    let name = chosen.as_deref().unwrap_or("default");
    let read = |variable_name, file, sections: &[&str]| {
        let path = variable(variable_name).map(PathBuf::from);
        let path = path.or_else(|| Some(std::env::home_dir()?.join(".aws").join(file)))?;
        let text = std::fs::read_to_string(path).ok()?;
        sections.iter().find_map(|section| section_of(&text, section))
    };
    let config = read("AWS_CONFIG_FILE", "config", &[&format!("profile {name}"), name]);
    let credentials = read("AWS_SHARED_CREDENTIALS_FILE", "credentials", &[name]);
    if chosen.is_some() && config.is_none() && credentials.is_none() {
        return Err(format!(
            "the AWS profile `{name}` is in neither the config nor the credentials file"
        ));
    }
    Ok(config.into_iter().chain(credentials).flatten().collect())
}

fn credentials_from(get: impl Fn(&str) -> Option<String>) -> Option<Credentials> {
    let (key, secret) = (get("aws_access_key_id")?, get("aws_secret_access_key")?);
    Some(match get("aws_session_token") {
        Some(token) => Credentials::new_with_token(key, secret, token),
        None => Credentials::new(key, secret),
    })
}

impl Object {
    /// `name` is `BUCKET/KEY`.
    pub fn locate(name: &str) -> Result<Self, String> {
        let is_bucket =
            |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it));
        let (bucket, key) = (name.split_once('/'))
            .filter(|(bucket, key)| !bucket.is_empty() && is_bucket(bucket) && !key.is_empty())
            .ok_or("write it as s3://BUCKET/KEY")?;
        let profile = read_profile()?;
        let in_profile = |key: &str| profile.get(key).filter(|value| !value.is_empty()).cloned();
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
        let credentials = credentials_from(|key| variable(&key.to_ascii_uppercase()))
            .or_else(|| credentials_from(in_profile));
        Ok(Object { bucket, key: key.to_owned(), credentials })
    }

    pub fn signed_url(&self) -> url::Url {
        self.bucket.get_object(self.credentials.as_ref(), &self.key).sign(VALID_FOR)
    }

    /// For a request that was denied.
    pub fn remedy(&self) -> &'static str {
        match self.credentials {
            Some(_) => "check the keys, the region and this machine's clock",
            None => {
                "no keys were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
            }
        }
    }
}
