//! Birth times, and the flags of `chattr`.

use super::{AS_NOBODY, Site};

#[test]
fn a_birth_time_outlives_changes_snapshots_and_a_remount() {
    let site = Site::mounted();
    site.sh(
        r#"touch mnt/f; born=$(stat -c %.9W mnt/f); test ${born%.*} -ge $(stat -c %Y pool/key)
        echo x >> mnt/f; chmod 600 mnt/f; touch -d 2001-01-01 mnt/f; mv mnt/f mnt/g; mkdir mnt/.snapshots/s
        shardfs unmount mnt; shardfs mount pool mnt; test "$(stat -c %.9W mnt/g mnt/.snapshots/s/g | uniq)" = $born"#,
    );
    site.finish();
}

#[test]
fn flags_bind_root_as_they_do_on_the_host() {
    let site = Site::mounted();
    site.sh("truncate -s 32M disk; mkfs.ext4 -q disk; mkdir host; mount -o loop disk host");
    site.python(r#"
def opened(flags, action=lambda fd: None):
    def run():
        fd = os.open("f", flags)
        try:
            action(fd)
        finally:
            os.close(fd)
    return run
APPEND = os.O_RDWR | os.O_APPEND
ACTIONS = {
    "read": opened(os.O_RDONLY), "open": opened(os.O_WRONLY), "empty": opened(APPEND | os.O_TRUNC),
    "append": opened(APPEND, lambda fd: os.write(fd, b"more")), "shorten": opened(APPEND, lambda fd: os.ftruncate(fd, 1)),
    "allocate": opened(APPEND, lambda fd: os.posix_fallocate(fd, 0, 9999)),
    "punch": opened(APPEND, lambda fd: checked(libc.fallocate(fd, 3, ctypes.c_long(0), ctypes.c_long(2)))),
    "truncate": lambda: os.truncate("f", 0), "chmod": lambda: os.chmod("f", 0o600), "chown": lambda: os.chown("f", 1, 1),
    "touch": lambda: os.utime("f"), "date": lambda: os.utime("f", (1, 1)),
    "set": lambda: os.setxattr("f", "user.b", b""), "unset": lambda: os.removexattr("f", "user.a"),
    "link": lambda: os.link("f", "l"), "unlink": lambda: os.unlink("f"), "rename": lambda: os.rename("f", "r"),
    "replace": lambda: os.rename("g", "f"), "create": lambda: write("n", b""), "mkdir": lambda: os.mkdir("n"),
    "move out": lambda: os.rename("g", "../out"), "move in": lambda: os.rename("../spare", "n"),
    "unnamed": lambda: os.close(os.open(".", os.O_TMPFILE | os.O_WRONLY)),
}
import fcntl
def survey(top):
    found = {}
    home = os.getcwd()
    for name, action in ACTIONS.items():
        for flag in [0x10, 0x20, 0x40]:
            for target in ["f", "."]:
                os.makedirs(f"{top}/{len(found)}/dir")
                os.chdir(f"{top}/{len(found)}/dir")
                write("f", b"bytes")
                write("g", b"")
                write("../spare", b"")
                os.setxattr("f", "user.a", b"")
                fd = os.open(target, os.O_RDONLY)
                old, = struct.unpack("I", fcntl.ioctl(fd, 0x80086601, bytes(4)))
                fcntl.ioctl(fd, 0x40086602, struct.pack("I", old | flag))
                os.close(fd)
                found[name, flag, target] = error_of(action), sorted(os.listdir()), os.path.exists("f") and read("f")
                os.chdir(home)
    return found
want = survey("host")
got = survey("mnt")
assert got == want, [(case, want[case], got[case]) for case in want if want[case] != got[case]]
"#);
    site.sh("umount host");
    site.finish();
}

#[test]
fn a_descriptor_or_a_mapping_is_no_way_round_a_flag() {
    let site = Site::mounted();
    site.python(
        r#"
import fcntl
protect = Later("chattr +i mnt/f")
fd, view = mapped("mnt/f", 4096)
view[:4] = b"kept"
protect.run()
assert error_of(lambda: os.pwrite(fd, b"lost", 0)) == "EPERM"
view[:4] = b"lost"
view.close()
error_of(lambda: os.close(fd))
until(lambda: read("mnt/f")[:4] == b"kept")

sh("echo log > mnt/log; chattr +a mnt/log")
fd = os.open("mnt/log", os.O_RDWR | os.O_APPEND)
assert error_of(lambda: mmap.mmap(fd, 4))
fcntl.fcntl(fd, fcntl.F_SETFL, 0)
assert error_of(lambda: os.pwrite(fd, b"x", 0)) == "EPERM" and read("mnt/log") == b"log\n"
"#,
    );
    site.finish();
}

#[test]
fn flags_are_in_snapshots_clones_and_what_is_extracted() {
    let site = Site::with("", "--allow-other");
    site.sh(r#"cd mnt; mkdir dir; echo x > dir/fixed; ln dir/fixed link; touch log; mkdir .snapshots/plain
        chattr +d dir; touch dir/child; chattr +i dir/fixed dir; chattr +a log; mkdir .snapshots/s; shardfs clone create . s c
        shardfs snapshot diff . plain | grep log; cd ..; shardfs unmount mnt; shardfs mount pool mnt --allow-other
        truncate -s 32M disk; mkfs.ext4 -q disk; mkdir out; mount -o loop disk out; shardfs extract out d? --key-file pool/key
        for top in mnt mnt/.snapshots/s mnt/.clones/c out; do
            test "$(cd $top; lsattr -d dir dir/fixed dir/child link log | cut -d' ' -f1 | tr -d e- | xargs)" = 'id i d i a'
        done
        test $(stat -c %h out/link) = 2; umount out; chown nobody mnt/dir/child"#);
    site.refuses(&format!("{AS_NOBODY} chattr +i mnt/dir/child"), "not permitted");
    site.refuses("chattr +A mnt/dir/child", "not supported");
    site.refuses("chattr -i mnt/.snapshots/s/link", "Read-only");
    site.sh("chattr -i mnt/link; rm mnt/link; shardfs snapshot rollback mnt plain; rm -r mnt/dir");
    site.finish();
}

#[test]
fn the_first_flag_marks_every_label_before_it_is_stored() {
    let site = Site::mounted();
    site.sh(
        r#"marked() { test $(cat d?/label d?/label.copy | grep -ao file-flags | wc -l) = $1; }
        touch mnt/f; chattr -i mnt/f; marked 0; shardfs unmount mnt; mv d5 away
        shardfs mount pool mnt; chattr +i mnt/f; marked 10; shardfs unmount mnt; mv away d5
        shardfs mount pool mnt; marked 12; until shardfs status mnt; do sleep 0.1; done"#,
    );
    site.finish();
}
