//! Why an attempt at a request failed, whether another is worth making, and what to tell the user.
//! Only a store's own "no such key" ever becomes `NotFound`.

use std::error::Error;
use std::io::{self, ErrorKind};

use rustls::CertificateError;

/// Why one attempt at a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the store's certificate {0}")]
    Untrusted(String),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("the store did not answer in time")]
    Silent,
    #[error("the shard was released")]
    CalledOff,
    #[error("the store answered {status} {code}{}", advice(*status, code))]
    Refused { status: u16, code: String },
    #[error(
        "the store answered 400 {code}, as it does when a bucket has Object Lock with a default retention. shardfs \
         must replace and delete its objects: use a bucket without Object Lock"
    )]
    ObjectLock { code: String },
    #[error("the store's reply {0}")]
    Malformed(&'static str),
}

/// What a fault says about the next attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prospect {
    /// The store has given its answer, and would give it again.
    Final,
    /// The store works, and turned down only this attempt.
    Mishap { attempts: u32 },
    /// The store or the way to it is out of order. A shard in service waits for it until the deadline, and any
    /// other makes this many attempts.
    Outage { attempts: u32 },
}

fn advice(status: u16, code: &str) -> &'static str {
    match (status, code) {
        (_, "NoSuchBucket") => ": the bucket does not exist",
        (301 | 302 | 307 | 308, _) | (_, "AuthorizationHeaderMalformed") => ": check region= and endpoint=",
        (_, "RequestTimeTooSkewed") => ": check this host's clock",
        (status, code) if denies_access(status, code) => ": check the credentials and what they may do",
        _ => "",
    }
}

fn denies_access(status: u16, code: &str) -> bool {
    matches!(
        (status, code),
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired")
    )
}

impl Fault {
    /// Recovers the fault from the layers that `object_store` wraps it in.
    pub fn within(error: &object_store::Error) -> Self {
        causes(error)
            .find_map(|cause| cause.downcast_ref().cloned())
            .unwrap_or(Self::Malformed("cannot be understood"))
    }

    pub fn prospect(&self) -> Prospect {
        match self {
            Self::Unreachable(_) => Prospect::Outage { attempts: 4 },
            Self::Broken(_) | Self::Silent => Prospect::Outage { attempts: 6 },
            Self::Untrusted(_) | Self::CalledOff | Self::ObjectLock { .. } | Self::Malformed(_) => Prospect::Final,
            Self::Refused { status, code } => match (status, code.as_str()) {
                (501 | 507, _) => Prospect::Final,
                // 429 and 503 are throttling.
                (408 | 429 | 500.., _) => Prospect::Outage { attempts: 12 },
                // Two conditional writes met.
                (409, _) => Prospect::Mishap { attempts: 12 },
                (_, "RequestTimeout") => Prospect::Mishap { attempts: 6 },
                // This process may have been paused between signing the request and sending it.
                (_, "RequestTimeTooSkewed") => Prospect::Mishap { attempts: 2 },
                _ => Prospect::Final,
            },
        }
    }

    /// Whether other keys, or another region, might be accepted.
    pub fn blames_credentials(&self) -> bool {
        match self {
            // The reply to HEAD has no body, so an expired token shows as a bare 400.
            Self::Refused { status: 400, code } if code == "Bad Request" => true,
            Self::Refused { status, code } => denies_access(*status, code) || code == "AuthorizationHeaderMalformed",
            _ => false,
        }
    }

    /// `AlreadyExists` stands for a failed condition, and `UnexpectedEof` for a range past an object's end.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Unreachable(_) | Self::Untrusted(_) | Self::Broken(_) | Self::Silent => ErrorKind::NotConnected,
            Self::CalledOff | Self::ObjectLock { .. } => ErrorKind::PermissionDenied,
            Self::Malformed(_) => ErrorKind::InvalidData,
            Self::Refused { status, code } => match (status, code.as_str()) {
                (404, "NoSuchKey") => ErrorKind::NotFound,
                (304 | 412, _) => ErrorKind::AlreadyExists,
                (416, _) => ErrorKind::UnexpectedEof,
                (507, _) | (_, "QuotaExceeded") => ErrorKind::StorageFull,
                (status, code) if denies_access(*status, code) => ErrorKind::PermissionDenied,
                (405 | 501, _) | (_, "NotImplemented") => ErrorKind::Unsupported,
                (300..=399 | 404 | 408 | 429 | 500.., _) => ErrorKind::NotConnected,
                _ => ErrorKind::Other,
            },
        }
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::new(fault.kind(), fault.to_string())
    }
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        if let Some(rustls::Error::InvalidCertificate(flaw)) = causes(&error).find_map(|cause| cause.downcast_ref()) {
            Self::Untrusted(explain_certificate(flaw))
        } else if error.is_connect() {
            Self::Unreachable(root_cause(&error))
        } else {
            Self::Broken(root_cause(&error))
        }
    }
}

fn explain_certificate(flaw: &CertificateError) -> String {
    const TRUST: &str = "add it, or its authority's, to the system's certificates, or name that file in SSL_CERT_FILE";
    match flaw {
        CertificateError::UnknownIssuer => format!("is self-signed, or from an unknown authority: {TRUST}"),
        // rustls has no variant for it. It is what `openssl req -x509` makes by default, and trusting it does not help.
        CertificateError::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => format!(
            "is self-signed as an authority's (CA:TRUE), which a server cannot use: make one with \
             basicConstraints=CA:FALSE, and {TRUST}"
        ),
        _ => format!("is not valid ({flaw}): check the certificate, the name in endpoint= and this host's clock"),
    }
}

pub fn root_cause(error: &reqwest::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    // The `source` of an `io::Error` skips the error that it wraps.
    std::iter::successors(Some(error), |&error| {
        match error.downcast_ref().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &(dyn Error + 'static)),
            None => error.source(),
        }
    })
}
