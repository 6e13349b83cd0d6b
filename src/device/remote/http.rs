//! Ranged GETs of one object, with redirects and retries. No message here may quote a URL.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use nix::errno::Errno;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, ProxyProtocol};
use url::Url;

use super::{proxy, s3};
use crate::device::CHUNK_BYTES;
use crate::error::{Error, Result};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);
/// For connecting, and for each silence of the server.
const LONGEST_STEP: Duration = Duration::from_secs(15);
const LONGEST_BODY: Duration = Duration::from_secs(120);
/// A server that has never answered is more likely mistyped than restarting.
const PATIENCE_WITH_A_STRANGER: Duration = Duration::from_secs(2);
const PAUSES: Range<Duration> = Duration::from_millis(20)..Duration::from_secs(1);
/// Failures that are further apart than this belong to different outages.
const BETWEEN_OUTAGES: Duration = Duration::from_secs(5);
const MOST_REDIRECTS: usize = 10;
const LONGEST_OBJECT: u64 = 1 << 51;
/// The parts of a query that sign it, and do not choose the object. They are in lower case.
const SIGNING_PREFIXES: [&str; 11] = [
    "x-amz-",
    "x-goog-",
    "sig=",
    "signature=",
    "expires=",
    "awsaccesskeyid=",
    "googleaccessid=",
    "key-pair-id=",
    "policy=",
    "se=",
    "st=",
];

/// What tells one state of an object from another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Version {
    pub len: u64,
    etag: Option<String>,
    modified: Option<String>,
}

impl Version {
    /// Whether it would be another if the object were replaced by one of the same length.
    pub fn is_telling(&self) -> bool {
        self.etag.is_some() || self.modified.is_some()
    }
}

enum Source {
    Web(Url),
    Bucket(Box<s3::Object>),
}

enum Failure {
    Unreachable(String),
    Passing(String),
    Final(String),
}

pub(super) struct Client {
    source: Source,
    /// Where the last request ended up.
    shortcut: Mutex<Option<Url>>,
    /// By whether they use TLS, and a proxy.
    agents: [[OnceLock<Agent>; 2]; 2],
    patience: Duration,
    /// When requests began to fail, and when the last one did.
    outage: Mutex<Option<Range<Instant>>>,
}

pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn header<'r>(response: &'r Response<Body>, name: &str) -> Option<&'r str> {
    response.headers().get(name)?.to_str().ok()
}

fn replaced() -> Failure {
    Failure::Final("the image has been replaced on the server; open it again".into())
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Io(error) => error.into(),
            ureq::Error::Rustls(error) => error.into(),
            ureq::Error::Timeout(_) => {
                Failure::Passing("the server does not answer in time".into())
            }
            ureq::Error::HostNotFound => {
                Failure::Unreachable("the server's name is unknown".into())
            }
            ureq::Error::ConnectionFailed => {
                Failure::Unreachable("the server cannot be reached".into())
            }
            ureq::Error::ConnectProxyFailed(why) => {
                Failure::Unreachable(format!("the proxy makes no tunnel: {why}"))
            }
            ureq::Error::Protocol(_) => Failure::Passing("the server's answer is not HTTP".into()),
            _ => Failure::Final("no request can be made for this URL".into()),
        }
    }
}

impl From<rustls::Error> for Failure {
    fn from(error: rustls::Error) -> Self {
        Failure::Final(match error {
            rustls::Error::InvalidCertificate(why) => {
                format!(
                    "the server's certificate is refused ({why}); SSL_CERT_FILE names the authorities to trust"
                )
            }
            other => format!("TLS fails: {other}"),
        })
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        let error = match error.downcast::<rustls::Error>().map(Failure::from) {
            Ok(failure) => return failure,
            Err(error) => error,
        };
        match error.downcast::<ureq::Error>() {
            Ok(inner) => inner.into(),
            Err(error)
                if matches!(
                    error.kind(),
                    UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe
                ) =>
            {
                Failure::Passing("the connection was cut".into())
            }
            Err(error) => Failure::Unreachable(format!(
                "the server cannot be reached: {}",
                Error::from(error)
            )),
        }
    }
}

