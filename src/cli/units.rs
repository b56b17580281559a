//! A generator for systemd, which orders each pool's units after the mounts of its disks. systemd does not wait
//! for a `nofail` mount by itself, and a pool that starts without its disks is degraded.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use crate::admin::open::config::PoolConfig;
use crate::admin::open::mounts::unescape_field;
use crate::backend::location::Location;
use crate::error::{Context, Dismiss, Result};
use crate::text;

const CONF_DIR: &str = "/etc/shardfs";
const FSTAB: &str = "/etc/fstab";

/// A unit that mounts a pool.
struct Mounter {
    unit: String,
    pool: PathBuf,
    mountpoint: PathBuf,
    is_whole: bool,
}

struct FstabLine {
    source: PathBuf,
    mountpoint: PathBuf,
    kind: String,
    options: String,
}

impl Mounter {
    /// A service comes after the local mounts, so a mount from fstab cannot wait for one.
    fn can_precede(&self, other: &Self) -> bool {
        self.unit.ends_with(".mount") || other.unit.ends_with(".service")
    }
}

impl FstabLine {
    /// `None` for a comment, and for a line with too few fields.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line
            .split(u8::is_ascii_whitespace)
            .filter(|field| !field.is_empty())
            .map(unescape_field);
        let source = fields.next()?;
        if source.starts_with(b"#") {
            return None;
        }
        let mountpoint = fields.next()?;
        let kind = fields.next()?;
        let options = fields.next().unwrap_or_default();
        Some(Self {
            source: OsString::from_vec(source).into(),
            mountpoint: OsString::from_vec(mountpoint).into(),
            kind: String::from_utf8_lossy(&kind).into(),
            options: String::from_utf8_lossy(&options).into(),
        })
    }

    fn is_pool(&self) -> bool {
        ["fuse.shardfs", "fuseblk.shardfs"].contains(&self.kind.as_str())
    }

    /// Whether it mounts a disk that systemd does not wait for.
    fn is_optional_disk(&self) -> bool {
        let is_disk = self.source.starts_with("/dev") || self.source.as_os_str().as_bytes().contains(&b'=');
        is_disk && self.options.split(',').any(|option| option == "nofail")
    }
}

/// A path as `systemd-escape --path` spells it.
fn unit_name(path: &Path) -> String {
    let names = path.components().filter_map(|part| {
        if let Component::Normal(name) = part {
            Some(name.as_bytes())
        } else {
            None
        }
    });
    let mut spelt = String::new();
    for (index, byte) in names.collect::<Vec<_>>().join(&b'/').into_iter().enumerate() {
        match byte {
            b'/' => spelt.push('-'),
            b'.' if index > 0 => spelt.push('.'),
            b':' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => spelt.push(byte.into()),
            _ => spelt += &format!("\\x{byte:02x}"),
        }
    }
    if spelt.is_empty() { "-".into() } else { spelt }
}

fn mount_unit(path: &Path) -> String {
    format!("{}.mount", unit_name(path))
}

fn read_fstab() -> Vec<FstabLine> {
    let Some(bytes) = fs::read(FSTAB).ok_because("systemd makes no units from an fstab that cannot be read") else {
        return Vec::new();
    };
    bytes
        .split(|byte| *byte == b'\n')
        .filter_map(FstabLine::parse)
        .filter(|line| line.mountpoint.is_absolute())
        .collect()
}

fn shows_whole_pool(options: &str) -> bool {
    !options
        .split(',')
        .any(|option| option.starts_with("snapshot=") || option.starts_with("clone="))
}

/// The last value of a variable in an environment file.
fn variable<'a>(file: &'a str, name: &str) -> Option<&'a str> {
    let (_, value) = file
        .lines()
        .filter_map(|line| line.split_once('='))
        .rfind(|(key, _)| key.trim() == name)?;
    let unquoted = |quote| value.trim().strip_prefix(quote)?.strip_suffix(quote);
    unquoted('"').or_else(|| unquoted('\'')).or(Some(value.trim()))
}

