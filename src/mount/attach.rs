//! Has the kernel make a mount, and returns the device on which its requests will come. The process that was asked
//! to mount does this itself, so the mount is in its namespace and has its rights, whichever daemon serves it.

use std::ffi::CString;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fuser::MountOption;
use rustix::mount::MountFlags;
use rustix::process::{geteuid, getgid, getuid};

use super::gate::Unmount;
use super::sessions::Offer;
use super::{blkdev, control};
use crate::admin::open::mounts::{self, Mount, Part};
use crate::backend::location::resolved;
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

const KERNEL_READAHEAD_KIB: &str = "1024";

/// Whether to mount as a block device, which makes `sync` and `umount` wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Blkdev {
    No,
    /// Where the system allows it
    Auto,
    Yes,
}

/// One mount, as it was asked for.
#[derive(Clone)]
pub struct MountSpec {
    pub pool_dir: PathBuf,
    pub mountpoint: PathBuf,
    pub part: Part,
    pub read_only: bool,
    pub allow_other: bool,
    pub show_snapshots: bool,
    pub blkdev: Blkdev,
    pub foreground: bool,
    /// A process stays behind even if another daemon serves the mount.
    pub lingers: bool,
    pub kernel: Vec<MountOption>,
}

/// Changes `flags` as the options say. Access times are never updated, and every mount says so.
pub(super) fn apply(mut flags: MountFlags, options: &[MountOption]) -> MountFlags {
    for option in options {
        match option {
            MountOption::Suid => flags.remove(MountFlags::NOSUID),
            MountOption::NoSuid => flags.insert(MountFlags::NOSUID),
            MountOption::Dev => flags.remove(MountFlags::NODEV),
            MountOption::NoDev => flags.insert(MountFlags::NODEV),
            MountOption::Exec => flags.remove(MountFlags::NOEXEC),
            MountOption::NoExec => flags.insert(MountFlags::NOEXEC),
            MountOption::Async => flags.remove(MountFlags::SYNCHRONOUS),
            MountOption::Sync => flags.insert(MountFlags::SYNCHRONOUS),
            MountOption::DirSync => flags.insert(MountFlags::DIRSYNC),
            _ => {}
        }
    }
    flags | MountFlags::NOATIME
}

impl MountSpec {
    fn is_read_only(&self) -> bool {
        self.read_only || self.part.snapshot.is_some()
    }

    pub(super) fn offer(&self) -> Offer {
        Offer {
            mountpoint: text::from_os_str(self.mountpoint.as_os_str()),
            part: self.part.clone(),
            is_read_only: self.is_read_only(),
            allow_other: self.allow_other,
            show_snapshots: self.show_snapshots,
            is_sync: self.flags().contains(MountFlags::SYNCHRONOUS),
            is_dirsync: self.flags().contains(MountFlags::DIRSYNC),
        }
    }

    /// Whether a mount shows what this one would, here or elsewhere.
    pub fn is_shown_by(&self, mount: &Mount) -> bool {
        mount.pool == resolved(&self.pool_dir) && mount.part == self.part
    }

    fn source(&self) -> String {
        mounts::source_name(&resolved(&self.pool_dir), &self.part)
    }

    fn flags(&self) -> MountFlags {
        let read_only = if self.is_read_only() {
            MountFlags::RDONLY
        } else {
            MountFlags::empty()
        };
        apply(MountFlags::NOSUID | MountFlags::NODEV | read_only, &self.kernel)
    }

    /// The options that are no flags.
    fn options(&self) -> Vec<String> {
        let mut options = vec![format!("subtype={}", mounts::SUBTYPE), "default_permissions".into()];
        if self.allow_other {
            options.push("allow_other".into());
        }
        for option in &self.kernel {
            if let MountOption::CUSTOM(custom) = option {
                options.push(custom.clone());
            }
        }
        options
    }

