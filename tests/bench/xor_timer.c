/* Preloaded into the daemon: adds the processor time of each call to ISA-L's xor_gen(), in
 * nanoseconds, to the 64-bit counter in the file that XCOPYD_XOR_COUNTER names. */
#include <dlfcn.h>
#include <fcntl.h>
#include <isa-l/raid.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static int (*real_xor_gen)(int, int, void **);
static _Atomic uint64_t *spent_ns;

__attribute__((constructor)) static void attach(void)
{
    const char *path = getenv("XCOPYD_XOR_COUNTER");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

    real_xor_gen = (int (*)(int, int, void **))dlsym(RTLD_NEXT, "xor_gen");
    spent_ns = mmap(NULL, sizeof(*spent_ns), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (!real_xor_gen || spent_ns == MAP_FAILED)
        abort();
    close(fd);
}

static uint64_t thread_time_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

__attribute__((visibility("default"))) int xor_gen(int vects, int len, void **array)
{
    uint64_t began_ns = thread_time_ns();
    int result = real_xor_gen(vects, len, array);

    atomic_fetch_add(spent_ns, thread_time_ns() - began_ns);
    return result;
}
