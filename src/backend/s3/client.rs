//! Makes the client that signs a shard's requests, from whatever credentials there are at the time.
//! Without credentials the shard is missing, and no request is sent.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use parking_lot::Mutex;

use super::address::Address;
use super::settings::{Environment, Settings};
use super::transport::{Counts, Transport};

pub struct Client {
    pub store: AmazonS3,
    /// The same store, deleting one object to a request.
    pub store_without_bulk: AmazonS3,
    settings: Settings,
}

/// A shard's client, and what it takes to make another.
pub struct Clients {
    address: Address,
    environment: Box<Environment>,
    /// Never held while a file is read.
    current: Mutex<Option<Arc<Client>>>,
    pub counts: Arc<Counts>,
}

impl Clients {
    pub fn new(address: &Address, environment: Box<Environment>) -> Self {
        Self {
            address: address.clone(),
            environment,
            current: Mutex::default(),
            counts: Arc::default(),
        }
    }

    /// The client in use. While there is none, each call looks for the credentials again.
    pub fn current(&self) -> io::Result<Arc<Client>> {
        let current = self.current.lock().clone();
        match current {
            Some(client) => Ok(client),
            None => self.install(self.settings()?),
        }
    }

    /// Reads the credentials again, and returns a client if they are no longer those of `refused`.
    pub fn renew(&self, refused: &Client) -> io::Result<Option<Arc<Client>>> {
        let settings = self.settings()?;
        if settings == refused.settings {
            return Ok(None);
        }
        // Of several requests that were refused together, the first makes the client for all.
        let current = self.current.lock().clone();
        match current {
            Some(client) if client.settings == settings => Ok(Some(client)),
            _ => self.install(settings).map(Some),
        }
    }

    /// Has the next request make a new client, which loads the system's certificates again.
    pub fn discard(&self) {
        *self.current.lock() = None;
    }

    fn settings(&self) -> io::Result<Settings> {
        Settings::find(&self.address, &self.environment).map_err(|why| io::Error::new(ErrorKind::NotConnected, why))
    }

    fn install(&self, settings: Settings) -> io::Result<Arc<Client>> {
        let client = Arc::new(
            self.build(settings)
                .map_err(|error| io::Error::new(ErrorKind::NotConnected, error))?,
        );
        *self.current.lock() = Some(client.clone());
        Ok(client)
    }

    fn build(&self, settings: Settings) -> io::Result<Client> {
        // With a key given, `object_store` builds no other credential provider, so none can ask a metadata service.
        let mut builder = AmazonS3Builder::new()
            .with_access_key_id(settings.key_id.as_str())
            .with_secret_access_key(settings.secret_key.as_str())
            .with_bucket_name(&self.address.bucket)
            .with_region(&settings.region)
            .with_retry(RetryConfig {
                max_retries: 0,
                ..RetryConfig::default()
            })
            .with_http_connector(Transport::new(settings.endpoint.as_ref(), self.counts.clone())?);
        if let Some(token) = &settings.token {
            builder = builder.with_token(token.as_str());
        }
        if let Some(endpoint) = &settings.endpoint {
            builder = builder.with_endpoint(endpoint.as_str());
        }
        Ok(Client {
            store: builder.clone().build().map_err(io::Error::other)?,
            store_without_bulk: builder
                .with_disable_bulk_delete(true)
                .build()
                .map_err(io::Error::other)?,
            settings,
        })
    }
}
