//! Carries `object_store`'s requests to an untrusted server, and counts them and their bytes.
//! No redirect is followed, every reply has a size limit, and of an error's body only the code is kept.

use std::fmt;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpService,
};
use reqwest::header::HeaderMap;
use reqwest::{Method, Url};

use super::fault::{Fault, root_cause};
use crate::error::Dismiss;

/// The most that a page of a listing, or any other reply but an object's bytes, may hold.
const MAX_DOCUMENT_BYTES: u64 = 8 << 20;
const MAX_ERROR_BYTES: u64 = 64 << 10;

/// hyper takes up to 16 chunks of a body ahead of the socket, so this sets how finely an upload's progress is seen.
const CHUNK_BYTES: usize = 16 << 10;

tokio::task_local! {
    static METER: Arc<AtomicU64>;
}

/// Runs a request, and adds the bytes of its bodies to `meter` as they are sent and received.
pub fn metered<F: Future>(meter: Arc<AtomicU64>, request: F) -> impl Future<Output = F::Output> {
    METER.scope(meter, request)
}

/// The meter of the request that this task runs.
fn current_meter() -> Arc<AtomicU64> {
    METER
        .try_with(Arc::clone)
        .ok_because("the HEAD that vouches for another request needs no meter")
        .unwrap_or_default()
}

/// What a request asks for, as far as its counting and its reply depend on that.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Get,
    Head,
    Put,
    List,
    Delete,
    BulkDelete,
}

impl Operation {
    fn of(request: &HttpRequest) -> Self {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        match *request.method() {
            Method::GET if is_listing => Self::List,
            Method::GET => Self::Get,
            Method::HEAD => Self::Head,
            Method::PUT => Self::Put,
            Method::POST => Self::BulkDelete,
            _ => Self::Delete,
        }
    }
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

impl Counts {
    fn note_request(&self, operation: Operation, body_bytes: u64) {
        let count = match operation {
            Operation::Get => &self.get,
            Operation::Head => &self.head,
            Operation::Put => &self.put,
            Operation::List => &self.list,
            Operation::Delete | Operation::BulkDelete => &self.delete,
        };
        count.fetch_add(1, Relaxed);
        self.sent_bytes.fetch_add(body_bytes, Relaxed);
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "GET={} HEAD={} PUT={} LIST={} DELETE={} sent_bytes={} received_bytes={}",
            self.get.load(Relaxed),
            self.head.load(Relaxed),
            self.put.load(Relaxed),
            self.list.load(Relaxed),
            self.delete.load(Relaxed),
            self.sent_bytes.load(Relaxed),
            self.received_bytes.load(Relaxed),
        )
    }
}

/// One shard's connections.
#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    counts: Arc<Counts>,
}

