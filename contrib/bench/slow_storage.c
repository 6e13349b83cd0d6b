/* usage: slow_storage FILE MOUNT_FILE MICROSECONDS
 * Shows FILE at MOUNT_FILE as shared storage would: each request waits that long, and then moves
 * 200 MB a second. Requests run side by side. When it is unmounted, it prints how many there were. */
#define _GNU_SOURCE
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int backing;
static long latency;
static atomic_long requests;

static int after_delay(long result, size_t bytes) {
    int answer = result < 0 ? -errno : (int)result;
    requests++;
    usleep(latency + bytes / 200);
    return answer;
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config) {
    config->attr_timeout = 60;
    connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
    return NULL;
}

static int on_getattr(const char *path, struct stat *status, struct fuse_file_info *file) {
    return fstat(backing, status) ? -errno : 0;
}

static int on_read(const char *path, char *buffer, size_t len, off_t at, struct fuse_file_info *file) {
    return after_delay(pread(backing, buffer, len, at), len);
}

int main(int count, char **arguments) {
    static const struct fuse_operations operations = {.init = on_init, .getattr = on_getattr, .read = on_read};
    if (count != 4 || (backing = open(arguments[1], O_RDONLY)) < 0) {
        fputs("usage: slow_storage FILE MOUNT_FILE MICROSECONDS\n", stderr);
        return 2;
    }
    latency = atol(arguments[3]);
    char *words[] = {arguments[0], "-f", "-oro", arguments[2]};
    int status = fuse_main(4, words, &operations, NULL);
    printf("%ld\n", requests);
    return status;
}
