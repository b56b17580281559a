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

const MAX_FILE_BYTES: usize = 64 << 10;

type Secret = Zeroizing<String>;

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// All that a connection needs. It has no `Debug`, on purpose.
pub struct Settings {
    pub key_id: Secret,
    pub secret_key: Secret,
    pub token: Option<Secret>,
    pub region: String,
    pub endpoint: Option<Url>,
    /// Whether the user allows another host's lock to be taken.
    pub take_over: bool,
}

impl Settings {
    pub fn find(address: &Address, environment: Environment<'_>) -> Result<Self, String> {
        let variable = |name: &str| environment(name).filter(|value| !value.is_empty());
        let file = match &address.credentials {
            Some(path) => Some(read_file(path).map_err(|why| format!("credentials file {}: {why}", path.display()))?),
            None => None,
        };
        let in_file = |key: &str| file.as_ref()?.get(key).cloned();
        // The three always come from one source: a token is good only with the key it was issued for.
        let secret = |key: &str| {
            let name = format!("AWS_{}", key.to_uppercase());
            let value = if file.is_some() { in_file(key) } else { variable(&name).map(Secret::new) };
            match value {
                Some(value) if !value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) => {
                    Err(format!("the value of {name} holds a character that is not printable ASCII"))
                }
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
            .or_else(|| variable("AWS_REGION"))
            .or_else(|| variable("AWS_DEFAULT_REGION"));
        let endpoint = match (&address.endpoint, variable("AWS_ENDPOINT_URL")) {
            (None, Some(text)) => Some(parse_endpoint(&text).map_err(|why| format!("AWS_ENDPOINT_URL: {why}"))?),
            (endpoint, _) => endpoint.clone(),
        };
        Ok(Self {
            key_id,
            secret_key,
            token: secret("session_token")?,
            region: parse_region(region.as_deref().unwrap_or("us-east-1"))?,
            endpoint,
            take_over: variable("SHARDFS_TAKE_OVER").is_some_and(|value| value == "1"),
        })
    }
}

fn read_file(path: &Path) -> Result<HashMap<String, Secret>, String> {
    let metadata = fs::metadata(path).map_err(|error| error.to_string())?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES as u64 {
        return Err("it must be a regular file of at most 64 KiB".into());
    }
    let mode = metadata.permissions().mode() & 0o777;
    if mode & 0o077 != 0 {
        return Err(format!("its mode is {mode:04o} and must be 0600: chmod 600 {}", path.display()));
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
        let (key, value) = line.split_once('=').ok_or_else(|| format!("line {number} is not key = value"))?;
        let key = key.trim_start_matches("export ").trim().to_lowercase();
        let value = value.trim().trim_matches(['"', '\'']);
        if !value.is_empty() {
            let key = key.trim_start_matches("aws_").to_owned();
            profiles.entry(profile).or_default().insert(key, Secret::new(value.to_owned()));
        }
    }
    match profiles.remove("default") {
        Some(values) => Ok(values),
        None if profiles.len() > 1 => Err("it has several profiles, and none is [default]".into()),
        None => Ok(profiles.into_values().next().unwrap_or_default()),
    }
}
