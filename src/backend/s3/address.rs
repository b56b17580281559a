//! The `s3://bucket/prefix?...` form of a shard's location.
//! An address holds no secret, and a refusal never repeats the text, which might.

use std::fmt;
use std::path::PathBuf;

use object_store::path::Path;
use reqwest::Url;

use crate::error::Dismiss;

const NO_SECRETS: &str = "an S3 shard's URL must not hold credentials: set AWS_ACCESS_KEY_ID and \
                          AWS_SECRET_ACCESS_KEY, or name a file of mode 0600 with credentials=/path/to/file";

/// Leaves room for a part's name within the 1,024 bytes that S3 allows a key.
const MAX_PREFIX_BYTES: usize = 800;

/// Where an S3 shard is, and how to reach it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    typed: String,
    pub(super) bucket: String,
    /// Empty, or ends with `/`.
    pub(super) prefix: String,
    pub(super) endpoint: Option<Url>,
    pub(super) region: Option<String>,
    pub(super) credentials: Option<PathBuf>,
    pub(super) fencing: Fencing,
}

/// Whether writes to the lock and to small files are conditional.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fencing {
    On,
    Off,
}

/// An endpoint in a form that can be compared.
#[derive(PartialEq, Eq)]
struct Server {
    host: String,
    port: Option<u16>,
    path: String,
}

impl Address {
    /// Reads `s3://bucket/prefix`, with the optional parameters `endpoint`, `region`, `credentials` and `fencing`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let rest = text
            .strip_prefix("s3://")
            .ok_or("an S3 shard is written s3://bucket/prefix[?endpoint=URL]")?;
        if text.contains(char::is_control) {
            return Err("an S3 shard's URL must not hold control characters".into());
        }
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if bucket.contains('@') || (bucket.contains(':') && rest.contains('@')) {
            return Err(NO_SECRETS.into());
        }
        if !is_word(bucket) {
            return Err(
                "an S3 shard needs a bucket name of letters, digits, '.', '-' and '_': write \
                        s3://bucket/prefix, and give a server as ?endpoint=URL"
                    .into(),
            );
        }
        let mut address = Self {
            typed: text.to_owned(),
            bucket: bucket.to_owned(),
            prefix: parse_prefix(prefix)?,
            endpoint: None,
            region: None,
            credentials: None,
            fencing: Fencing::On,
        };
        let mut seen = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            address.set(key, value)?;
            if seen.contains(&key) {
                return Err(format!("an S3 shard's URL gives {key}= twice"));
            }
            seen.push(key);
        }
        Ok(address)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        match (key, value) {
            ("endpoint", _) => self.endpoint = Some(parse_endpoint(value)?),
            ("region", _) => self.region = Some(parse_region(value)?),
            ("credentials", _) if value.starts_with('/') => self.credentials = Some(value.into()),
            ("credentials", _) => return Err("credentials= takes the absolute path of a file".into()),
            ("fencing", "on") => self.fencing = Fencing::On,
            ("fencing", "off") => self.fencing = Fencing::Off,
            ("fencing", _) => return Err("fencing= takes on or off".into()),
            _ => return Err(explain_unknown_parameter(key).into()),
        }
        Ok(())
    }

    /// The same address with one more parameter.
    pub(super) fn with(&self, key: &str, value: &str) -> Result<Self, String> {
        let separator = if self.typed.contains('?') { '&' } else { '?' };
        Self::parse(&format!("{}{separator}{key}={value}", self.typed))
    }

    /// Whether the two name one shard and reach it in one way, though either may leave out the region.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.same_place(other)
            && self.prefix == other.prefix
            && self.credentials == other.credentials
            && self.fencing == other.fencing
            && (self.region.is_none() || other.region.is_none() || self.region == other.region)
    }

    /// Whether the two shards could share objects: one server, one bucket, and one prefix within the other.
    pub fn same_place(&self, other: &Self) -> bool {
        self.bucket == other.bucket
            && (self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix))
            && self.server() == other.server()
    }

    /// It is `None` for AWS, whose regions share their bucket names.
    fn server(&self) -> Option<Server> {
        let url = self.endpoint.clone().or_else(endpoint_in_environment)?;
        let host = match url.host_str()? {
            "localhost" | "[::1]" => "127.0.0.1",
            host if host.ends_with(".amazonaws.com") => return None,
            host => host,
        };
        Some(Server {
            host: host.to_owned(),
            port: url.port(),
            path: url.path().trim_end_matches('/').to_owned(),
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.typed)
    }
}

fn explain_unknown_parameter(key: &str) -> &'static str {
    let key = key.to_lowercase();
    if ["key", "secret", "token", "password"]
        .iter()
        .any(|word| key.contains(word))
    {
        return NO_SECRETS;
    }
    "an S3 shard's URL has an unknown parameter: the known ones are endpoint, region, credentials and fencing"
}

fn endpoint_in_environment() -> Option<Url> {
    let text = std::env::var_os("AWS_ENDPOINT_URL")?;
    parse_endpoint(text.to_str()?).ok_because("a bad AWS_ENDPOINT_URL is reported when the shard is used")
}

fn is_word(text: &str) -> bool {
    text.len() <= 255
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn parse_prefix(text: &str) -> Result<String, String> {
    match Path::parse(text) {
        Ok(path) if path.as_ref().is_empty() => Ok(String::new()),
        Ok(path) if text.len() <= MAX_PREFIX_BYTES => Ok(format!("{path}/")),
        Ok(_) => Err(format!(
            "an S3 shard's prefix may have at most {MAX_PREFIX_BYTES} bytes"
        )),
        // The parser's own message would repeat the text.
        Err(_) => Err("an S3 shard's prefix must not hold '//', or a folder named '.' or '..'".into()),
    }
}

pub(super) fn parse_region(text: &str) -> Result<String, String> {
    if is_word(text) && !text.contains('.') {
        return Ok(text.to_owned());
    }
    Err("an S3 region is a name such as eu-west-1".into())
}

pub(super) fn parse_endpoint(text: &str) -> Result<Url, String> {
    if text.contains('@') {
        return Err(NO_SECRETS.into());
    }
    match Url::parse(text) {
        Ok(url) if is_usable_endpoint(&url) => Ok(url),
        Ok(_) | Err(_) => Err("an S3 endpoint is written http://host[:port] or https://host[:port]".into()),
    }
}

fn is_usable_endpoint(url: &Url) -> bool {
    // The request builder panics on some characters that a URL may hold.
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b":/.-_~[]".contains(&byte);
    matches!(url.scheme(), "http" | "https")
        && url.query().is_none()
        && url.fragment().is_none()
        && url.as_str().bytes().all(is_safe)
        && url.host_str().is_some_and(|host| !host.contains('~'))
        && url.as_str().len() <= 1024
}
