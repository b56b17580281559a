//! Turns the ways in which mount(8), umount(8), mount.fuse3, fsck(8) and systemd call a helper into ordinary command lines.
//! Whatever is not recognised passes through unchanged, for clap to accept or to name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::CommandFactory;

use super::args::Cli;
use super::exit;

/// Rewrites a whole command line, program name included.
pub fn rewrite(argv: Vec<OsString>) -> Vec<OsString> {
    let Some((program, args)) = argv.split_first() else {
        return argv;
    };
    let (command, args) = match Path::new(program).file_name().and_then(OsStr::to_str) {
        Some("mount.fuse.shardfs" | "mount.shardfs") => ("mount", mount_args(args)),
        Some("mount.fuseblk.shardfs") => ("mount", [vec!["-oblkdev".into()], mount_args(args)].concat()),
        Some("umount.fuse.shardfs" | "umount.fuseblk.shardfs") => ("unmount", umount_args(args)),
        Some("shardfs-generator") => ("order-units", args.to_vec()),
        Some("fsck.fuse.shardfs" | "fsck.shardfs") => ("fsck", fsck_args(args)),
        _ => {
            if !is_from_mount_fuse(args) {
                return argv;
            }
            ("mount", args.to_vec())
        }
    };
    ["shardfs".into(), command.into()].into_iter().chain(args).collect()
}

/// The exit code for a usage error in a rewritten command line. fsck and scrub follow fsck(8).
pub fn usage_exit_code(argv: &[OsString]) -> u8 {
    let mut args = argv.iter().skip(1);
    while let Some(arg) = args.next() {
        match arg.as_bytes() {
            b"--passphrase-file" => skip_value(&mut args),
            b"fsck" | b"scrub" => return exit::CHECK_USAGE,
            [b'-', ..] => {}
            _ => break,
        }
    }
    exit::USAGE
}

/// Passes over the argument that belongs to the flag just read.
fn skip_value(args: &mut impl Iterator) {
    args.next();
}

/// mount.fuse3 runs `shardfs POOL DIR -o OPTIONS`. The `-o` is always there, and a mistyped command lacks it.
fn is_from_mount_fuse(args: &[OsString]) -> bool {
    let [pool, _, flag, _] = args else { return false };
    flag == "-o" && !pool.as_bytes().starts_with(b"-") && Cli::command().find_subcommand(pool).is_none()
}

/// The letters of an argument such as `-fv`, or none for a long flag or an operand.
fn short_flags(arg: &OsStr) -> Option<&[u8]> {
    arg.as_bytes()
        .strip_prefix(b"-")
        .filter(|letters| letters.first().is_some_and(|&first| first != b'-'))
}

fn pass_on(letters: &[u8]) -> OsString {
    OsStr::from_bytes(&[b"-", letters].concat()).to_owned()
}

/// mount(8) passes `POOL DIR [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]`.
/// `-N` passes through and is refused, since ignoring it would mount in the wrong namespace.
fn mount_args(args: &[OsString]) -> Vec<OsString> {
    let mut rewritten = vec!["--helper".into()];
    let mut args = args.iter().cloned();
    while let Some(arg) = args.next() {
        let Some(mut letters) = short_flags(&arg) else {
            let ends_the_flags = arg == "--";
            rewritten.push(arg);
            if ends_the_flags {
                break;
            }
            continue;
        };
        while let [letter, rest @ ..] = letters {
            match letter {
                b'n' | b'v' => {}
                b'f' => rewritten.push("--fake".into()),
                b's' => rewritten.push("-osloppy".into()),
                b'r' => rewritten.push("-oro".into()),
                b'w' => rewritten.push("-orw".into()),
                b't' if rest.is_empty() => skip_value(&mut args),
                b't' => break,
                // This covers -o, which clap reads itself.
                _ => {
                    rewritten.push(pass_on(letters));
                    break;
                }
            }
            letters = rest;
        }
    }
    rewritten.extend(args);
    rewritten
}

/// umount(8) passes `DIR [-flnrv] [-N NAMESPACE] [-t TYPE]`, each flag by itself.
fn umount_args(args: &[OsString]) -> Vec<OsString> {
    let mut rewritten = Vec::new();
    let mut args = args.iter();
    while let Some(arg) = args.next() {
        match arg.as_bytes() {
            b"-n" | b"-v" => {}
            b"-t" => skip_value(&mut args),
            b"-l" => rewritten.push("--lazy".into()),
            b"-f" => rewritten.push("--force".into()),
            b"-r" => rewritten.push("--or-read-only".into()),
            _ => rewritten.push(arg.clone()),
        }
    }
    rewritten
}

