/* The sg link, with this program's own ioctl(), write() and read() standing in for the kernel's
 * driver. */
#include "tests/integration/drivers/scripted_rig.h"

#include <errno.h>
#include <linux/fs.h>
#include <scsi/sg.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define HOST_TRANSPORT_FAILED 0x0f
#define ADAPTER_LIMIT_BYTES (32 * KIB)

static sg_io_hdr_t answers[64];
static atomic_int waiting_reads, next_read_error, sg_fd = -1;
static atomic_bool is_another_driver, reads_wait, short_of_memory;

static int run_command(sg_io_hdr_t *header)
{
    if (header->dxfer_len > ADAPTER_LIMIT_BYTES || atomic_exchange(&short_of_memory, false)) {
        errno = header->dxfer_len > ADAPTER_LIMIT_BYTES ? EINVAL : ENOMEM;
        return -1;
    }
    struct scripted_command command = { .data = header->dxferp,
                                        .len = header->dxfer_len,
                                        .sends_data = header->dxfer_direction == SG_DXFER_TO_DEV };
    memcpy(command.cdb, header->cmdp, header->cmd_len);
    if (command.cdb[0] == 0x88 && reads_wait) {
        waiting_reads++;
        while (reads_wait)
            usleep(1000);
    }
    scripted_execute(array, &command);
    header->host_status = command.act == ACT_RUN_AND_DROP ? HOST_TRANSPORT_FAILED : 0;
    header->status = command.status;
    header->driver_status = command.sense_len ? 0x08 : 0;
    header->resid = (int)(command.len - command.data_len / (command.act == ACT_SHORT ? 2 : 1));
    header->sb_len_wr = (uint8_t)command.sense_len;
    memcpy(header->sbp, command.sense, command.sense_len);
    return 0;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (request == SG_SET_FORCE_PACK_ID && !is_another_driver)
        sg_fd = fd;
    else if (request == BLKSECTGET)
        *(int *)argument = ADAPTER_LIMIT_BYTES;
    else
        return (int)syscall(SYS_ioctl, fd, request, argument);
    return 0;
}

static bool is_header(int fd, size_t len)
{
    return fd == sg_fd && len == sizeof(sg_io_hdr_t);
}

ssize_t fake_write(int fd, const void *bytes, size_t len) __asm__("write");
ssize_t fake_read(int fd, void *bytes, size_t len) __asm__("read");

ssize_t fake_write(int fd, const void *bytes, size_t len)
{
    if (!is_header(fd, len))
        return syscall(SYS_write, fd, bytes, len);
    sg_io_hdr_t header = *(const sg_io_hdr_t *)bytes;
    if (run_command(&header) < 0)
        return -1;
    answers[(size_t)header.pack_id % COUNT_OF(answers)] = header;
    return (ssize_t)len;
}

ssize_t fake_read(int fd, void *bytes, size_t len)
{
    if (!is_header(fd, len))
        return syscall(SYS_read, fd, bytes, len);
    sg_io_hdr_t *header = bytes;
    errno = atomic_exchange(&next_read_error, 0);
    if (errno)
        return -1;
    *header = answers[(size_t)header->pack_id % COUNT_OF(answers)];
    return (ssize_t)len;
}

static const struct route routes[] = {
    { ROUTE_SG, 3, "san", "san", .wwpn = 0x500601603b2019d4, .sg_path = "/dev/null/absent" },
    { ROUTE_SG, 4, "san", "san", .wwpn = 0x500601603b2019d4, .sg_path = "/dev/null" },
};

static void data_moves_within_the_adapter_s_limit(void **state)
{
    (void)state;
    assert_int_equal(try_open(routes, 1, 5).result.failure, REMOTE_NO_CONNECTION);
    struct device *device = open_routes(routes, 2, 5);
    assert_string_equal(device->info.name, "fc://500601603b2019d4/5");
    assert_int_equal(device->info.max_transfer_blocks, 64);
    short_of_memory = true;
    assert_done(await(submit_write(device, 3, 200, 2)));
    assert_disk(3, 200, 2);
    assert_reads(device, 203, 200, 1);
    device_unref(device);
}

static void several_commands_are_in_flight(void **state)
{
    (void)state;
    struct device *device = open_routes(routes, 2, 5);
    struct request *requests[8];
    reads_wait = true;
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = submit_read(device, i, 1);
    RUN_UNTIL(waiting_reads == COUNT_OF(requests));
    reads_wait = false;
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_pattern(await(requests[i])->data, BLOCK, 1, i * BLOCK);
    device_unref(device);
}

static void faults_are_handled_as_over_iscsi(void **state)
{
    (void)state;
    struct device *device = open_routes(routes, 2, 5);
    ONCE(READ, .sense_code = 0x031100);
    assert_sense(await(submit_read(device, 0, 8)), 3, 0x1100);
    ONCE(READ, .act = ACT_SHORT);
    assert_int_equal(await(submit_read(device, 0, 8))->fault, FAULT_UNDERRUN);
    ONCE(WRITE, .act = ACT_RUN_AND_DROP);
    assert_done(await(submit_write(device, 0, 8, 2)));
    assert_int_equal(count_of(0x8a), 2);

    ONCE(XPWRITE, .act = ACT_RUN_AND_DROP);
    assert_int_equal(await(submit_xor(device, 8, 8))->fault, FAULT_UNANSWERED);
    assert_disk(8, 8, 0);
    ALWAYS(PAGE(0x80), .data = BYTES(0, 0x80, 0, 1, '7'));
    assert_int_equal(await(submit_write(device, 0, 8, 3))->fault, FAULT_STALE);
    device_unref(device);
}

static void a_command_that_was_submitted_never_runs_twice(void **state)
{
    (void)state;
    struct device *device = open_routes(routes, 2, 5);
    next_read_error = EINTR;
    assert_done(await(submit_xor(device, 8, 8)));
    next_read_error = ENOMEM;
    assert_int_equal(await(submit_xor(device, 16, 8))->fault, FAULT_UNANSWERED);
    assert_int_equal(count_of(0x51), 2);
    assert_disk(8, 16, 0);
    device_unref(device);
}

static void nothing_is_written_to_another_kind_of_node(void **state)
{
    (void)state;
    is_another_driver = true;
    assert_contains(try_open(&routes[1], 1, 5).result.errmsg.text, "not a SCSI generic device");
    is_another_driver = false;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPTED_TEST(data_moves_within_the_adapter_s_limit),
        SCRIPTED_TEST(several_commands_are_in_flight),
        SCRIPTED_TEST(faults_are_handled_as_over_iscsi),
        SCRIPTED_TEST(a_command_that_was_submitted_never_runs_twice),
        SCRIPTED_TEST(nothing_is_written_to_another_kind_of_node),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
