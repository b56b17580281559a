//! Finds a shard's credentials, region and endpoint in its URL, its credentials file and the environment.
//! There is no other source, and no message quotes a secret or a line of the file.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use reqwest::Url;
use zeroize::Zeroizing;

use super::address::{Address, parse_endpoint, parse_region};

const DEFAULT_REGION: &str = "us-east-1";
const MAX_FILE_BYTES: usize = 64 << 10;

type Secret = Zeroizing<String>;

/// Looks up an environment variable.
pub type Environment = dyn Fn(&str) -> Option<String> + Send + Sync;

pub fn process_environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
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
        let in_file = |key: &str| file.as_ref()?.get(key).cloned();
        // The three always come from one source: a token is good only with the key it was issued for.
        let secret = |key: &str| {
            let name = format!("AWS_{}", key.to_uppercase());
            let value = if file.is_some() {
                in_file(key)
            } else {
                variable(environment, &name).map(Secret::new)
            };
            match value {
                Some(value) if !value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) => Err(format!(
                    "the value of {name} holds a character that is not printable ASCII"
                )),
                value => Ok(value),
            }
        };
        let (Some(key_id), Some(secret_key)) = (secret("access_key_id")?, secret("secret_access_key")?) else {
            return Err(match &address.credentials {
                Some(path) => format!(
                    "no credentials in {}: it needs the lines aws_access_key_id = ... and aws_secret_access_key = ...",
                    path.display()
                ),
                None => "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a file of mode \
                         0600 in the shard's URL with credentials=/path/to/file"
                    .into(),
            });
        };
        let region = (address.region.clone())
            .or_else(|| in_file("region").map(|region| region.to_string()))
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

/// Whether the user allows another host's lock to be taken.
pub fn may_take_over(environment: &Environment) -> bool {
    variable(environment, "SHARDFS_TAKE_OVER").is_some_and(|value| value == "1")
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

fn read_file(path: &Path) -> Result<HashMap<String, Secret>, String> {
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
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    parse_file(&crate::text::decode(&bytes)?)
}

/// The values of the default profile, or of the only one. Keys are in lower case, without `aws_`.
fn parse_file(text: &str) -> Result<HashMap<String, Secret>, String> {
    let mut profiles: HashMap<&str, HashMap<String, Secret>> = HashMap::new();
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
