//! Folds `-o` lists, as people, mount(8) and systemd write them, into the mount command's flags.
//! A later option overrides an earlier one, a flag overrides them all, and none is dropped unless known to be idle.

use std::ffi::{OsStr, OsString};
use std::mem;
use std::os::unix::ffi::OsStrExt;

use clap::ValueEnum;
use fuser::MountOption;
use rustix::process::geteuid;

use super::args::{MountArgs, parse_cache_dir};
use crate::mount::attach::Blkdev;
use crate::text::{self, escape, show};

/// Options meant for mount(8) or systemd, or that change nothing here. So are all that start with `x-`.
const IGNORED: &str = "defaults auto noauto nofail _netdev user nouser users nousers owner noowner group nogroup \
    comment helper uhelper noatime norelatime nostrictatime lazytime nolazytime nodiratime blksize \
    iversion noiversion nomand silent loud seclabel acl user_xattr subtype default_permissions nonempty sloppy \
    user_id group_id";

/// The kernel's flags, each beside its opposite.
const OPPOSITES: [[(&str, MountOption); 2]; 4] = [
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// One item of a list: `name` or `name=value`.
struct Item<'a> {
    name: &'a [u8],
    value: Option<&'a [u8]>,
}

#[derive(PartialEq, Eq)]
enum Recognition {
    Known,
    Unknown,
}

impl MountArgs {
    /// Moves every `-o` option into its flag or into `kernel`, and names the first that is neither.
    /// The option `sloppy`, which is `mount -s`, turns an unknown option into a warning.
    pub fn resolve(mut self) -> Result<MountArgs, String> {
        let lists = mem::take(&mut self.options);
        let flags = Clone::clone(&self);
        if self.helper && geteuid().is_root() {
            self.kernel = vec![
                MountOption::Suid,
                MountOption::Dev,
                MountOption::Exec,
                MountOption::Async,
            ];
        }
        let items = split(&lists)?;
        let is_sloppy = items.iter().any(|item| item == b"sloppy");
        for item in &items {
            let shown = escape(item);
            let recognition = self
                .apply(&Item::parse(item))
                .map_err(|why| format!("mount option '{shown}': {why}"))?;
            if recognition == Recognition::Unknown {
                if !is_sloppy {
                    return Err(format!("unknown mount option '{shown}': see mount.fuse.shardfs(8)"));
                }
                log::warn!("ignoring the unknown mount option '{shown}'");
            }
        }
        Ok(self.overridden_by(flags))
    }

    /// Puts back what the flags said, wherever an option could have changed it.
    fn overridden_by(mut self, flags: MountArgs) -> MountArgs {
        if flags.read_only {
            self.read_only = true;
        }
        // Unlike the other options, `noblkdev` overrides its flag, which the shipped unit gives.
        if self.blkdev != Some(Blkdev::No) {
            self.blkdev = flags.blkdev.or(self.blkdev);
        }
        self.snapshot = flags.snapshot.or(self.snapshot);
        self.clone = flags.clone.or(self.clone);
        self.cache = flags.cache.or(self.cache);
        self.cache_dir = flags.cache_dir.or(self.cache_dir);
        self.shard_timeout = flags.shard_timeout.or(self.shard_timeout);
        self.wait_for_shards = flags.wait_for_shards.or(self.wait_for_shards);
        self.passphrase_file = flags.passphrase_file.or(self.passphrase_file);
        self
    }

