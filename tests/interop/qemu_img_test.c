/* qemu-img convert -C between LUNs on two arrays. When an offload fails it silently reads and
 * writes instead, so each test counts the bytes on its link to the daemon. */
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/proxy/proxy.h"
#include "transports/support/text.h"

#include <jansson.h>
#include <string.h>

enum {
    SEED_DATA = 1,
    SEED_STALE = 2
};

/* Many of qemu-img's 2 MiB steps, and a short one. */
#define SOURCE_BYTES (33 * MIB + 12 * KIB)
#define COMMANDS_ONLY_BYTES (64 * KIB)

struct disks {
    struct tgt_lun source, destination;
    unsigned source_lun; /* the destination's is the next */
};

static struct disks small_blocks, large_blocks;
static struct xcopyd *xcopyd;

static struct disks add_disks(struct tgt *alpha, struct tgt *beta, uint32_t block_len, unsigned lun)
{
    return (struct disks){
        .source = tgt_add_disk(
            alpha, (struct tgt_disk){ SOURCE_BYTES, SEED_DATA, .block_len = block_len }),
        .destination =
            tgt_add_disk(beta, (struct tgt_disk){ SOURCE_BYTES + MIB, .block_len = block_len }),
        .source_lun = lun,
    };
}

/* The arrays keep tgt's stock designators, which are the same on both. */
static int start_peers(void **state)
{
    struct tgt *alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt *beta = tgt_start(&(struct tgt_options){ .same_ids = true });

    (void)state;
    small_blocks = add_disks(alpha, beta, 512, 1);
    large_blocks = add_disks(alpha, beta, 4096, 3);
    xcopyd = xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n"
                          "[lun 3]\ndevice = %s\n[lun 4]\ndevice = %s\n",
                          small_blocks.source.url, small_blocks.destination.url,
                          large_blocks.source.url, large_blocks.destination.url);
    return 0;
}

static int stop_peers(void **state)
{
    (void)state;
    xcopyd_stop(xcopyd);
    return 0;
}

/* Returns the bytes that crossed qemu-img's link. */
static uint64_t convert(const struct disks *disks, const char *flags)
{
    struct proxy *link = proxy_start(xcopyd->portal, 0);
    const char *target = scratch_text("iscsi://%s/%s", proxy_portal(link), xcopyd->name);

    pattern_write(disks->destination.path, 0, SOURCE_BYTES + MIB, SEED_STALE);
    child_run_ok(
        argv_split(scratch_text("qemu-img convert -n -f raw -O raw %s %s/%u %s/%u", flags, target,
                                disks->source_lun, target, disks->source_lun + 1)));
    assert_image_copied(disks->destination.path, 0, SOURCE_BYTES, SEED_DATA, 0, SEED_STALE);
    struct proxy_counts counts = proxy_counts(link);
    proxy_stop(link);
    return counts.bytes_to_server + counts.bytes_to_client;
}

static void without_offload_the_data_crosses_the_link_twice(void **state)
{
    (void)state;
    assert_in_range(convert(&small_blocks, ""), 2 * SOURCE_BYTES, 3 * SOURCE_BYTES);
}

static void a_convert_is_offloaded(void **state)
{
    (void)state;
    assert_in_range(convert(&small_blocks, "-C"), 1, COMMANDS_ONLY_BYTES);
}

static void its_commands_are_one_row_of_the_history(void **state)
{
    (void)state;
    json_t *rows = json_loads(XCOPYCTL_OK(xcopyd, "jobs", "--json"), 0, NULL);
    size_t commands = json_array_size(rows);
    json_decref(rows);
    const char *text = XCOPYCTL_OK(xcopyd, "jobs");
    assert_true(commands > 1);
    assert_contains(text, scratch_text("\n1-%zu ", commands));
    assert_contains(text, scratch_text(" xcopy x%zu ", commands));
    assert_contains(text, text_size(SOURCE_BYTES).text);
    assert_lacks(strstr(text, " -> ") + 1, " -> ");
}

/* These copies overlap in time, and all have list identifier 1. */
static void a_convert_out_of_order_is_offloaded(void **state)
{
    (void)state;
    assert_in_range(convert(&small_blocks, "-C -W -m 16"), 1, COMMANDS_ONLY_BYTES);
}

static void a_convert_of_4096_byte_blocks_is_offloaded(void **state)
{
    (void)state;
    assert_in_range(convert(&large_blocks, "-C -W"), 1, COMMANDS_ONLY_BYTES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(without_offload_the_data_crosses_the_link_twice),
        cmocka_unit_test(a_convert_is_offloaded),
        cmocka_unit_test(its_commands_are_one_row_of_the_history),
        cmocka_unit_test(a_convert_out_of_order_is_offloaded),
        cmocka_unit_test(a_convert_of_4096_byte_blocks_is_offloaded),
    };

    return cmocka_run_group_tests(tests, start_peers, stop_peers);
}
