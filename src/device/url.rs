//! The name of an image may be a URL, and a URL may hold secrets.

use std::path::{Path, PathBuf};

const SCHEMES: [&str; 3] = ["http://", "https://", "s3://"];

pub(crate) fn as_url(name: &Path) -> Option<&str> {
    let has_scheme = |text: &&str| {
        SCHEMES.iter().any(|scheme| {
            text.get(..scheme.len()).is_some_and(|it| it.eq_ignore_ascii_case(scheme))
        })
    };
    name.to_str().filter(has_scheme)
}

/// Without a URL's password and query. No other form of a name may be shown or stored.
pub(crate) fn redact(name: &Path) -> PathBuf {
    let Some((scheme, mut rest)) = as_url(name).and_then(|url| url.split_once("://")) else {
        return name.to_owned();
    };
    // A password that was not escaped may hold any sign. Then no port follows the first colon.
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    let is_port = |text: &str| text.parse::<u16>().is_ok() || text.ends_with(']');
    if !authority.contains('@')
        && authority.rsplit_once(':').is_some_and(|(_, last)| !is_port(last))
    {
        rest = rest.rsplit_once('@').map_or(rest, |(_, after)| after);
    }
    // In the key of an object, these have no meaning.
    if !scheme.eq_ignore_ascii_case("s3") {
        rest = &rest[..rest.find(['?', '#']).unwrap_or(rest.len())];
    }
    let host = rest[..rest.find('/').unwrap_or(rest.len())].rfind('@').map_or(0, |at| at + 1);
    format!("{scheme}://{}", &rest[host..]).into()
}

/// Takes the secrets out of a message that may quote any of `words`, or a URL within one.
pub(crate) fn redact_within<'w>(
    mut message: String,
    words: impl Iterator<Item = &'w str>,
) -> String {
    for word in words.flat_map(|word| [word].into_iter().chain(word.split(','))) {
        let start = SCHEMES.iter().filter_map(|it| word.to_ascii_lowercase().find(it)).min();
        if let Some(url) = start.map(|start| &word[start..]) {
            message = message.replace(url, &redact(Path::new(url)).to_string_lossy());
        }
    }
    message
}

/// What a relative name leads to from the directory of `url`. It never leaves the host or bucket.
pub(crate) fn beside(url: &Path, name: &str) -> PathBuf {
    let url = redact(url).to_string_lossy().into_owned();
    let (mut parts, is_http): (Vec<_>, _) =
        (url.split('/').map(str::to_owned).collect(), url.starts_with(['h', 'H']));
    let escape = |byte: u8| match byte {
        b'!'..=b'~' if !b"%?#\\".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    for part in [".."].into_iter().chain(name.split('/')) {
        match part {
            "" | "." => {}
            ".." => parts.truncate((parts.len() - 1).max(3)),
            _ if is_http => parts.push(part.bytes().map(escape).collect()),
            _ => parts.push(part.to_owned()),
        }
    }
    parts.join("/").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_names_stay() {
        for (name, shown) in [
            ("https://me:p@ss@host:1/a@b?X-Amz-Signature=1#f", "https://host:1/a@b"),
            ("HTTP://host?token=a/b@c", "HTTP://host"),
            ("s3://key:secret@bucket/what?", "s3://bucket/what?"),
            ("s3://key:sec/ret@bucket/x", "s3://bucket/x"),
            ("http://me:sec#ret@host/x", "http://host/x"),
            ("http://[::1]/a@b", "http://[::1]/a@b"),
            ("dir/me@host?", "dir/me@host?"),
        ] {
            assert_eq!(redact(Path::new(name)).to_str(), Some(shown));
        }
    }

    #[test]
    fn a_relative_name_stays_on_its_host() {
        let from = |url, name| beside(Path::new(url), name).into_os_string();
        assert_eq!(from("http://h/a/b/layer?sig=1", "../my base?"), "http://h/a/my%20base%3F");
        assert_eq!(from("s3://bucket/layer", "../../x y"), "s3://bucket/x y");
    }
}
