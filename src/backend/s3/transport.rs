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
use reqwest::{Method, Url};

use super::fault::{Fault, root_cause};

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
        let [get, head, put, list, delete, sent, received] = [
            &self.get,
            &self.head,
            &self.put,
            &self.list,
            &self.delete,
            &self.sent_bytes,
            &self.received_bytes,
        ]
        .map(|count| count.load(Relaxed));
        write!(
            formatter,
            "GET={get} HEAD={head} PUT={put} LIST={list} DELETE={delete} "
        )?;
        write!(formatter, "sent_bytes={sent} received_bytes={received}")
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
        // This fails only when a provider is installed already.
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but is the provider that the crate builds"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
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
        let (head, body) = request.into_parts();
        let meter = METER.try_with(Arc::clone).unwrap_or_default();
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
        let range_bytes = head
            .headers
            .get("range")
            .and_then(|range| range_length(range.to_str().ok()?));

        let mut request = self
            .client
            .request(head.method.clone(), head.uri.to_string())
            .headers(head.headers);
        // `HttpRequestBody::is_empty` answers the wrong way round for the body of a PUT.
        if body.content_length() > 0 {
            request = request.body(reqwest::Body::wrap(Upload {
                rest: body,
                current: Bytes::new(),
                meter: meter.clone(),
            }));
        }
        let mut reply = request.send().await?;
        let status = reply.status();
        if !status.is_success() {
            // The status is the answer, and a body that cannot be read only makes it less precise.
            let body = read_body(&mut reply, MAX_ERROR_BYTES, &meter).await.unwrap_or_default();
            let code = match status.as_u16() {
                // A listing has no key to miss, and the reply to HEAD has no body to say what is missing.
                404 if is_listing => "NoSuchBucket",
                404 if head.method == Method::HEAD => "NoSuchKey",
                _ => error_code(&body).or(status.canonical_reason()).unwrap_or_default(),
            };
            if head.method == Method::PUT && status == 400 && wants_checksum(code, &body) {
                return Err(Fault::ObjectLock { code: code.to_owned() });
            }
            return Err(Fault::Refused {
                status: status.as_u16(),
                code: code.to_owned(),
            });
        }
        let body = read_body(&mut reply, range_bytes.unwrap_or(0).max(MAX_DOCUMENT_BYTES), &meter).await?;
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
                // `HttpRequestBody` has no frames but data.
                Some(Ok(frame)) => self.current = frame.into_data().unwrap_or_default(),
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

fn range_length(header: &str) -> Option<u64> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    last.parse::<u64>()
        .ok()?
        .checked_sub(first.parse().ok()?)?
        .checked_add(1)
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
    let (code, _) = str::from_utf8(body)
        .ok()?
        .split_once("<Code>")?
        .1
        .split_once("</Code>")?;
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
