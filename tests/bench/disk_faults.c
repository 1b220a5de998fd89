/* Preloaded into a server, to make the files behind it slow or bad:
 *
 * XCOPYD_WRITE_RATE  bytes a second, which all writes share
 * XCOPYD_BAD_STRIDE  the 4 KiB in the middle of each stride take 100 ms to fail a read */
#include <errno.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define NS_PER_S UINT64_C(1000000000)
#define BAD_BYTES 4096
#define FAILURE_US 100000
#define EXPORTED_AS(name) __asm__(name) __attribute__((visibility("default")))

ssize_t faulty_read(int fd, void *data, size_t len, off_t at) EXPORTED_AS("pread");
ssize_t slow_write(int fd, const void *data, size_t len, off_t at) EXPORTED_AS("pwrite64");

static uint64_t number_in(const char *variable)
{
    const char *text = getenv(variable);

    return text ? strtoull(text, NULL, 10) : 0;
}

ssize_t faulty_read(int fd, void *data, size_t len, off_t at)
{
    uint64_t stride = number_in("XCOPYD_BAD_STRIDE");
    uint64_t past_bad = stride ? ((uint64_t)at + stride / 2) % stride : 0;

    if (stride == 0 || (past_bad >= BAD_BYTES && past_bad + len <= stride))
        return syscall(SYS_pread64, fd, data, len, at);
    usleep(FAILURE_US);
    errno = EIO;
    return -1;
}

ssize_t slow_write(int fd, const void *data, size_t len, off_t at)
{
    static _Atomic uint64_t busy_until_ns;
    uint64_t rate = number_in("XCOPYD_WRITE_RATE"), seen_ns = busy_until_ns, due_ns;
    struct timespec time;

    if (rate > 0) {
        clock_gettime(CLOCK_MONOTONIC, &time);
        uint64_t now_ns = (uint64_t)time.tv_sec * NS_PER_S + (uint64_t)time.tv_nsec;
        do
            due_ns = (seen_ns > now_ns ? seen_ns : now_ns) + len * NS_PER_S / rate;
        while (!atomic_compare_exchange_weak(&busy_until_ns, &seen_ns, due_ns));
        time = (struct timespec){ (time_t)(due_ns / NS_PER_S), (long)(due_ns % NS_PER_S) };
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
    }
    return syscall(SYS_pwrite64, fd, data, len, at);
}
