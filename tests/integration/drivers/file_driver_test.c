/* The driver for files and block devices. It needs root, for a loop device and a small tmpfs. */
#include "tests/integration/drivers/rig.h"
#include "transports/file/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/loop.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_int syncs, sync_error;
static atomic_bool syncs_wait, cannot_allocate;
static atomic_llong bad_byte = -1;
static const char *small_folder;

/* These stand in for the C library's, to give the faults of a failing disk. */
int fdatasync(int fildes)
{
    syncs++;
    while (syncs_wait)
        usleep(1000);
    errno = atomic_exchange(&sync_error, 0);
    return errno ? -1 : (int)syscall(SYS_fdatasync, fildes);
}

ssize_t pread(int fd, void *buf, size_t nbytes, off_t offset)
{
    if (offset == bad_byte) {
        errno = EIO;
        return -1;
    }
    size_t len = offset < bad_byte ? min_u64(nbytes, (uint64_t)(bad_byte - offset)) : nbytes;
    return syscall(SYS_pread64, fd, buf, len, offset);
}

int fallocate(int fd, int mode, off_t offset, off_t len)
{
    errno = EOPNOTSUPP;
    return cannot_allocate ? -1 : (int)syscall(SYS_fallocate, fd, mode, offset, len);
}

static void on_opened(void *context, struct device *device, int error, const struct errmsg *errmsg)
{
    struct opening *opening = context;
    assert_true((error == 0) == (device != NULL));
    opening->done = true;
    opening->result.device = device;
    if (!device)
        opening->result.errmsg = *errmsg;
}

static struct remote_result try_file(const char *path, struct open_options options)
{
    struct opening opening = { 0 };
    assert_int_equal(file_open(&(struct driver_request){ .loop = rig.loop,
                                                         .name = path,
                                                         .options = options,
                                                         .opened = on_opened,
                                                         .context = &opening }),
                     0);
    RUN_UNTIL(opening.done);
    return opening.result;
}

static struct device *open_file(const char *path, struct open_options options)
{
    struct remote_result result = try_file(path, options);
    assert_string_equal(result.errmsg.text, "");
    return result.device;
}

#define OPEN(path, ...) open_file(path, (struct open_options){ .seen_as = "", __VA_ARGS__ })
#define REFUSAL(path, ...) \
    scratch_text("%s",     \
                 try_file(path, (struct open_options){ .seen_as = "", __VA_ARGS__ }).errmsg.text)

