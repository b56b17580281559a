/* Loaded with LD_PRELOAD, this makes a shard give EIO. While the symbolic link $EIO_ROOT/DIR.eio exists, its text says
   what fails below $EIO_ROOT/DIR; see `Failure` in eio.rs. Each call that it catches leaves the link DIR.hit. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum access { READ, WRITE };

static int read_link(const char *link, char text[PATH_MAX]) {
    ssize_t length = readlink(link, text, PATH_MAX - 1);
    if (length < 0) return 0;
    text[length] = 0;
    return 1;
}

static int should_fail(int fd, enum access access) {
    char link[PATH_MAX], hit[PATH_MAX], path[PATH_MAX], rule[PATH_MAX];
    const char *root = getenv("EIO_ROOT");
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (!root || !read_link(link, path) || strncmp(path, root, strlen(root)) || path[strlen(root)] != '/') return 0;
    const char *inside = strchr(path + strlen(root) + 1, '/');
    if (!inside) return 0;
    snprintf(link, sizeof link, "%.*s.eio", (int)(inside - path), path);
    snprintf(hit, sizeof hit, "%.*s.hit", (int)(inside - path), path);

    /* A rule is one letter, and then a part of the paths that it is for. */
    while (read_link(link, rule)) {
        if (!strstr(inside, rule + 1) || (rule[0] == 'w') != (access == WRITE)) return 0;
        /* Of two threads, only one removes the link. */
        if (rule[0] == '1' && unlink(link)) return 0;
        if (symlink(rule, hit) && errno != EEXIST) abort();
        if (rule[0] != 'h') return 1;
        usleep(5000);
    }
    return 0;
}

#define WRAP(type, name, access, parameters, arguments)  \
    type name parameters {                               \
        static type(*real) parameters;                   \
        if (!real) real = dlsym(RTLD_NEXT, #name);       \
        int saved = errno;                               \
        int fails = should_fail(fd, access);             \
        errno = fails ? EIO : saved;                     \
        return fails ? -1 : real arguments;              \
    }

WRAP(ssize_t, read, READ, (int fd, void *bytes, size_t count), (fd, bytes, count))
WRAP(ssize_t, pread64, READ, (int fd, void *bytes, size_t count, off64_t at), (fd, bytes, count, at))
WRAP(ssize_t, write, WRITE, (int fd, const void *bytes, size_t count), (fd, bytes, count))
WRAP(ssize_t, pwrite64, WRITE, (int fd, const void *bytes, size_t count, off64_t at), (fd, bytes, count, at))
WRAP(int, fsync, WRITE, (int fd), (fd))
WRAP(int, fdatasync, WRITE, (int fd), (fd))
