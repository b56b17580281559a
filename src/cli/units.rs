//! A generator for systemd, which orders each pool's units after the mounts of its disks. systemd does not wait
//! for a `nofail` mount by itself, and a pool that starts without its disks is degraded.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use crate::admin::open::config::PoolConfig;
use crate::admin::open::mounts::unescape;
use crate::backend::location::Location;
use crate::error::{Context, Result};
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
            b':' | b'_' => spelt.push(byte.into()),
            _ if byte.is_ascii_alphanumeric() => spelt.push(byte.into()),
            _ => spelt += &format!("\\x{byte:02x}"),
        }
    }
    if spelt.is_empty() { "-".into() } else { spelt }
}

fn mount_unit(path: &Path) -> String {
    format!("{}.mount", unit_name(path))
}

fn parse_fstab(bytes: &[u8]) -> Vec<FstabLine> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let mut next = || fields.next().map(|field| unescape(field, b'\\', 3, 8));
        let source = next().filter(|source| !source.starts_with(b"#"))?;
        let (mountpoint, kind, options) = (next()?, next()?, next().unwrap_or_default());
        Some(FstabLine {
            source: OsString::from_vec(source).into(),
            mountpoint: OsString::from_vec(mountpoint).into(),
            kind: String::from_utf8_lossy(&kind).into(),
            options: String::from_utf8_lossy(&options).into(),
        })
    };
    bytes
        .split(|byte| *byte == b'\n')
        .filter_map(parse)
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
    let file = text::decode(&fs::read(conf).ok()?).ok()?;
    Some(Mounter {
        unit: format!("shardfs@{instance}.service"),
        pool: variable(&file, "POOL")?.into(),
        mountpoint: variable(&file, "MOUNTPOINT")?.into(),
        is_whole: shows_whole_pool(variable(&file, "OPTIONS").unwrap_or_default()),
    })
}

fn mounters(fstab: &[FstabLine]) -> Vec<Mounter> {
    // Either kind of configuration may be absent, and a unit says itself what is wrong with its own.
    let confs = fs::read_dir(CONF_DIR).into_iter().flatten().flatten();
    let mut mounters: Vec<_> = confs.filter_map(|entry| service_of(&entry.path())).collect();
    for line in fstab
        .iter()
        .filter(|line| ["fuse.shardfs", "fuseblk.shardfs"].contains(&line.kind.as_str()))
    {
        mounters.push(Mounter {
            unit: mount_unit(&line.mountpoint),
            pool: line.source.clone(),
            mountpoint: line.mountpoint.clone(),
            is_whole: shows_whole_pool(&line.options),
        });
    }
    mounters
}

/// The places that must be mounted before a pool. Its own directory may be on a disk that is not there yet when
/// generators run, and every `nofail` disk then stands in for its shards.
fn needed_places(pool: &Path, fstab: &[FstabLine]) -> Vec<PathBuf> {
    let shards = PoolConfig::load(pool)
        .ok()
        .and_then(|config| Location::parse_all(&config.shards).ok());
    let mut places = vec![pool.to_owned()];
    match shards {
        Some(shards) => {
            places.extend(shards.into_iter().filter_map(|shard| {
                if let Location::Dir(dir) = shard {
                    Some(dir)
                } else {
                    None
                }
            }));
        }
        None => {
            let is_disk = |line: &&FstabLine| {
                line.source.starts_with("/dev") || line.source.as_os_str().as_bytes().contains(&b'=')
            };
            let is_optional = |line: &&FstabLine| line.options.split(',').any(|option| option == "nofail");
            places.extend(
                fstab
                    .iter()
                    .filter(is_disk)
                    .filter(is_optional)
                    .map(|line| line.mountpoint.clone()),
            );
        }
    }
    places
}

fn write_drop_in(dir: &Path, unit: &str, name: &str, after: &BTreeSet<String>) -> Result<()> {
    let lines: String = after.iter().map(|other| format!("After={other}\n")).collect();
    let dir = dir.join(format!("{unit}.d"));
    fs::create_dir_all(&dir)
        .and_then(|()| {
            fs::write(
                dir.join(format!("{name}.conf")),
                format!("# Made by shardfs-generator.\n[Unit]\n{lines}"),
            )
        })
        .context(format_args!("cannot write to {}", text::show(&dir)))
}

pub fn write_drop_ins(dir: &Path) -> Result<()> {
    let fstab = parse_fstab(&fs::read(FSTAB).unwrap_or_default());
    let mounters = mounters(&fstab);
    for mounter in &mounters {
        let mut places = needed_places(&mounter.pool, &fstab);
        places.extend(mounter.mountpoint.parent().map(Path::to_owned));
        // Ordering after a unit that does not exist has no effect, so every directory on the way is named.
        let on_the_way = places.iter().flat_map(|place| place.ancestors());
        let mut after: BTreeSet<_> = on_the_way
            .filter(|place| !place.starts_with(&mounter.mountpoint))
            .map(mount_unit)
            .collect();
        let of_this_pool = || mounters.iter().filter(|other| other.pool == mounter.pool);
        // The whole pool's mount comes first, since the daemon takes its options from the first.
        if !mounter.is_whole {
            after.extend(
                of_this_pool()
                    .filter(|other| other.is_whole && other.can_precede(mounter))
                    .map(|other| other.unit.clone()),
            );
        }
        write_drop_in(dir, &mounter.unit, "shardfs-disks", &after)?;
        if mounter.is_whole {
            after.insert(mounter.unit.clone());
            for target in [&mounter.pool, &mounter.mountpoint] {
                write_drop_in(
                    dir,
                    &format!("shardfs-scrub@{}.service", unit_name(target)),
                    &mounter.unit,
                    &after,
                )?;
            }
        }
    }
    Ok(())
}

impl Mounter {
    /// A service comes after the local mounts, so a mount from fstab cannot wait for one.
    fn can_precede(&self, other: &Self) -> bool {
        self.unit.ends_with(".mount") || other.unit.ends_with(".service")
    }
}