static void a_file_is_created_and_extended_but_never_shrunk(void **state)
{
    (void)state;
    const char *path = scratch_path("new.img");
    device_unref(OPEN(path, .size_bytes = MIB));
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);

    device_unref(OPEN(path, .size_bytes = 4 * MIB));
    struct device *device = OPEN(path, .block_len = 4096, .size_bytes = 2 * MIB);
    assert_int_equal(device->info.blocks, 1024);
    assert_int_equal(image_allocated_bytes(path), 0);
    assert_string_equal(
        device->info.identity.key,
        scratch_text("file:%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino));
    device_unref(device);
}

static void what_is_no_disk_is_refused(void **state)
{
    (void)state;
    const char *fifo = scratch_path("fifo"), *odd = new_image(1000, 1);
    assert_int_equal(mkfifo(fifo, 0600), 0);
    assert_contains(REFUSAL(fifo, .read_only = true), "neither a regular file nor");
    assert_contains(REFUSAL(scratch_dir()), "neither a regular file nor");
    assert_contains(REFUSAL(scratch_path("absent")), "No such file");
    assert_contains(REFUSAL(new_image(0, 0)), "is empty");
    assert_contains(REFUSAL(odd), "not a multiple");
    assert_contains(REFUSAL(odd, .block_len = 1000), "cannot have blocks");

    struct device *bytes = OPEN(odd, .block_len = 1);
    assert_reads(bytes, 3, 997, 1);
    device_unref(bytes);
}

static void check_transfers(const char *path)
{
    struct device *device = OPEN(path);
    assert_done(await(submit_write(device, 5, 3, 2)));
    assert_done(await(submit_write(device, 8, 600, 2)));
    assert_reads(device, 5, 603, 2);
    assert_reads(device, 608, 2, 1);
    assert_done(PERFORM(device, .op = IO_FLUSH));
    assert_image_copied(path, 5 * BLOCK, 603 * BLOCK, 2, 5 * BLOCK, 1);
    device_unref(device);
}

static void short_and_long_transfers_work_on_disk_and_in_memory(void **state)
{
    (void)state;
    check_transfers(new_image(MIB, 1));
    const char *path = scratch_text("%s/in-memory.img", small_folder);
    pattern_create(path, 512 * KIB, 1);
    check_transfers(path);
    unlink(path);
}

static void a_failed_flush_stays_failed(void **state)
{
    (void)state;
    uint8_t block[BLOCK] = { 0 };
    struct io fua = { .op = IO_WRITE, .blocks = 1, .data = block, .fua = true };
    struct device *device = OPEN(new_image(MIB, 1));
    syncs = 0;
    assert_done(await(submit_write(device, 0, 1, 2)));
    assert_int_equal(syncs, 0);
    assert_done(perform(device, fua));
    assert_int_equal(syncs, 1);

    sync_error = EIO;
    assert_sense(PERFORM(device, .op = IO_FLUSH), 3, 0x0c00);
    assert_sense(PERFORM(device, .op = IO_FLUSH), 3, 0x0c00);
    const struct io *io = perform(device, fua);
    assert_sense(io, 3, 0x0c00);
    assert_int_equal(io->done_bytes, 0);
    device_unref(device);
}

static void a_stuck_file_holds_up_no_other(void **state)
{
    (void)state;
    struct device *stuck = OPEN(new_image(MIB, 1)), *other = OPEN(new_image(MIB, 1));
    struct request *flushes[40]; /* more than it has threads */
    syncs_wait = true;
    for (size_t i = 0; i < COUNT_OF(flushes); i++)
        flushes[i] = submit(stuck, (struct io){ .op = IO_FLUSH });
    assert_reads(other, 0, 2048, 1);
    device_cancel(&flushes[39]->io);
    assert_int_equal(await(flushes[39])->fault, FAULT_CANCELLED);
    syncs_wait = false;
    for (size_t i = 0; i < 39; i++)
        assert_done(await(flushes[i]));
    device_unref(stuck);
    device_unref(other);
}

static void errors_come_as_a_disk_s_would(void **state)
{
    (void)state;
    struct device *device = OPEN(new_image(MIB, 1));
    bad_byte = 700 * BLOCK;
    const struct io *io = await(submit_read(device, 100, 1000));
    bad_byte = -1;
    assert_sense(io, 3, 0x1100);
    assert_int_equal(reply_decode(&io->reply).information, 700);
    assert_int_equal(io->done_bytes, 600 * BLOCK);
    device_unref(device);

    const char *path = scratch_text("%s/full.img", small_folder);
    device = OPEN(path, .size_bytes = 8 * MIB);
    assert_sense(await(submit_write(device, 0, 8192, 2)), 7, 0x2707);
    assert_sense(await(submit_write(device, 9000, 1, 2)), 7, 0x2707);
    assert_done(PERFORM(device, .op = IO_UNMAP, .blocks = 8192));
    assert_done(await(submit_write(device, 9000, 1, 2)));
    device_unref(device);
    unlink(path);
}

static void what_was_cut_off_is_neither_zeros_nor_a_hole(void **state)
{
    (void)state;
    const char *path = new_image(MIB, 1);
    struct device *reader = OPEN(path), *mapper = OPEN(path);
    assert_int_equal(truncate(path, 512 * KIB), 0);
    struct block_run run;
    assert_int_equal(await(submit_read(reader, 1020, 8))->fault, FAULT_STALE);
    assert_int_equal(
        PERFORM(mapper, .op = IO_MAP, .lba = 1024, .blocks = 8, .map = { &run, 1 })->fault,
        FAULT_STALE);
    device_unref(reader);
    device_unref(mapper);
}

static void holes_are_mapped_and_made(void **state)
{
    (void)state;
    const char *path = new_image(64 * GIB, 0);
    pattern_write(path, MIB, 2 * MIB, 1);
    struct device *device = OPEN(path);
    assert_string_equal(map_of(device, 0, device->info.blocks), "-2048 +4096 -134211584");
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 2051, .blocks = 2050));
    assert_image_pattern(path, MIB, 3 * BLOCK, 1, MIB);
    assert_image_pattern(path, 2051 * BLOCK, 2050 * BLOCK, 0, 0);
    assert_image_pattern(path, 4101 * BLOCK, 2043 * BLOCK, 1, 4101 * BLOCK);
    assert_done(PERFORM(device, .op = IO_ZERO, .blocks = 64, .keep_mapped = true));
    assert_string_equal(map_of(device, 1, 8191), "+63 -1984 +8 -2040 +2048 -2048");

    /* A hole must read as zeros even where none can be made. */
    cannot_allocate = true;
    assert_done(PERFORM(device, .op = IO_UNMAP, .blocks = device->info.blocks));
    cannot_allocate = false;
    assert_image_pattern(path, 0, 4 * MIB, 0, 0);
    assert_in_range(image_allocated_bytes(path), 0, 2 * MIB);
    device_unref(device);
}