/// fsck(8) passes on the flags that it was given, and then the pool.
fn fsck_args(args: &[OsString]) -> Vec<OsString> {
    let mut rewritten = Vec::new();
    let mut seen = Vec::new();
    let end_of_flags = args.iter().position(|arg| arg == "--").unwrap_or(args.len());
    let (flags, operands) = args.split_at(end_of_flags);
    let mut flags = flags.iter();
    while let Some(arg) = flags.next() {
        let Some(mut letters) = short_flags(arg) else {
            rewritten.push(arg.clone());
            continue;
        };
        while let [letter, rest @ ..] = letters {
            match letter {
                b'C' if is_number(rest) => {
                    // The descriptor may be the next argument, unless that is the last one and so the pool.
                    if rest.is_empty() && matches!(flags.as_slice(), [next, _, ..] if is_number(next.as_bytes())) {
                        skip_value(&mut flags);
                    }
                    break;
                }
                b'a' | b'p' | b'y' | b'n' | b'f' | b'r' | b'v' | b'C' | b'T' | b'V' => seen.push(*letter),
                _ => {
                    rewritten.push(pass_on(letters));
                    break;
                }
            }
            letters = rest;
        }
    }
    if let Some(flag) = fsck_mode(&seen) {
        rewritten.push(flag.into());
    }
    rewritten.extend_from_slice(operands);
    rewritten
}

/// Whether there is nothing but digits, after any minus sign.
fn is_number(text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    digits.iter().all(u8::is_ascii_digit)
}

/// The flag of `shardfs fsck` that the letters of fsck(8) amount to, if any.
fn fsck_mode(letters: &[u8]) -> Option<&'static str> {
    let has = |letter| letters.contains(&letter);
    let is_automatic = has(b'a') || has(b'p');
    if is_automatic && !has(b'f') {
        Some("--preen")
    } else if (is_automatic || has(b'y')) && !has(b'n') {
        Some("--repair")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn words(line: &str) -> Vec<OsString> {
        line.split_whitespace().map(OsString::from).collect()
    }

    fn check(cases: &[(&str, &str)]) {
        for (given, expected) in cases {
            let rewritten = rewrite(words(given));
            assert_eq!(rewritten, words(&format!("shardfs {expected}")), "{given}");
            Cli::try_parse_from(rewritten).unwrap_or_else(|error| panic!("{given}: {error}"));
        }
    }

    #[test]
    fn mount_helpers() {
        check(&[
            (
                "/sbin/mount.fuse.shardfs /p /m -n -v -o rw,noatime",
                "mount --helper /p /m -o rw,noatime",
            ),
            (
                "mount.shardfs /p /m -sfn -oro -t fuse.shardfs",
                "mount --helper /p /m -osloppy --fake -oro",
            ),
            ("mount.shardfs -vo ro -- -n /m", "mount --helper -o ro -- -n /m"),
            (
                "mount.fuseblk.shardfs /p /m -o rw",
                "mount -oblkdev --helper /p /m -o rw",
            ),
            (
                "umount.fuse.shardfs /m -n -l -f -v -r -t fuse.shardfs",
                "unmount /m --lazy --force --or-read-only",
            ),
            ("shardfs /p /m -o rw,dev,suid", "mount /p /m -o rw,dev,suid"),
        ]);
        assert!(Cli::try_parse_from(rewrite(words("mount.shardfs /p /m -N /proc/1/ns/mnt"))).is_err());
    }

    #[test]
    fn fsck_helpers() {
        check(&[
            ("/sbin/fsck.shardfs /p", "fsck /p"),
            ("fsck.fuse.shardfs -a -T -C3 /p", "fsck /p --preen"),
            ("fsck.shardfs -p -C 0 /p", "fsck /p --preen"),
            ("fsck.shardfs -C 0", "fsck 0"),
            ("fsck.shardfs -pf -C-3 /p", "fsck /p --repair"),
            ("fsck.shardfs -y -V -r /p --json", "fsck /p --json --repair"),
            ("fsck.shardfs -fyn /p", "fsck /p"),
            ("fsck.shardfs -y -- -n", "fsck --repair -- -n"),
        ]);
        assert!(Cli::try_parse_from(rewrite(words("fsck.shardfs -yz /p"))).is_err());
    }

    #[test]
    fn other_lines_are_left_alone() {
        for line in [
            "",
            "shardfs",
            "shardfs stauts /p",
            "shardfs mount /p -o ro",
            "shardfs mount /p /m -o ro",
        ] {
            assert_eq!(rewrite(words(line)), words(line));
        }
    }

    #[test]
    fn usage_codes() {
        for (line, code) in [
            ("fsck", 16),
            ("--passphrase-file f scrub -x", 16),
            ("status fsck", 2),
            ("", 2),
        ] {
            assert_eq!(usage_exit_code(&words(&format!("shardfs {line}"))), code, "{line}");
        }
    }
}