    /// Refuses what only root can have.
    pub fn check_rights(&self) -> Result<()> {
        if geteuid().is_root() {
            return Ok(());
        }
        if self.blkdev == Blkdev::Yes {
            return Err(Error::Invalid("only root can mount with --blkdev".into()));
        }
        if !self.flags().contains(MountFlags::NOSUID | MountFlags::NODEV) {
            log::warn!("only root can mount with suid or dev, so this mount is nosuid,nodev");
        }
        Ok(())
    }

    pub(super) fn attach(&self) -> Result<(OwnedFd, Unmount)> {
        self.attach_as_asked()
            .context(format_args!("cannot mount at {}", text::show(&self.mountpoint)))
    }

    fn attach_as_asked(&self) -> io::Result<(OwnedFd, Unmount)> {
        if self.blkdev != Blkdev::No {
            match self.with_device(|data| blkdev::mount(&self.source(), &self.mountpoint, self.flags(), data)) {
                Ok(device) => return Ok((device, Unmount::Waits)),
                Err(error) if self.blkdev == Blkdev::Yes => return Err(error),
                Err(error) => log::warn!("mounting without --blkdev, so `sync` does not wait for the pool: {error}"),
            }
        }
        let directly = |data: &CString| {
            rustix::mount::mount(self.source(), &self.mountpoint, "fuse", self.flags(), data.as_c_str())?;
            Ok(())
        };
        let device = match self.with_device(directly) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => self.through_fusermount()?,
            mounted => mounted?,
        };
        Ok((device, Unmount::Returns))
    }

    /// Opens a connection, and has `mount` pass the options that name it to the kernel.
    fn with_device(&self, mount: impl FnOnce(&CString) -> io::Result<()>) -> io::Result<OwnedFd> {
        let device = OpenOptions::new().read(true).write(true).open("/dev/fuse");
        let device = device.map_err(|error| io::Error::new(error.kind(), format!("cannot open /dev/fuse: {error}")))?;
        let uid = getuid().as_raw();
        let gid = getgid().as_raw();
        let own = format!(
            "fd={},rootmode={:o},user_id={uid},group_id={gid}",
            device.as_raw_fd(),
            libc::S_IFDIR
        );
        mount(&CString::new(format!("{own},{}", self.options().join(",")))?)?;
        Ok(device.into())
    }

    /// All the options, with the flags by name.
    fn fusermount_options(&self) -> String {
        let mut options = self.options();
        options.push(format!("fsname={}", self.source().replace(',', "\\,")));
        for (flag, name) in [
            (MountFlags::RDONLY, "ro"),
            (MountFlags::NOEXEC, "noexec"),
            (MountFlags::NOATIME, "noatime"),
            (MountFlags::SYNCHRONOUS, "sync"),
            (MountFlags::DIRSYNC, "dirsync"),
        ] {
            if self.flags().contains(flag) {
                options.push(name.into());
            }
        }
        options.join(",")
    }

    fn through_fusermount(&self) -> io::Result<OwnedFd> {
        let options = self.fusermount_options();
        let (ours, theirs) = UnixStream::pair()?;
        // It sends the device over the socket that this variable numbers. The command is a temporary, so `theirs`
        // is closed before `ours` is read, and that read cannot wait for ever.
        let output = Command::new("fusermount3")
            .env("_FUSE_COMMFD", "0")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .args(["-o", &options, "--"])
            .arg(&self.mountpoint)
            .output()
            .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
        if !output.status.success() {
            return Err(io::Error::other(text::escape(output.stderr.trim_ascii())));
        }
        let (device, _) = control::receive_device(&ours)?;
        Ok(device)
    }
}

/// Call it once the mount is served, since the start of a session resets the value.
pub(super) fn raise_readahead(mountpoint: &Path) {
    let Some(mount) = mounts::on(mountpoint) else { return };
    let write = |suffix| {
        fs::write(
            format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mount.device),
            KERNEL_READAHEAD_KIB,
        )
    };
    // Only a mount of a block device has the first name.
    if write("-fuseblk").is_err() {
        write("")
            .ignore_because("only root may raise the kernel's readahead, and the daemon's own makes up for most of it");
    }
}