static void a_hole_in_a_long_run_of_data_shows_at_once(void **state)
{
    (void)state;
    struct device *device = OPEN(new_image(64 * MIB, 0));
    assert_done(PERFORM(device, .op = IO_ZERO, .blocks = 131072, .keep_mapped = true));
    assert_string_equal(map_of(device, 0, 64), "+64");
    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 16, .blocks = 16));
    assert_string_equal(map_of(device, 0, 64), "+16 -16 +32");
    device_unref(device);
}

static void a_copy_keeps_holes(void **state)
{
    (void)state;
    const char *from = new_image(4 * MIB, 0), *to = new_image(8 * MIB, 9);
    pattern_write(from, MIB, MIB, 1);
    struct device *source = OPEN(from, .read_only = true), *destination = OPEN(to);
    assert_done(
        PERFORM(destination, .op = IO_COPY, .lba = 1024, .blocks = 8000, .source = { source, 8 }));
    assert_images_equal(to, 1024 * BLOCK, from, 8 * BLOCK, 8000 * BLOCK);
    assert_image_pattern(to, 0, 1024 * BLOCK, 9, 0);
    assert_image_pattern(to, 9024 * BLOCK, MIB, 9, 9024 * BLOCK);
    assert_string_equal(map_of(destination, 1024, 8000), "-2040 +2048 -3912");

    struct device *twin = OPEN(to);
    assert_int_equal(
        PERFORM(destination, .op = IO_COPY, .lba = 8, .blocks = 16, .source = { twin, 0 })->fault,
        FAULT_UNSUPPORTED);
    assert_image_pattern(to, 0, 1024 * BLOCK, 9, 0);
    device_unref(twin);
    device_unref(source);
    device_unref(destination);
}

/* The device goes when the returned descriptor and all others are closed. */
static int attach_loop_device(const char *image, const char **path)
{
    struct loop_config config = { .fd = (uint32_t)open(image, O_RDWR | O_CLOEXEC),
                                  .block_size = 4096,
                                  .info.lo_flags = LO_FLAGS_AUTOCLEAR };
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    for (int tries = 0; control >= 0 && tries < 10; tries++) {
        *path = scratch_text("/dev/loop%d", ioctl(control, LOOP_CTL_GET_FREE));
        int fd = open(*path, O_RDWR | O_CLOEXEC);
        if (fd >= 0 && ioctl(fd, LOOP_CONFIGURE, &config) == 0) {
            close(control);
            close((int)config.fd);
            return fd;
        }
        close(fd);
    }
    fixture_fail("cannot set up a loop device: %s", strerror(errno));
}

static void a_block_device_is_a_disk_unless_it_is_mounted(void **state)
{
    (void)state;
    const char *image = new_image(8 * MIB, 1), *path = NULL;
    int fd = attach_loop_device(image, &path);
    struct device *device = OPEN(path, .exclusive = true);
    assert_int_equal(device->info.block_len, 4096);
    assert_int_equal(device->info.blocks, 2048);
    assert_false(device->info.holes_read_zero);
    assert_done(await(submit_write(device, 10, 100, 2)));
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 50, .blocks = 100));
    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 1024, .blocks = 1024));
    assert_done(PERFORM(device, .op = IO_FLUSH));
    assert_image_pattern(image, 40 * KIB, 160 * KIB, 2, 40 * KIB);
    assert_image_pattern(image, 200 * KIB, 400 * KIB, 0, 0);
    assert_image_pattern(image, 600 * KIB, MIB, 1, 600 * KIB);
    assert_in_range(image_allocated_bytes(image), MIB, 4 * MIB);
    device_unref(device);
    while (loop_step(rig.loop))
        continue;

    const char *folder = scratch_subdir("mounted");
    child_run_ok(ARGV("mkfs.ext4", "-qF", "-O", "^has_journal", path));
    assert_int_equal(mount(path, folder, "ext4", 0, NULL), 0);
    assert_contains(REFUSAL(path, .exclusive = true), "mounted");
    device_unref(OPEN(path, .read_only = true));
    assert_int_equal(umount(folder), 0);
    close(fd);
}