    fn apply(&mut self, item: &Item) -> Result<Recognition, String> {
        let name = String::from_utf8_lossy(item.name).replace('-', "_");
        match name.as_str() {
            "ro" | "read_only" => self.read_only = item.stands_for(true)?,
            "rw" => self.read_only = item.stands_for(false)?,
            "foreground" => self.foreground = item.stands_for(true)?,
            "allow_other" => self.allow_other = item.stands_for(true)?,
            "show_snapshots" => self.show_snapshots = item.stands_for(true)?,
            "verify_all" => self.verify_all = item.stands_for(true)?,
            "accept_rollback" => self.accept_rollback = item.stands_for(true)?,
            "remount" => self.remount = item.stands_for(true)?,
            "blkdev" => self.blkdev = Some(item.blkdev()?),
            "noblkdev" => self.blkdev = Some(item.stands_for(Blkdev::No)?),
            "snapshot" => self.snapshot = Some(OsStr::from_bytes(item.bytes()?).into()),
            "clone" => self.clone = Some(OsStr::from_bytes(item.bytes()?).into()),
            "cache" => self.cache = Some(text::parse_size(item.text()?)?),
            "cache_dir" => self.cache_dir = Some(parse_cache_dir(item.bytes()?)?),
            "shard_timeout" => self.shard_timeout = Some(text::parse_duration(item.text()?)?),
            "wait_for_shards" => self.wait_for_shards = Some(text::parse_wait(item.text()?)?),
            "passphrase_file" => self.passphrase_file = Some(OsStr::from_bytes(item.bytes()?).into()),
            "atime" | "diratime" | "relatime" | "strictatime" => {
                log::warn!("reading never updates access times, so the mount is noatime and not {name}");
            }
            "dirsync" => self.set_kernel(item.stands_for(MountOption::DirSync)?, |_| false),
            "context" | "fscontext" | "defcontext" | "rootcontext" => self.set_context(&name, item.text()?)?,
            other if is_ignored(other) => {}
            other => {
                let Some((option, opposite)) = kernel_flag(other) else {
                    return Ok(Recognition::Unknown);
                };
                self.set_kernel(item.stands_for(option)?, |old| *old == opposite);
            }
        }
        Ok(Recognition::Known)
    }

    fn set_context(&mut self, name: &str, label: &str) -> Result<(), String> {
        if label.contains([',', '\\']) {
            return Err("a security context with a comma or a backslash cannot be passed to FUSE".to_owned());
        }
        let prefix = format!("{name}=");
        let has_same_name = |old: &MountOption| matches!(old, MountOption::CUSTOM(old) if old.starts_with(&prefix));
        self.set_kernel(MountOption::CUSTOM(format!("{prefix}{label}")), has_same_name);
        Ok(())
    }

    fn set_kernel(&mut self, option: MountOption, overrides: impl Fn(&MountOption) -> bool) {
        self.kernel.retain(|old| *old != option && !overrides(old));
        self.kernel.push(option);
    }
}

fn is_ignored(name: &str) -> bool {
    name.starts_with("x_") || name.starts_with("X_") || IGNORED.split_whitespace().any(|ignored| ignored == name)
}

/// The kernel's flag of this name, and its opposite.
fn kernel_flag(name: &str) -> Option<(MountOption, MountOption)> {
    for [(first_name, first), (second_name, second)] in OPPOSITES {
        if name == first_name {
            return Some((first, second));
        }
        if name == second_name {
            return Some((second, first));
        }
    }
    None
}

impl<'a> Item<'a> {
    fn parse(item: &'a [u8]) -> Self {
        let mut parts = item.splitn(2, |&byte| byte == b'=');
        Self {
            name: parts.next().unwrap_or_default(),
            value: parts.next(),
        }
    }

    /// Returns `meaning` if the item is a bare name. A value is refused, so that `ro=0` cannot pass for either meaning.
    fn stands_for<T>(&self, meaning: T) -> Result<T, String> {
        if self.value.is_some() {
            return Err("it takes no value".to_owned());
        }
        Ok(meaning)
    }

    fn bytes(&self) -> Result<&[u8], String> {
        self.value
            .filter(|value| !value.is_empty())
            .ok_or_else(|| "it needs a value, after an '='".to_owned())
    }

    fn text(&self) -> Result<&str, String> {
        let Ok(text) = str::from_utf8(self.bytes()?) else {
            return Err("its value is not UTF-8".to_owned());
        };
        Ok(text)
    }

    fn blkdev(&self) -> Result<Blkdev, String> {
        if self.value.is_none() {
            return Ok(Blkdev::Yes);
        }
        let ignore_case = false;
        let Ok(when) = Blkdev::from_str(self.text()?, ignore_case) else {
            return Err("it is yes, no or auto".to_owned());
        };
        Ok(when)
    }
}

