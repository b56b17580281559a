"""System calls that Python lacks, and steps that several of the tests' scripts share."""
import ctypes, errno, mmap, os, random, struct, subprocess, time

libc = ctypes.CDLL(None, use_errno=True)
MIB = 1 << 20
NOBODY = 65534


def sh(script):
    return subprocess.run(["bash", "-euo", "pipefail", "-c", script], check=True, stdout=subprocess.PIPE, text=True).stdout


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def read(path):
    with open(path, "rb") as file:
        return file.read()


def write(path, data):
    with open(path, "wb") as file:
        file.write(data)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def error_of(action):
    """The name of the errno with which it fails, or None."""
    try:
        action()
    except OSError as error:
        return errno.errorcode[error.errno]


def until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def as_user(uid, action):
    """Runs it in a child, and returns the name of the errno with which it fails."""
    child = os.fork()
    if not child:
        code = 255
        try:
            os.setgroups([])
            os.setgid(uid)
            os.setuid(uid)
            action()
            code = 0
        except OSError as error:
            code = error.errno
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return errno.errorcode[code] if code else None


def signal_daemon(number):
    os.kill(int(read("pool/owner")[1:].split(b",")[0]), number)


def crash():
    """Kills the daemon, and clears its mount away."""
    signal_daemon(9)
    sh("flock pool true; umount -il mnt")


class Later:
    """A script that is started now and runs when told to. Any `close` of a mapped file writes its pages back,
    as a child that is started later would do."""

    def __init__(self, script):
        self.child = subprocess.Popen(["bash", "-euo", "pipefail", "-c", f"read; {script}"], stdin=subprocess.PIPE)

    def run(self):
        self.child.communicate(b"\n")
        assert self.child.returncode == 0


def later_outage():
    """When run, moves every shard into `away`, and waits until the pool is suspended."""
    return Later("""mkdir -p away; mv d[0-9] away
                    until (shardfs status pool --json || true) | grep -q '"suspended": *true'; do sleep 0.05; done""")


def mapped(path, size):
    """A file that is one hole, its descriptor, and a shared mapping of it."""
    fd = os.open(path, os.O_CREAT | os.O_RDWR)
    os.ftruncate(fd, size)
    return fd, mmap.mmap(fd, size)


class Aio:
    """Writes one buffer with io_submit(2), and waits for its completion."""

    SETUP, EVENTS, SUBMIT = {"x86_64": (206, 208, 209), "aarch64": (0, 4, 2)}[os.uname().machine]

    def __init__(self, size):
        self.context = ctypes.c_ulong()
        self.buffer = mmap.mmap(-1, size)
        checked(libc.syscall(self.SETUP, 1, ctypes.byref(self.context)))

    def write(self, fd, data, flags=0):
        self.buffer[:] = data
        address = ctypes.addressof(ctypes.c_char.from_buffer(self.buffer))
        one = ctypes.c_long(1)
        block = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", 0, 0, flags, 1, 0, fd, address, len(data), 0, 0, 0, 0))
        event = ctypes.create_string_buffer(32)
        checked(libc.syscall(self.SUBMIT, self.context, one, ctypes.byref(ctypes.c_void_p(ctypes.addressof(block)))))
        checked(libc.syscall(self.EVENTS, self.context, one, one, event, None))
        assert struct.unpack("QQqq", event.raw)[2] == len(data)


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    checked(libc.name_to_handle_at(-100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle


def by_handle(handle, mount="mnt"):
    """What the handle leads to: a file's bytes, or a directory's path within the mount."""
    root = os.open(mount, os.O_RDONLY)
    try:
        fd = checked(libc.open_by_handle_at(root, handle, os.O_RDONLY))
    finally:
        os.close(root)
    try:
        link = f"/proc/self/fd/{fd}"
        return os.path.relpath(os.readlink(link), mount) if os.path.isdir(link) else os.read(fd, 100)
    finally:
        os.close(fd)


def bind_mapped(source, target, first_id):
    """Binds `source` so that the ids from 0 on show as those from `first_id` on. Returns the process
    that keeps the user namespace alive."""
    keeper = subprocess.Popen(["unshare", "--user", "cat"], stdin=subprocess.PIPE)
    until(lambda: os.readlink(f"/proc/{keeper.pid}/ns/user") != os.readlink("/proc/self/ns/user"))
    for kind in "ug":
        write(f"/proc/{keeper.pid}/{kind}id_map", f"0 {first_id} 65536".encode())
    users = os.open(f"/proc/{keeper.pid}/ns/user", os.O_RDONLY)
    open_tree = 428
    move_mount = 429
    mount_setattr = 442
    tree = checked(libc.syscall(open_tree, -100, source.encode(), 1 | os.O_CLOEXEC))
    checked(libc.syscall(mount_setattr, tree, b"", 0x1000, struct.pack("4Q", 0x100000, 0, 0, users), ctypes.c_size_t(32)))
    checked(libc.syscall(move_mount, tree, b"", -100, target.encode(), 4))
    os.close(tree)
    return keeper
