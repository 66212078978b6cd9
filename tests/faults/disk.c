/* Loaded with LD_PRELOAD, it makes SQLite's writes fail as no test can make a real disk fail.
 * The file that DISK_FAULT names holds the fault: "stuck", "errno N", or "kill N" to die at the Nth call. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(void) {
    static int calls;
    for (;;) {
        char fault[32] = "";
        int number, file = open(getenv("DISK_FAULT"), O_RDONLY);
        if (file < 0) return 0;
        ssize_t length = read(file, fault, sizeof fault - 1);
        close(file);
        if (length <= 0) return 0;
        if (sscanf(fault, "errno %d", &number) == 1) return errno = number;
        if (sscanf(fault, "kill %d", &number) == 1 && ++calls == number) kill(getpid(), SIGKILL);
        if (strcmp(fault, "stuck")) return 0;
        usleep(20000);
    }
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t at) {
    return fails() ? -1 : syscall(SYS_pwrite64, file, data, size, at);
}
int ftruncate64(int file, off64_t size) { return fails() ? -1 : syscall(SYS_ftruncate, file, size); }
int fsync(int file) { return fails() ? -1 : syscall(SYS_fsync, file); }
int fdatasync(int file) { return fails() ? -1 : syscall(SYS_fdatasync, file); }
int unlink(const char *path) { return fails() ? -1 : syscall(SYS_unlinkat, AT_FDCWD, path, 0); }