/// Splits at commas, except those inside double quotes (as mount(8) has it) or after a backslash (as FUSE does).
fn split(lists: &[OsString]) -> Result<Vec<Vec<u8>>, String> {
    let mut items = Vec::new();
    for list in lists {
        let mut item = Vec::new();
        let mut quoted = false;
        let mut bytes = list.as_bytes().iter().copied().peekable();
        while let Some(byte) = bytes.next() {
            match byte {
                b'\\' => item.push(bytes.next_if(|next| b",\"\\".contains(next)).unwrap_or(byte)),
                b'"' => quoted = !quoted,
                b',' if !quoted => items.push(mem::take(&mut item)),
                b' ' if item.is_empty() => {}
                _ => item.push(byte),
            }
        }
        if quoted {
            return Err(format!("the mount options '{}' have an unclosed quote", show(list)));
        }
        items.push(item);
    }
    items.retain(|item| !item.is_empty());
    Ok(items)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clap::{CommandFactory, Parser};

    use super::super::args::{Cli, Command};
    use super::*;

    fn resolve(flags: &str) -> Result<MountArgs, String> {
        let cli = Cli::try_parse_from(format!("shardfs mount p m {flags}").split_whitespace()).unwrap();
        let Command::Mount(mount) = cli.command else { panic!() };
        mount.resolve()
    }

    #[test]
    fn every_long_flag_is_an_option() {
        let cli = Cli::command();
        for arg in cli
            .find_subcommand("mount")
            .unwrap()
            .get_arguments()
            .filter(|arg| !arg.is_hide_set())
        {
            let Some(long) = arg.get_long() else { continue };
            let value = if arg.get_action().takes_values() && long != "blkdev" {
                "=7"
            } else {
                ""
            };
            let expected = format!("{:?}", resolve(&format!("--{long}{value}")).unwrap());
            for name in [long.to_owned(), long.replace('-', "_")] {
                assert_eq!(
                    format!("{:?}", resolve(&format!("-o {name}{value}")).unwrap()),
                    expected
                );
            }
        }
    }

    #[test]
    fn an_fstab_line_resolves() {
        let line = "-o rw,defaults,nofail,_netdev,user=ann,x-systemd.after=a.mount,comment=b,,relatime,dev,suid";
        let mount = resolve(&format!("{line} -o nodev,suid,dirsync,context=a,context=\"u:r:t:s0\"")).unwrap();
        let context = MountOption::CUSTOM("context=u:r:t:s0".into());
        assert_eq!(
            mount.kernel,
            [MountOption::NoDev, MountOption::Suid, MountOption::DirSync, context]
        );
        assert!(!mount.read_only && mount.options.is_empty());
    }

    #[test]
    fn flags_beat_options_and_later_options_beat_earlier() {
        assert!(resolve("-o rw,ro").unwrap().read_only);
        assert!(!resolve("-o ro -o rw").unwrap().read_only);
        let mount = resolve("--read-only --cache 1K -o rw,cache=2K,shard_timeout=1,shard_timeout=2").unwrap();
        assert!(mount.read_only);
        assert_eq!(
            (mount.cache, mount.shard_timeout),
            (Some(1024), Some(Duration::from_secs(2)))
        );
    }

    #[test]
    fn a_path_may_hold_a_comma() {
        for flags in [r#"-o passphrase_file="/a,b=c",ro"#, r"-o passphrase_file=/a\,b=c,ro"] {
            let mount = resolve(flags).unwrap();
            assert_eq!((mount.passphrase_file, mount.read_only), (Some("/a,b=c".into()), true));
        }
    }

    #[test]
    fn a_bad_option_is_named() {
        for option in [
            "alow_other",
            "cache",
            "cache=lots",
            "ro=0",
            "suid=0",
            "remount=1",
            "context=\"a",
        ] {
            let error = resolve(&format!("-o noatime,{option}")).unwrap_err();
            assert!(error.contains(option), "{error}");
        }
        assert!(resolve("-o alow_other,sloppy").is_ok());
    }
}