fn service_of(conf: &Path) -> Option<Mounter> {
    let instance = conf.file_name()?.to_str()?.strip_suffix(".conf")?;
    let reason = "the service says itself what is wrong with its configuration";
    let bytes = fs::read(conf).ok_because(reason)?;
    let file = text::decode(&bytes).ok_because(reason)?;
    Some(Mounter {
        unit: format!("shardfs@{instance}.service"),
        pool: variable(&file, "POOL")?.into(),
        mountpoint: variable(&file, "MOUNTPOINT")?.into(),
        is_whole: shows_whole_pool(variable(&file, "OPTIONS").unwrap_or_default()),
    })
}

fn services() -> Vec<Mounter> {
    let Some(entries) = fs::read_dir(CONF_DIR).ok_because("a host may have all its pools in fstab") else {
        return Vec::new();
    };
    let mut services = Vec::new();
    for entry in entries {
        if let Some(entry) = entry.ok_because("the other pools can still be ordered")
            && let Some(service) = service_of(&entry.path())
        {
            services.push(service);
        }
    }
    services
}

fn mounters(fstab: &[FstabLine]) -> Vec<Mounter> {
    let mut mounters = services();
    for line in fstab.iter().filter(|line| line.is_pool()) {
        mounters.push(Mounter {
            unit: mount_unit(&line.mountpoint),
            pool: line.source.clone(),
            mountpoint: line.mountpoint.clone(),
            is_whole: shows_whole_pool(&line.options),
        });
    }
    mounters
}

fn shards_of(pool: &Path) -> Result<Vec<Location>> {
    let config = PoolConfig::load(pool)?;
    Location::parse_all(&config.shards)
}

/// The directories that must be mounted before a pool. Its own may be on a disk that is not there yet when
/// generators run, and every `nofail` disk then stands in for its shards.
fn needed_dirs(mounter: &Mounter, fstab: &[FstabLine]) -> Vec<PathBuf> {
    let mut dirs = vec![mounter.pool.clone()];
    // The error is not logged, since it may quote pool.toml. Mounting the pool reports it, if it lasts.
    if let Ok(shards) = shards_of(&mounter.pool) {
        for shard in shards {
            if let Location::Dir(dir) = shard {
                dirs.push(dir);
            }
        }
    } else {
        for line in fstab.iter().filter(|line| line.is_optional_disk()) {
            dirs.push(line.mountpoint.clone());
        }
    }
    if let Some(parent) = mounter.mountpoint.parent() {
        dirs.push(parent.to_owned());
    }
    dirs
}

/// The units that must have started before this one.
fn units_before(mounter: &Mounter, mounters: &[Mounter], fstab: &[FstabLine]) -> BTreeSet<String> {
    // Ordering after a unit that does not exist has no effect, so every directory on the way is named.
    let mut units: BTreeSet<_> = needed_dirs(mounter, fstab)
        .iter()
        .flat_map(|dir| dir.ancestors())
        .filter(|dir| !dir.starts_with(&mounter.mountpoint))
        .map(mount_unit)
        .collect();
    // The whole pool's mount comes first, since the daemon takes its options from the first.
    if !mounter.is_whole {
        for other in mounters {
            if other.pool == mounter.pool && other.is_whole && other.can_precede(mounter) {
                units.insert(other.unit.clone());
            }
        }
    }
    units
}

fn write_drop_in(dir: &Path, unit: &str, name: &str, after: &BTreeSet<String>) -> Result<()> {
    let lines: String = after.iter().map(|other| format!("After={other}\n")).collect();
    let content = format!("# Made by shardfs-generator.\n[Unit]\n{lines}");
    let dir = dir.join(format!("{unit}.d"));
    let doing = format!("cannot write to {}", text::show(&dir));
    fs::create_dir_all(&dir).context(&doing)?;
    fs::write(dir.join(format!("{name}.conf")), content).context(&doing)
}

pub fn write_drop_ins(dir: &Path) -> Result<()> {
    let fstab = read_fstab();
    let mounters = mounters(&fstab);
    for mounter in &mounters {
        let mut after = units_before(mounter, &mounters, &fstab);
        write_drop_in(dir, &mounter.unit, "shardfs-disks", &after)?;
        if mounter.is_whole {
            after.insert(mounter.unit.clone());
            for target in [&mounter.pool, &mounter.mountpoint] {
                let scrub = format!("shardfs-scrub@{}.service", unit_name(target));
                write_drop_in(dir, &scrub, &mounter.unit, &after)?;
            }
        }
    }
    Ok(())
}
