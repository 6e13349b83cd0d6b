//! Choosing a proxy by the usual variables, as curl does.

use std::net::IpAddr;

use ureq::{Proxy, ProxyProtocol};
use url::Url;

use super::http::variable;

fn either_case(name: &str) -> Option<String> {
    variable(name).or_else(|| variable(&name.to_ascii_uppercase()))
}

pub(super) fn for_url(url: &Url) -> Result<Option<Proxy>, String> {
    let (host, exempt) =
        (url.host_str().unwrap_or_default(), either_case("no_proxy").unwrap_or_default());
    let named =
        either_case(&format!("{}_proxy", url.scheme())).or_else(|| either_case("all_proxy"));
    let Some(named) = named.filter(|_| !exempt.split([',', ' ']).any(|entry| covers(entry, host)))
    else {
        return Ok(None);
    };
    let is_supported =
        |it: &Proxy| matches!(it.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    let proxy = Proxy::new(&named).ok().filter(is_supported);
    proxy.map(Some).ok_or("the proxy variable is not an http:// or https:// URL".into())
}

/// An entry of `no_proxy` is `*`, a domain with all below it, an address, or a network.
fn covers(entry: &str, host: &str) -> bool {
    let address = |text: &str| match text.trim_matches(['[', ']']).parse().ok()? {
        IpAddr::V4(address) => Some((u128::from(address.to_bits()), 32u32)),
        IpAddr::V6(address) => Some((address.to_bits(), 128)),
    };
    let (network, prefix) = entry.split_once('/').unwrap_or((entry, ""));
    if let Some(((network, width), (own, own_width))) = address(network).zip(address(host)) {
        let free_bits = width.saturating_sub(prefix.parse().unwrap_or(width));
        return width == own_width && (network ^ own).checked_shr(free_bits).unwrap_or(0) == 0;
    }
    let domain = entry.trim_start_matches(['*', '.']).to_ascii_lowercase();
    let below = host.strip_suffix(&domain).filter(|_| !domain.is_empty());
    entry == "*" || below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
}

#[test]
fn exemptions_cover_domains_and_networks() {
    for (entry, host, is_covered) in [
        ("*", "any", true),
        ("", "any.", false),
        ("Example.com", "s3.example.com", true),
        (".example.com", "example.com", true),
        ("ample.com", "example.com", false),
        ("127.0.0.0/8", "127.1.2.3", true),
        ("127.0.0.1", "127.0.0.2", false),
        ("::1", "[::1]", true),
        ("0.0.0.0/0", "[::1]", false),
    ] {
        assert_eq!(covers(entry, host), is_covered, "{entry} {host}");
    }
}
