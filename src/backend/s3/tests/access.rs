//! Credentials that are absent or change, certificates that are not trusted, and buckets that cannot be used.
//! Each error names its cause, and the shard works again once the cause has gone.

use std::fs;
use std::io::ErrorKind::{NotConnected, Other, PermissionDenied};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection};

use super::super::{Address, S3Backend};
use super::fails;
use super::server::{Action, Store, listen, open};
use crate::backend::{Backend, Claim};

const TIMEOUT: Duration = Duration::from_secs(30);

fn write_key(path: &Path, id: &str) {
    let mut file = fs::OpenOptions::new()
        .create(true)
        .write(true)
        .truncate(true)
        .mode(0o600)
        .open(path)
        .unwrap();
    write!(file, "aws_access_key_id = {id}\naws_secret_access_key = secret\n").unwrap();
}

#[test]
fn without_credentials_a_shard_is_missing() {
    let store = Store::new();
    let backend = S3Backend::open_in(
        &Address::parse(&store.url("a")).unwrap(),
        Duration::MAX,
        Box::new(|_| None),
    );
    let message = fails(backend.unwrap().get("label", 10), NotConnected);
    assert!(message.contains("AWS_ACCESS_KEY_ID") && message.contains("credentials="));
    assert!(store.take_verbs().is_empty());
}

#[test]
fn a_credentials_file_may_come_late_and_change() {
    let store = Store::new();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("login");
    let backend = open(
        &format!("{}&credentials={}", store.url("a"), path.display()),
        TIMEOUT,
        false,
    );
    assert!(fails(backend.claim(Claim::Write), NotConnected).contains("login: No such file"));
    assert!(store.take_verbs().is_empty());
    write_key(&path, "KEY0");
    backend.claim(Claim::Write).unwrap();

    // The first request is a HEAD, whose refusal has no code.
    for (id, status) in [("KEY1", "400 Bad Request"), ("KEY2", "403 Forbidden")] {
        store.set_rule(move |head| {
            if head.contains(id) {
                Action::Pass
            } else {
                Action::error(status, "InvalidToken")
            }
        });
        write_key(&path, id);
        backend.put(id, b"x").unwrap();
    }
    store.set_rule(|_| Action::error("403 Forbidden", "InvalidAccessKeyId"));
    fails(backend.get("KEY1", 10), PermissionDenied);
    fs::remove_file(&path).unwrap();
    let message = fails(backend.get("KEY1", 10), NotConnected);
    assert!(
        message.contains("InvalidAccessKeyId") && message.contains("No such file"),
        "{message}"
    );
    store.clear_rule();
}

#[test]
fn object_lock_is_named() {
    let store = Store::new();
    let refuse = |message: &str| {
        let body = format!("<Error><Code>InvalidRequest</Code>{message}</Error>");
        store.once("PUT", "", move || Action::Reply("400 Bad Request", body));
        store.open().claim(Claim::Write)
    };
    for message in [
        "",
        "<Message>A checksum is required for requests with Object Lock parameters</Message>",
    ] {
        assert!(fails(refuse(message), PermissionDenied).contains("use a bucket without Object Lock"));
    }
    assert!(!fails(refuse("<Message>Something else</Message>"), Other).contains("Object Lock"));
}

#[test]
fn a_self_signed_certificate_is_named() {
    for (constraint, advice) in [("CA:FALSE", "unknown authority"), ("CA:TRUE", "CA:FALSE")] {
        let arguments = "req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
        let mut openssl = Command::new("openssl");
        openssl
            .args(arguments.split(' '))
            .args(["-config", "/dev/null", "-addext"]);
        let pem = openssl
            .arg(format!("basicConstraints={constraint}"))
            .output()
            .unwrap()
            .stdout;
        let chain = CertificateDer::from_pem_slice(&pem).unwrap();
        let key = PrivateKeyDer::from_pem_slice(&pem).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the crate builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let config = Arc::new(config.with_no_client_auth().with_single_cert(vec![chain], key).unwrap());
        let port = listen(move |mut client| {
            ServerConnection::new(config.clone())
                .unwrap()
                .complete_io(&mut client)
                .map(drop)
        });
        let backend = open(
            &format!("s3://bucket/a?endpoint=https://127.0.0.1:{port}"),
            TIMEOUT,
            false,
        );
        let message = fails(backend.get("label", 10), NotConnected);
        assert!(
            ["self-signed", "SSL_CERT_FILE", advice]
                .iter()
                .all(|words| message.contains(words)),
            "{message}"
        );
    }
}
