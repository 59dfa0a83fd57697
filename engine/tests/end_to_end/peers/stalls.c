// Preloaded into an engine, to make the calls hang that would hang on a bad disk or name server.
//
// Each kind of call has a file in the folder $STALLS, and waits for as long as the test holds that
// file's lock. A call on a descriptor waits only if its path starts with the file's content. While
// there is a file named slow, each sync of data takes a second and a half.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <unistd.h>

static void stall(const char *kind, int descriptor) {
    char name[PATH_MAX], start[PATH_MAX], path[PATH_MAX] = {0};
    snprintf(name, sizeof name, "%s/%s", getenv("STALLS"), kind);
    int lock = open(name, O_RDONLY | O_CLOEXEC);
    if (lock < 0) return;
    ssize_t length = read(lock, start, sizeof start);
    snprintf(name, sizeof name, "/proc/self/fd/%d", descriptor);
    if (descriptor < 0 || (length > 0 && readlink(name, path, sizeof path - 1) > 0 && !strncmp(path, start, length))) {
        while (flock(lock, LOCK_SH) < 0 && errno == EINTR) {}
    }
    close(lock);
}

int fsync(int descriptor) {
    stall("sync", descriptor);
    return syscall(SYS_fsync, descriptor);
}

int fdatasync(int descriptor) {
    if (access("slow", F_OK) == 0) usleep(1500000);
    stall("sync", descriptor);
    return syscall(SYS_fdatasync, descriptor);
}

ssize_t write(int descriptor, const void *bytes, size_t count) {
    stall("write", descriptor);
    return syscall(SYS_write, descriptor, bytes, count);
}

ssize_t pread64(int descriptor, void *bytes, size_t count, off64_t offset) {
    stall("read", descriptor);
    return syscall(SYS_pread64, descriptor, bytes, count, offset);
}

// Every name is loopback's, so no name server is ever asked.
int getaddrinfo(const char *host, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    int (*next)(const char *, const char *, const struct addrinfo *, struct addrinfo **) = dlsym(RTLD_NEXT, "getaddrinfo");
    stall("dns", -1);
    return next("127.0.0.1", service, hints, found);
}
