/* Preloaded into satchel, this makes the host misbehave while a file named for the fault exists
 * in the directory $FAULTS. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

static int is_on(const char *fault) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), fault);
    return access(path, F_OK) == 0;
}

static void announce(const char *event) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), event);
    mkdir(path, 0777);
}

static _Atomic int has_unflushed_write;

int flock(int fd, int operation) {
    if (is_on("no-locks")) return errno = ENOLCK, -1;
    if (is_on("local-locks")) return 0;
    return REAL(flock)(fd, operation);
}

int fdatasync(int fd) {
    if (is_on("failing-flush")) return errno = EIO, -1;
    if (is_on("punch-has-stalled")) announce("flushed-meanwhile");
    has_unflushed_write = 0;
    while (is_on("stalled-flush")) usleep(1000);
    return REAL(fdatasync)(fd);
}

ssize_t pwrite64(int fd, const void *bytes, size_t len, off64_t at) {
    /* Rust's standard library panics at a count that cannot be. */
    if (is_on("panic")) return len + 1;
    if (is_on("stalled-write")) announce("write-has-stalled");
    while (is_on("stalled-write")) usleep(1000);
    /* Not the empty record that follows a flush. */
    if (len > 48) has_unflushed_write = 1;
    return REAL(pwrite64)(fd, bytes, len, at);
}

int fallocate64(int fd, int mode, off64_t at, off64_t len) {
    if (is_on("no-fallocate")) return errno = EOPNOTSUPP, -1;
    if (mode & FALLOC_FL_PUNCH_HOLE && is_on("stalled-punch") && has_unflushed_write) {
        announce("punch-has-stalled");
        while (is_on("stalled-punch")) usleep(1000);
    }
    return REAL(fallocate64)(fd, mode, at, len);
}

int fallocate(int fd, int mode, off_t at, off_t len) {
    return fallocate64(fd, mode, at, len);
}

/* The block whose number is $BAD_BLOCK cannot be read. */
ssize_t pread64(int fd, void *bytes, size_t len, off64_t at) {
    const char *number = getenv("BAD_BLOCK");
    off64_t bad = number ? atoll(number) * 4096 : -4096;
    if (at < bad + 4096 && at + (off64_t)len > bad) return errno = EIO, -1;
    return REAL(pread64)(fd, bytes, len, at);
}