impl Client {
    pub fn new(url: &str) -> Result<Self> {
        let invalid = |why: String| Error::refused(Errno::EINVAL, why);
        let source = match url.split_at_checked(5) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3://") => {
                Source::Bucket(s3::Object::locate(rest).map_err(invalid)?.into())
            }
            _ => Source::Web(
                Url::parse(url).map_err(|why| invalid(format!("not a valid URL: {why}")))?,
            ),
        };
        let parse = |text: String| Duration::try_from_secs_f64(text.trim().parse().ok()?).ok();
        let patience = variable("SATCHEL_RETRY_SECONDS").map_or(Some(DEFAULT_PATIENCE), parse);
        let patience = patience
            .ok_or_else(|| invalid("SATCHEL_RETRY_SECONDS is not a number of seconds".into()))?;
        let (shortcut, agents, outage) = Default::default();
        Ok(Client { source, shortcut, agents, patience, outage })
    }

    fn url(&self) -> Url {
        match &self.source {
            Source::Web(url) => url.clone(),
            Source::Bucket(object) => object.signed_url(),
        }
    }

    /// The same for all URLs of one object, however they are signed.
    pub fn identity(&self) -> String {
        let url = self.url();
        let chooses = |part: &&str| {
            !SIGNING_PREFIXES.iter().any(|it| part.to_ascii_lowercase().starts_with(it))
        };
        let query: Vec<_> = url.query().unwrap_or_default().split('&').filter(chooses).collect();
        format!("{}{}?{}", url.origin().ascii_serialization(), url.path(), query.join("&"))
    }

    /// Finds out what the object is now. If it is still `known`, no byte of it is sent.
    pub fn probe(&self, known: Option<Version>) -> io::Result<Version> {
        self.retry(self.patience.min(PATIENCE_WITH_A_STRANGER), |_| {
            let condition =
                known.as_ref().and_then(|known| Some(("if-none-match", known.etag.as_deref()?)));
            let mut response = self.get(0..1, condition)?;
            let is_empty = header(&response, "content-length") == Some("0");
            let version = match (response.status().as_u16(), &known) {
                (304, Some(known)) => return Ok(known.clone()),
                (status, _) if status == 416 || status == 200 && is_empty => {
                    Version { len: 0, etag: None, modified: None }
                }
                _ => self.version_in(&response, 0..1)?,
            };
            // Read to its end, the connection serves again.
            let _ = io::copy(&mut response.body_mut().as_reader().take(2), &mut io::sink());
            Ok(version)
        })
    }

    /// Passes each chunk of `bytes`, with its offset, to `keep`.
    pub fn fetch(
        &self,
        version: &Version,
        mut bytes: Range<u64>,
        keep: &mut dyn FnMut(u64, Vec<u8>),
    ) -> io::Result<()> {
        let strong = version.etag.as_deref().filter(|etag| !etag.starts_with("W/"));
        self.retry(self.patience, |failing_since| {
            let mut response = self.get(bytes.clone(), strong.map(|etag| ("if-match", etag)))?;
            if matches!(response.status().as_u16(), 412 | 416) {
                return Err(replaced());
            }
            let found = self.version_in(&response, bytes.clone())?;
            if (found.len, &found.etag) != (version.len, &version.etag)
                || found.etag.is_none() && found != *version
            {
                return Err(replaced());
            }
            let mut body = response.body_mut().as_reader();
            while !bytes.is_empty() {
                let mut chunk = vec![0; (bytes.end - bytes.start).min(CHUNK_BYTES) as usize];
                body.read_exact(&mut chunk)?;
                let at = bytes.start;
                bytes.start += chunk.len() as u64;
                keep(at, chunk);
                (*self.outage.lock(), *failing_since) = (None, None);
            }
            let _ = body.read(&mut [0]);
            Ok(())
        })
    }

    /// All requests share the time of an outage, so that later ones do not each wait that long again.
    /// `attempt` gets the time of its own first failure, and clears it when it makes progress.
    fn retry<T>(
        &self,
        if_unreachable: Duration,
        mut attempt: impl FnMut(&mut Option<Instant>) -> Result<T, Failure>,
    ) -> io::Result<T> {
        // Other requests may succeed meanwhile, and end the outage.
        let (mut pause, mut own_since) = (PAUSES.start, None);
        loop {
            let started = Instant::now();
            let (why, patience) = match attempt(&mut own_since) {
                Ok(value) => return Ok(value).inspect(|_| *self.outage.lock() = None),
                Err(Failure::Final(why)) => return Err(io::Error::other(why)),
                Err(Failure::Passing(why)) => (why, self.patience),
                Err(Failure::Unreachable(why)) => (why, if_unreachable),
            };
            let since = {
                let mut outage = self.outage.lock();
                let going_on = outage.as_ref().filter(|it| started < it.end + BETWEEN_OUTAGES);
                let since = going_on.map_or(started, |it| it.start);
                outage.insert(since..Instant::now()).start.min(*own_since.get_or_insert(started))
            };
            if since.elapsed() >= patience {
                return Err(io::Error::other(format!(
                    "{why} (tried for {} s)",
                    since.elapsed().as_secs()
                )));
            }
            log::info!("{why}; trying again");
            // Many machines that fail together must not all come back together.
            let share = f64::from(uuid::Uuid::new_v4().as_bytes()[0]) / 510.0 + 0.5;
            std::thread::sleep(pause.mul_f64(share));
            pause = PAUSES.end.min(pause * 2);
        }
    }

    fn get(
        &self,
        bytes: Range<u64>,
        condition: Option<(&str, &str)>,
    ) -> Result<Response<Body>, Failure> {
        let shortcut = self.shortcut.lock().clone();
        // It may have been signed for a short while only.
        let direct = shortcut.map(|url| self.send(&url, &bytes, condition));
        if let Some(Ok(response)) =
            direct.filter(|it| it.as_ref().is_ok_and(|it| it.status() == 206))
        {
            return Ok(response);
        }
        let mut url = self.url();
        for redirects in 0..=MOST_REDIRECTS {
            let response = self.send(&url, &bytes, condition)?;
            if let (400 | 403, Source::Bucket(object)) = (response.status().as_u16(), &self.source)
                && object.renew_credentials()
            {
                url = self.url();
                continue;
            }
            let Some(location) =
                header(&response, "location").filter(|_| response.status().is_redirection())
            else {
                *self.shortcut.lock() = (redirects > 0).then_some(url);
                return Ok(response);
            };
            // Credentials are only ever in the URL, and so are left behind with it.
            let is_safe = |next: &Url| next.scheme() == "https" || next.scheme() == url.scheme();
            let next = url.join(location).ok().filter(is_safe);
            url = next.ok_or(Failure::Final(
                "the server redirects to a URL that is invalid or less secure".into(),
            ))?;
        }
        Err(Failure::Final("the server redirects without end".into()))
    }

    fn send(
        &self,
        url: &Url,
        bytes: &Range<u64>,
        condition: Option<(&str, &str)>,
    ) -> Result<Response<Body>, Failure> {
        let (mut url, login) =
            (url.clone(), format!("{}:{}", url.username(), url.password().unwrap_or_default()));
        let _ = (url.set_password(None), url.set_username(""));
        let uri: Uri =
            url.as_str().parse().map_err(|_| Failure::Final("not a valid URL".into()))?;
        let mut request = self.agent(&url)?.get(uri);
        if login != ":" {
            let login: Vec<u8> = percent_decode_str(&login).collect();
            request =
                request.header("authorization", format!("Basic {}", BASE64_STANDARD.encode(login)));
        }
        let request = request.header("range", format!("bytes={}-{}", bytes.start, bytes.end - 1));
        let headers = [("accept-encoding", "identity")].into_iter().chain(condition);
        Ok(headers.fold(request, |request, (name, value)| request.header(name, value)).call()?)
    }

    fn agent(&self, url: &Url) -> Result<&Agent, Failure> {
        let (is_secure, proxy) =
            (url.scheme() == "https", proxy::for_url(url).map_err(Failure::Final)?);
        Ok(self.agents[usize::from(is_secure)][usize::from(proxy.is_some())].get_or_init(|| {
            let needs_tls =
                is_secure || proxy.as_ref().is_some_and(|it| it.protocol() == ProxyProtocol::Https);
            let trusted =
                if needs_tls { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
            let trusted: Vec<_> =
                trusted.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
            #[allow(deprecated, reason = "the others need newer processors, or a far longer build")]
            let cryptography = rustls::crypto::ring::default_provider();
            let tls = TlsConfig::builder()
                .root_certs(RootCerts::new_with_certs(&trusted))
                .unversioned_rustls_crypto_provider(Arc::new(cryptography));
            let step = Some(LONGEST_STEP.min(self.patience.max(Duration::from_secs(1))));
            let config = Agent::config_builder()
                .user_agent(concat!("satchel/", env!("CARGO_PKG_VERSION")))
                .tls_config(tls.build())
                .proxy(proxy)
                .http_status_as_error(false)
                .max_redirects(0)
                .max_idle_connections(16)
                .max_idle_connections_per_host(16)
                .timeout_connect(step)
                .timeout_recv_response(step)
                .timeout_per_read(step)
                .timeout_recv_body(Some(LONGEST_BODY));
            config.build().into()
        }))
    }

    /// Fails unless the response holds exactly these bytes.
    fn version_in(&self, response: &Response<Body>, bytes: Range<u64>) -> Result<Version, Failure> {
        let (status, range) = (response.status().as_u16(), header(response, "content-range"));
        let expected = format!("bytes {}-{}/", bytes.start, bytes.end - 1);
        let len = range.and_then(|range| range.strip_prefix(&expected)?.parse().ok());
        let [etag, modified] =
            ["etag", "last-modified"].map(|name| header(response, name).map(str::to_owned));
        let region = header(response, "x-amz-bucket-region");
        let is_as_long =
            header(response, "content-length").map(|it| it.parse() == Ok(bytes.end - bytes.start));
        // `rclone serve s3` sends a range with status 200.
        let is_part = status == 200 && range.is_some() && is_as_long == Some(true);
        let encoding = header(response, "content-encoding").unwrap_or_default();
        let is_encoded = ["gzip", "br", "zstd", "deflate"].contains(&encoding);
        let why = match (if is_part { 206 } else { status }, &self.source) {
            (206, _) if is_encoded => {
                "the server compresses the image on its way; turn that off".into()
            }
            (206, _) => match len.filter(|len| {
                (bytes.end..=LONGEST_OBJECT).contains(len) && is_as_long != Some(false)
            }) {
                Some(len) => return Ok(Version { len, etag, modified }),
                None => "the server sends a wrong Content-Range".into(),
            },
            (200, _) => "the server does not serve ranges; download the image instead".into(),
            (408 | 429 | 500.., _) => {
                return Err(Failure::Passing(format!("the server fails with HTTP {status}")));
            }
            (301 | 400, Source::Bucket(_)) if region.is_some() => {
                let region = region.unwrap_or_default();
                format!("the bucket is in another region (HTTP {status}); set AWS_REGION={region}")
            }
            (400..=403, Source::Bucket(object)) => {
                format!("access is denied (HTTP {status}); {}", object.remedy())
            }
            (401 | 403, _) => format!(
                "access is denied (HTTP {status}); if the URL is signed, it may have expired"
            ),
            (404 | 410, _) => format!("the server has no such image (HTTP {status})"),
            _ => format!("the server answers with HTTP {status}"),
        };
        Err(Failure::Final(why))
    }
}
