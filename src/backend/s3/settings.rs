//! Finds a shard's credentials, region and endpoint in its URL, its credentials file and the environment.
//! There is no other source, and no message quotes a secret or a line of the file.

use std::collections::HashMap;
use std::env::VarError;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use reqwest::Url;
use zeroize::Zeroizing;

use super::address::{Address, parse_endpoint, parse_region};
use crate::text;

const DEFAULT_REGION: &str = "us-east-1";
const MAX_FILE_BYTES: usize = 64 << 10;

type Secret = Zeroizing<String>;

/// The values of one profile in a credentials file. Keys are in lower case, without `aws_`.
type Profile = HashMap<String, Secret>;

/// Looks up an environment variable.
pub type Environment = dyn Fn(&str) -> Option<String> + Send + Sync;

/// A value that is not UTF-8 counts as unset. It may be a secret, so only its name is logged.
pub fn process_environment(name: &str) -> Option<String> {
    match std::env::var(name) {
        Ok(value) => Some(value),
        Err(VarError::NotPresent) => None,
        Err(VarError::NotUnicode(_)) => {
            log::debug!("{name} is not UTF-8, and counts as unset");
            None
        }
    }
}

/// All that a connection needs. It has no `Debug`, on purpose.
#[derive(PartialEq, Eq)]
pub struct Settings {
    pub key_id: Secret,
    pub secret_key: Secret,
    pub token: Option<Secret>,
    pub region: String,
    pub endpoint: Option<Url>,
}

impl Settings {
    pub fn find(address: &Address, environment: &Environment) -> Result<Self, String> {
        let file = match &address.credentials {
            Some(path) => Some(read_file(path).map_err(|why| format!("credentials file {}: {why}", path.display()))?),
            None => None,
        };
        let secret = |key: &str| find_secret(key, file.as_ref(), environment);
        let key_id = secret("access_key_id")?;
        let secret_key = secret("secret_access_key")?;
        let (Some(key_id), Some(secret_key)) = (key_id, secret_key) else {
            return Err(no_credentials(address));
        };
        let region = (address.region.clone())
            .or_else(|| Some(file.as_ref()?.get("region")?.to_string()))
            .or_else(|| region_variable(environment));
        let endpoint = match &address.endpoint {
            Some(endpoint) => Some(endpoint.clone()),
            None => endpoint_variable(environment)?,
        };
        Ok(Self {
            key_id,
            secret_key,
            token: secret("session_token")?,
            region: parse_region(region.as_deref().unwrap_or(DEFAULT_REGION))?,
            endpoint,
        })
    }
}

/// The secrets always come from one source: a token is good only with the key it was issued for.
fn find_secret(key: &str, file: Option<&Profile>, environment: &Environment) -> Result<Option<Secret>, String> {
    let name = format!("AWS_{}", key.to_uppercase());
    let value = match file {
        Some(file) => file.get(key).cloned(),
        None => variable(environment, &name).map(Secret::new),
    };
    if let Some(value) = &value
        && !value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic())
    {
        return Err(format!(
            "the value of {name} holds a character that is not printable ASCII"
        ));
    }
    Ok(value)
}

fn no_credentials(address: &Address) -> String {
    match &address.credentials {
        Some(path) => format!(
            "no credentials in {}: it needs the lines aws_access_key_id = ... and aws_secret_access_key = ...",
            path.display()
        ),
        None => "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a file of mode \
                 0600 in the shard's URL with credentials=/path/to/file"
            .into(),
    }
}

/// Whether the user allows another host's lock to be taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TakeOver {
    Allowed,
    Forbidden,
}

pub fn take_over(environment: &Environment) -> TakeOver {
    match variable(environment, "SHARDFS_TAKE_OVER").as_deref() {
        Some("1") => TakeOver::Allowed,
        _ => TakeOver::Forbidden,
    }
}

/// The address with the endpoint and the region that it takes from the environment written into it.
pub fn pin(address: &Address, environment: &Environment) -> Result<Address, String> {
    let mut pinned = address.clone();
    if address.endpoint.is_none()
        && let Some(endpoint) = endpoint_variable(environment)?
    {
        pinned = pinned.with("endpoint", endpoint.as_str().trim_end_matches('/'))?;
    }
    // A file's region outranks the environment's. A file that cannot be read may have one, and is reported later.
    let lacks_region = |path| read_file(path).is_ok_and(|file| !file.contains_key("region"));
    if address.region.is_none()
        && let Some(region) = region_variable(environment).filter(|region| region != DEFAULT_REGION)
        && address.credentials.as_deref().is_none_or(lacks_region)
    {
        pinned = pinned.with("region", &parse_region(&region)?)?;
    }
    Ok(pinned)
}

fn variable(environment: &Environment, name: &str) -> Option<String> {
    environment(name).filter(|value| !value.is_empty())
}

fn region_variable(environment: &Environment) -> Option<String> {
    variable(environment, "AWS_REGION").or_else(|| variable(environment, "AWS_DEFAULT_REGION"))
}

fn endpoint_variable(environment: &Environment) -> Result<Option<Url>, String> {
    let text = variable(environment, "AWS_ENDPOINT_URL");
    text.map(|text| parse_endpoint(&text).map_err(|why| format!("AWS_ENDPOINT_URL: {why}")))
        .transpose()
}

fn read_file(path: &Path) -> Result<Profile, String> {
    let metadata = fs::metadata(path).map_err(|error| error.to_string())?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES as u64 {
        return Err("it must be a regular file of at most 64 KiB".into());
    }
    let mode = metadata.permissions().mode() & 0o777;
    if mode & 0o077 != 0 {
        return Err(format!(
            "its mode is {mode:04o} and must be 0600: chmod 600 {}",
            path.display()
        ));
    }
    // Sized once, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_FILE_BYTES + 1));
    let file = File::open(path).map_err(|error| error.to_string())?;
    file.take(MAX_FILE_BYTES as u64)
        .read_to_end(&mut bytes)
        .map_err(|error| error.to_string())?;
    parse_file(&text::decode(&bytes)?)
}

/// The default profile, or the only one.
fn parse_file(text: &str) -> Result<Profile, String> {
    let mut profiles: HashMap<&str, Profile> = HashMap::new();
    let mut profile = "default";
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            profile = name.trim();
            continue;
        }
        let (key, value) = line
            .split_once('=')
            .ok_or_else(|| format!("line {number} is not key = value"))?;
        let key = key.trim_start_matches("export ").trim().to_lowercase();
        let value = value.trim().trim_matches(['"', '\'']);
        if !value.is_empty() {
            let key = key.trim_start_matches("aws_").to_owned();
            profiles
                .entry(profile)
                .or_default()
                .insert(key, Secret::new(value.to_owned()));
        }
    }
    match profiles.remove("default") {
        Some(values) => Ok(values),
        None if profiles.len() > 1 => Err("it has several profiles, and none is [default]".into()),
        None => Ok(profiles.into_values().next().unwrap_or_default()),
    }
}