static void a_block_device_that_takes_no_discard_is_not_thin(void **state)
{
    (void)state;
    const char *path = NULL;
    int fd = attach_loop_device(new_image(MIB, 1), &path);
    const char *limit =
        scratch_text("/sys/block/%s/queue/discard_max_bytes", strrchr(path, '/') + 1);
    struct device *before = OPEN(path, .read_only = true);
    /* Over the file that the kernel shows, since a limit written there would outlast the test. */
    assert_int_equal(unshare(CLONE_NEWNS), 0);
    assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    assert_int_equal(mount(scratch_file("limit", "0\n"), limit, NULL, MS_BIND, NULL), 0);
    struct device *after = OPEN(path, .read_only = true);
    assert_int_equal(umount(limit), 0);
    assert_true(before->info.thin);
    assert_false(after->info.thin);
    device_unref(before);
    device_unref(after);
    close(fd);
}

static bool has_ring(void)
{
    return strstr(child_run_ok(ARGV("ls", "-l", scratch_text("/proc/%d/fd", getpid()))),
                  "io_uring");
}

static void write_and_read_many(bool expects_ring)
{
    const char *image = new_image(MIB, 1), *path = NULL;
    int fd = attach_loop_device(image, &path);
    struct device *device = OPEN(path, .exclusive = true);
    uint8_t *data = aligned_alloc(4 * KIB, MIB);
    struct request *writes[200]; /* more than the ring holds */
    pattern_fill(data, MIB, 2, 0);
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        writes[i] = submit(
            device,
            (struct io){ .op = IO_WRITE, .lba = i + 1, .blocks = 1, .data = data + 4 * KIB * i });
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        assert_done(await(writes[i]));
    assert_image_copied(image, 4 * KIB, 800 * KIB, 2, 0, 1);
    assert_done(PERFORM(device, .op = IO_READ, .lba = 201, .blocks = 55, .data = data));
    assert_pattern(data, 220 * KIB, 1, 804 * KIB);
    assert_int_equal(has_ring(), expects_ring);
    device_unref(device);
    while (loop_step(rig.loop))
        continue;
    free(data);
    close(fd);
}

/* The filter stays, so this comes last. */
static void a_block_device_works_with_io_uring_and_without(void **state)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_setup, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = { COUNT_OF(rules), rules };
    (void)state;
    /* Where it is allowed at all, the call gets as far as its missing argument. */
    write_and_read_many(syscall(SYS_io_uring_setup, 1, NULL) < 0 && errno == EFAULT);
    assert_int_equal(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter), 0);
    write_and_read_many(false);
}

static int mount_small_folder(void **state)
{
    (void)state;
    small_folder = scratch_subdir("small");
    if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0 ||
        mount("tmpfs", small_folder, "tmpfs", 0, "size=2m") < 0)
        fixture_fail("cannot mount a tmpfs of our own: %s", strerror(errno));
    return 0;
}

static int unmount_small_folder(void **state)
{
    (void)state;
    return umount2(small_folder, MNT_DETACH);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_file_is_created_and_extended_but_never_shrunk),
        RIG_TEST(what_is_no_disk_is_refused),
        RIG_TEST(short_and_long_transfers_work_on_disk_and_in_memory),
        RIG_TEST(a_failed_flush_stays_failed),
        RIG_TEST(a_stuck_file_holds_up_no_other),
        RIG_TEST(errors_come_as_a_disk_s_would),
        RIG_TEST(what_was_cut_off_is_neither_zeros_nor_a_hole),
        RIG_TEST(holes_are_mapped_and_made),
        RIG_TEST(a_hole_in_a_long_run_of_data_shows_at_once),
        RIG_TEST(a_copy_keeps_holes),
        RIG_TEST(a_block_device_is_a_disk_unless_it_is_mounted),
        RIG_TEST(a_block_device_that_takes_no_discard_is_not_thin),
        RIG_TEST(a_block_device_works_with_io_uring_and_without),
    };
    return cmocka_run_group_tests(tests, mount_small_folder, unmount_small_folder);
}
