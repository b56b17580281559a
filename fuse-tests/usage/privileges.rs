//! Setuid, setgid and capabilities, which must come and go exactly as on the host's filesystem.

use super::{AS_NOBODY, Site};

#[test]
fn privileges_are_dropped_as_the_host_drops_them() {
    let site = Site::with("", "--allow-other -o suid");
    site.python(r#"
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
def write_to(path, flags=0):
    os.write(os.open(path, os.O_WRONLY | flags), mmap.mmap(-1, 4096))
ACTIONS = {
    "write": write_to,
    "append": lambda path: write_to(path, os.O_APPEND),
    "direct": lambda path: write_to(path, os.O_DIRECT),
    "truncate": lambda path: os.truncate(path, 1),
    "open": lambda path: os.open(path, os.O_WRONLY | os.O_TRUNC),
    "allocate": lambda path: os.posix_fallocate(os.open(path, os.O_WRONLY), 0, 99999),
    "copy": lambda path: os.copy_file_range(os.open(os.path.dirname(path) + "/source", 0), os.open(path, os.O_WRONLY), 10),
    "chown-nothing": lambda path: os.chown(path, -1, -1),
    "chown-same": lambda path: os.chown(path, os.stat(path).st_uid, -1),
    "touch": lambda path: os.utime(path),
}
def survey(top):
    write(f"{top}/source", b"s" * 10)
    found = {}
    for name, action in ACTIONS.items():
        for user, owner in [(0, 0), (NOBODY, 0), (NOBODY, NOBODY)]:
            for mode, capable in [(0o4755, 0), (0o2755, 0), (0o6777, 0), (0o2767, 0), (0o777, 1), (0o755, 1), (0o4777, 1)]:
                case = f"{name}-{user}-{owner}-{mode:o}-{capable}"
                path = f"{top}/{case}"
                write(path, b"x" * 8192)
                os.chown(path, owner, 0)
                os.chmod(path, mode)
                if capable:
                    os.setxattr(path, "security.capability", CAPABILITY)
                error = as_user(user, lambda: action(path))
                found[case] = error, oct(os.stat(path).st_mode), os.listxattr(path)
    return found
os.mkdir("host")
want = survey("host")
got = survey("mnt")
assert got == want, [(case, want[case], got[case]) for case in want if want[case] != got[case]]
"#);
    site.finish();
}

#[test]
fn a_stranger_strips_nothing_while_the_owner_has_the_file_open() {
    let site = Site::with("", "--allow-other -o suid");
    site.python(
        r#"
sh("cp /bin/true mnt/f; chmod 6755 mnt/f")
fd = os.open("mnt/f", os.O_WRONLY)
as_user(NOBODY, lambda: os.chown("mnt/f", -1, -1))
assert sh("stat --cached=never -c %a mnt/f") == "6755\n"
"#,
    );
    site.finish();
}

#[test]
fn root_of_a_user_namespace_is_no_root_here() {
    let site = Site::with("", "--allow-other -o suid");
    site.sh(&format!(
        "echo x | tee mnt/open mnt/shut; chmod 4777 mnt/open; chmod 4755 mnt/shut; setfattr -n trusted.t mnt/shut
        {AS_NOBODY} unshare -r sh -c 'fallocate -l 9999 mnt/open; chown : mnt/shut; getfattr -m - mnt/shut' > listed
        test ! -s listed; test \"$(stat --cached=never -c %a mnt/open mnt/shut | xargs)\" = '777 4755'"
    ));
    site.finish();
}
