//! Carries `object_store`'s requests to an untrusted server, counts them, and sorts the failures.
//! No redirect is followed, every reply has a size limit, and of an error's body only the code is kept.

use std::error::Error;
use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use reqwest::{Method, Url};

/// The most that a page of a listing, or any other reply but an object's bytes, may hold.
const MAX_DOCUMENT_BYTES: u64 = 8 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

/// Why one attempt at a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the store did not answer in time")]
    Silent,
    #[error("the store answered {status} {code}{}", advice(*status, code))]
    Refused { status: u16, code: String },
    #[error("the store's reply {0}")]
    Malformed(&'static str),
}

fn advice(status: u16, code: &str) -> &'static str {
    match (status, code) {
        (_, "NoSuchBucket") => ": the bucket does not exist",
        (301 | 302 | 307 | 308, _) | (_, "AuthorizationHeaderMalformed") => ": check region= and endpoint=",
        (_, "RequestTimeTooSkewed") => ": check this host's clock",
        (401 | 403, _) | (_, "ExpiredToken") => ": check the credentials and what they may do",
        _ => "",
    }
}

impl Fault {
    /// Recovers the fault from the layers that `object_store` wraps it in.
    pub fn within(error: &object_store::Error) -> Self {
        causes(error).find_map(|cause| cause.downcast_ref().cloned()).unwrap_or(Self::Malformed("cannot be understood"))
    }

    /// How many attempts a request that fails in this way deserves.
    pub fn attempts(&self) -> u32 {
        match self {
            Self::Unreachable(_) => 4,
            Self::Broken(_) | Self::Silent => 6,
            Self::Refused { status: 501 | 507, .. } | Self::Malformed(_) => 1,
            // 409 is two conditional writes that met, 429 and 503 are throttling.
            Self::Refused { status: 408 | 409 | 429 | 500.., .. } => 12,
            Self::Refused { code, .. } if code == "RequestTimeout" => 6,
            Self::Refused { .. } => 1,
        }
    }

    /// `AlreadyExists` stands for a failed condition, and `UnexpectedEof` for a range past an object's end.
    pub fn kind(&self) -> ErrorKind {
        let Self::Refused { status, code } = self else {
            return if matches!(self, Self::Malformed(_)) { ErrorKind::InvalidData } else { ErrorKind::NotConnected };
        };
        match (status, code.as_str()) {
            (404, "NoSuchKey") => ErrorKind::NotFound,
            (304 | 412, _) => ErrorKind::AlreadyExists,
            (416, _) => ErrorKind::UnexpectedEof,
            (507, _) | (_, "QuotaExceeded") => ErrorKind::StorageFull,
            (401 | 403, _) | (_, "ExpiredToken") => ErrorKind::PermissionDenied,
            (405 | 501, _) | (_, "NotImplemented") => ErrorKind::Unsupported,
            (300..=399 | 404 | 408 | 429 | 500.., _) => ErrorKind::NotConnected,
            _ => ErrorKind::Other,
        }
    }
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let cause = causes(&error).last().map(ToString::to_string).unwrap_or_default();
        if error.is_connect() { Self::Unreachable(cause) } else { Self::Broken(cause) }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// Requests sent, retries included, and the bytes of their bodies.
#[derive(Debug, Default)]
pub struct Counts {
    get: AtomicU64,
    head: AtomicU64,
    put: AtomicU64,
    list: AtomicU64,
    delete: AtomicU64,
    sent_bytes: AtomicU64,
    received_bytes: AtomicU64,
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [get, head, put, list, delete, sent, received] =
            [&self.get, &self.head, &self.put, &self.list, &self.delete, &self.sent_bytes, &self.received_bytes]
                .map(|count| count.load(Relaxed));
        write!(formatter, "GET={get} HEAD={head} PUT={put} LIST={list} DELETE={delete} ")?;
        write!(formatter, "sent_bytes={sent} received_bytes={received}")
    }
}

/// One shard's connections.
#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    pub counts: Arc<Counts>,
}