impl Transport {
    pub fn new(endpoint: Option<&Url>, counts: Arc<Counts>) -> io::Result<Self> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but is the provider that the crate builds"
        )]
        let provider = rustls::crypto::ring::default_provider();
        if provider.install_default().is_err() {
            log::trace!("a TLS provider is installed already, and will do");
        }
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("shardfs/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .http1_only();
        if endpoint.is_some_and(|url| url.scheme() == "http") {
            // Plain HTTP must work on a host that has no certificates.
            builder = builder.tls_certs_only([]);
        }
        if matches!(
            endpoint.and_then(Url::host_str),
            Some("localhost" | "127.0.0.1" | "[::1]")
        ) {
            builder = builder.no_proxy();
        }
        let client = builder
            .build()
            .map_err(|error| io::Error::other(format!("cannot set up the HTTP client: {}", root_cause(&error))))?;
        Ok(Self { client, counts })
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let operation = Operation::of(&request);
        let meter = current_meter();
        self.counts
            .note_request(operation, request.body().content_length() as u64);
        let limit_bytes = range_length(request.headers()).unwrap_or(0).max(MAX_DOCUMENT_BYTES);
        let mut reply = self.send(request, &meter).await?;
        if !reply.status().is_success() {
            return Err(read_refusal(&mut reply, operation, &meter).await);
        }
        let body = read_body(&mut reply, limit_bytes, &meter).await?;
        self.counts.received_bytes.fetch_add(body.len() as u64, Relaxed);
        match operation {
            Operation::List => check_listing(&body)?,
            Operation::BulkDelete => check_bulk_delete(&body)?,
            Operation::Get | Operation::Head | Operation::Put | Operation::Delete => {}
        }
        let mut response = HttpResponse::new(Bytes::from(body).into());
        *response.status_mut() = reply.status();
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        Ok(response)
    }

    /// Sends a request, and waits for the head of its reply.
    async fn send(&self, request: HttpRequest, meter: &Arc<AtomicU64>) -> reqwest::Result<reqwest::Response> {
        let (head, body) = request.into_parts();
        let mut request = self
            .client
            .request(head.method, head.uri.to_string())
            .headers(head.headers);
        // `HttpRequestBody::is_empty` answers the wrong way round for the body of a PUT.
        if body.content_length() > 0 {
            request = request.body(reqwest::Body::wrap(Upload {
                rest: body,
                current: Bytes::new(),
                meter: meter.clone(),
            }));
        }
        request.send().await
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.exchange(request)
            .await
            .map_err(|fault| HttpError::new(HttpErrorKind::Unknown, fault))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

/// A request's body, handed to the connection in small chunks that are metered.
struct Upload {
    current: Bytes,
    rest: HttpRequestBody,
    meter: Arc<AtomicU64>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        while self.current.is_empty() {
            match ready!(Pin::new(&mut self.rest).poll_frame(context)) {
                Some(Ok(frame)) => {
                    // `HttpRequestBody` has no frames but data.
                    if let Ok(data) = frame.into_data() {
                        self.current = data;
                    }
                }
                end => return Poll::Ready(end),
            }
        }
        let length = self.current.len().min(CHUNK_BYTES);
        self.meter.fetch_add(length as u64, Relaxed);
        Poll::Ready(Some(Ok(Frame::data(self.current.split_to(length)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.current.len() as u64 + self.rest.size_hint().lower())
    }
}

/// How many bytes a request asks for, if it names a range.
fn range_length(headers: &HeaderMap) -> Option<u64> {
    let Ok(range) = headers.get("range")?.to_str() else {
        return None;
    };
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let (Ok(first), Ok(last)) = (first.parse::<u64>(), last.parse::<u64>()) else {
        return None;
    };
    last.checked_sub(first)?.checked_add(1)
}

/// The fault that a reply without success stands for.
async fn read_refusal(reply: &mut reqwest::Response, operation: Operation, meter: &AtomicU64) -> Fault {
    let status = reply.status();
    let body = read_body(reply, MAX_ERROR_BYTES, meter)
        .await
        .ok_because("the status is the answer, and the body only makes it more precise")
        .unwrap_or_default();
    let code = match (status.as_u16(), operation) {
        // A listing has no key to miss, and the reply to HEAD has no body to say what is missing.
        (404, Operation::List) => "NoSuchBucket",
        (404, Operation::Head) => "NoSuchKey",
        _ => error_code(&body).or(status.canonical_reason()).unwrap_or_default(),
    };
    if operation == Operation::Put && status == 400 && wants_checksum(code, &body) {
        return Fault::ObjectLock { code: code.to_owned() };
    }
    Fault::Refused {
        status: status.as_u16(),
        code: code.to_owned(),
    }
}

async fn read_body(reply: &mut reqwest::Response, limit_bytes: u64, meter: &AtomicU64) -> Result<Vec<u8>, Fault> {
    let mut body = Vec::with_capacity(reply.content_length().unwrap_or(0).min(limit_bytes) as usize);
    while let Some(chunk) = reply.chunk().await? {
        if (body.len() + chunk.len()) as u64 > limit_bytes {
            return Err(Fault::Malformed("is too long"));
        }
        body.extend_from_slice(&chunk);
        meter.fetch_add(chunk.len() as u64, Relaxed);
    }
    Ok(body)
}

/// The rest of an error's body may quote the access key and the session token.
fn error_code(body: &[u8]) -> Option<&str> {
    let Ok(text) = str::from_utf8(body) else {
        // It is not S3's XML, so it has no code.
        return None;
    };
    let (_, rest) = text.split_once("<Code>")?;
    let (code, _) = rest.split_once("</Code>")?;
    (code.len() <= 40 && code.bytes().all(|byte| byte.is_ascii_alphabetic())).then_some(code)
}

/// Whether a PUT was refused for want of a checksum, as it is in a bucket with a default retention. S3's code for
/// that has other uses too, so the message decides if there is one.
fn wants_checksum(code: &str, body: &[u8]) -> bool {
    let text = String::from_utf8_lossy(body).to_lowercase();
    let fits = !text.contains("<message>") || text.contains("object lock") || text.contains("content-md5");
    matches!(code, "InvalidRequest" | "MissingContentMD5") && fits
}

/// `object_store` takes any XML for an empty listing, and a page without a token for the last one.
fn check_listing(body: &[u8]) -> Result<(), Fault> {
    let text = String::from_utf8_lossy(body);
    if !text.contains("<ListBucketResult") {
        return Err(Fault::Malformed("is not a listing"));
    }
    let has_token = text
        .split_once("<NextContinuationToken>")
        .is_some_and(|(_, rest)| !rest.starts_with('<'));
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