impl Transport {
    pub fn new(endpoint: Option<&Url>) -> io::Result<Self> {
        // This fails only when a provider is installed already.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the provider that the crate builds")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("shardfs/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .http1_only();
        if endpoint.is_some_and(|url| url.scheme() == "http") {
            // Plain HTTP must work on a host that has no certificates.
            builder = builder.tls_certs_only([]);
        }
        if matches!(endpoint.and_then(Url::host_str), Some("localhost" | "127.0.0.1" | "[::1]")) {
            builder = builder.no_proxy();
        }
        let client = builder.build().map_err(|error| {
            let cause = causes(&error).last().map(ToString::to_string).unwrap_or_default();
            io::Error::other(format!("cannot set up the HTTP client: {cause}"))
        })?;
        Ok(Self { client, counts: Arc::default() })
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let (head, body) = request.into_parts();
        let is_listing = head.uri.query().is_some_and(|query| query.contains("list-type=2"));
        let count = match head.method {
            Method::GET if is_listing => &self.counts.list,
            Method::GET => &self.counts.get,
            Method::HEAD => &self.counts.head,
            Method::PUT => &self.counts.put,
            _ => &self.counts.delete,
        };
        count.fetch_add(1, Relaxed);
        self.counts.sent_bytes.fetch_add(body.content_length() as u64, Relaxed);
        let range_bytes = head.headers.get("range").and_then(|range| range_length(range.to_str().ok()?));

        let mut request = self.client.request(head.method.clone(), head.uri.to_string()).headers(head.headers);
        // `HttpRequestBody::is_empty` answers the wrong way round for the body of a PUT.
        if body.content_length() > 0 {
            request = request.body(reqwest::Body::wrap(body));
        }
        let mut reply = request.send().await?;
        let status = reply.status();
        if !status.is_success() {
            let body = read_body(&mut reply, MAX_ERROR_BYTES).await.unwrap_or_default();
            let code = match status.as_u16() {
                // A listing has no key to miss, and the reply to HEAD has no body to say what is missing.
                404 if is_listing => "NoSuchBucket",
                404 if head.method == Method::HEAD => "NoSuchKey",
                _ => error_code(&body).or(status.canonical_reason()).unwrap_or_default(),
            };
            return Err(Fault::Refused { status: status.as_u16(), code: code.to_owned() });
        }
        let body = read_body(&mut reply, range_bytes.unwrap_or(0).max(MAX_DOCUMENT_BYTES)).await?;
        self.counts.received_bytes.fetch_add(body.len() as u64, Relaxed);
        if is_listing {
            check_listing(&body)?;
        } else if head.method == Method::POST {
            check_bulk_delete(&body)?;
        }
        let mut response = HttpResponse::new(Bytes::from(body).into());
        *response.status_mut() = status;
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        Ok(response)
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.exchange(request).await.map_err(|fault| HttpError::new(HttpErrorKind::Unknown, fault))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

fn range_length(header: &str) -> Option<u64> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    last.parse::<u64>().ok()?.checked_sub(first.parse().ok()?)?.checked_add(1)
}

async fn read_body(reply: &mut reqwest::Response, limit_bytes: u64) -> Result<Vec<u8>, Fault> {
    let mut body = Vec::with_capacity(reply.content_length().unwrap_or(0).min(limit_bytes) as usize);
    while let Some(chunk) = reply.chunk().await? {
        if (body.len() + chunk.len()) as u64 > limit_bytes {
            return Err(Fault::Malformed("is too long"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The rest of an error's body may quote the access key and the session token.
fn error_code(body: &[u8]) -> Option<&str> {
    let (code, _) = str::from_utf8(body).ok()?.split_once("<Code>")?.1.split_once("</Code>")?;
    (code.len() <= 40 && code.bytes().all(|byte| byte.is_ascii_alphabetic())).then_some(code)
}

/// `object_store` takes any XML for an empty listing, and a page without a token for the last one.
fn check_listing(body: &[u8]) -> Result<(), Fault> {
    let text = String::from_utf8_lossy(body);
    if !text.contains("<ListBucketResult") {
        return Err(Fault::Malformed("is not a listing"));
    }
    let has_token = text.split_once("<NextContinuationToken>").is_some_and(|(_, rest)| !rest.starts_with('<'));
    if text.contains("<IsTruncated>true") && !has_token {
        return Err(Fault::Malformed("is a listing that stops part-way"));
    }
    Ok(())
}

/// `object_store` panics on an error about a key that it did not send, so it is shown no errors.
fn check_bulk_delete(body: &[u8]) -> Result<(), Fault> {
    let text = String::from_utf8_lossy(body);
    if text.contains("<Error") || text.contains(":Error") {
        return Err(Fault::Malformed("says that some objects were not deleted"));
    }
    Ok(())
}
