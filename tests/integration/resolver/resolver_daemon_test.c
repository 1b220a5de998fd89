/* Copies through the real daemon, with their devices named in each way that iSCSI allows. The only
 * host name in use is "localhost". */
#include "tests/integration/resolver/trap.h"
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"
#include "transports/scsi/bytes.h"

#include <string.h>

#define DISK_BYTES (8 * MIB)
#define SOURCE_SEED 1
#define PREFILL 2
#define SOURCE_ALIAS 1
#define DESTINATION_ALIAS 2
#define NOBODY "iqn.2026-12.org.example:nobody"
#define PORT_2_NAME "iqn.2026-12.org.example:copier-2"
#define PORT_3_NAME "iqn.2026-12.org.example:copier-3"

static struct tgt *source, *destination;
static struct tgt_lun destination_lun;
static struct xcopyd *xcopyd;
static struct initiator *host;

static int start_arrays(void **state)
{
    (void)state;
    source = tgt_start(&(struct tgt_options){ .same_ids = true });
    tgt_add_disk(source, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    destination = tgt_start(NULL);
    destination_lun = tgt_add_disk(destination, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    return 0;
}

static int stop_daemon(void **state)
{
    (void)state;
    initiator_close(host);
    host = NULL;
    xcopyd_stop(xcopyd);
    return 0;
}

static void add_text(struct builder *out, const char *text)
{
    builder_bytes(out, text, strlen(text) + 1);
}

/* @hint is empty, "localhost:PORT" or a numeric portal, and decides the format. */
static void set_alias(uint8_t alias, const char *name, const char *hint)
{
    struct endpoint at = { 0 };
    assert_true(hint[0] == '\0' || endpoint_parse(hint, 0, &at) == 0);
    uint8_t format = hint[0] == '\0' ? 0 : at.host[0] ? 2 : at.address.family == AF_INET ? 1 : 3;
    const uint8_t head[24] = { [15] = alias, [16] = 0x05, [19] = format };
    struct builder list = { 0 };
    builder_bytes(&list, head, sizeof(head));
    add_text(&list, name);
    if (format == 2)
        add_text(&list, at.host);
    builder_pad(&list, 0, 4);
    if (format == 1 || format == 3)
        builder_bytes(&list, at.address.bytes, format == 1 ? 4 : 16);
    if (format != 0) {
        builder_be(&list, 4, at.address.port);
        builder_be(&list, 4, 6);
    }
    builder_set_length(&list, 22, 2);
    struct initiator_command command = {
        .cdb = { 0xa4, 0x0b }, .cdb_len = 12, .out = list.data, .out_len = list.len
    };
    put_be(command.cdb + 6, 4, list.len);
    assert_scsi_good(initiator_run(host, &command));
    builder_done(&list);
}

struct cscd {
    uint8_t bytes[64];
};

/* These name LUN 1, a disk with 512-byte blocks. */
static struct cscd by_alias(uint8_t alias, uint8_t port)
{
    return (struct cscd){ { 0xe6, [3] = port, [5] = 1, [19] = alias, [30] = 0x02 } };
}

static struct cscd by_address(const char *portal)
{
    struct netaddr address = address_of(portal);
    bool ipv4 = address.family == AF_INET;
    struct cscd cscd = { { ipv4 ? 0xe5 : 0xea, [5] = 1, [30] = 0x02, [32] = 0xff } };
    memcpy(cscd.bytes + 12, address.bytes, ipv4 ? 4 : 16);
    put_be(cscd.bytes + (ipv4 ? 22 : 36), 2, address.port);
    cscd.bytes[ipv4 ? 27 : 39] = 6;
    return cscd;
}

static struct cscd by_naa(const char *value, uint8_t len)
{
    struct cscd cscd = { { 0xe4, [4] = 0x01, [5] = 0x03, [7] = len, [30] = 0x02 } };
    memcpy(cscd.bytes + 8, value, len);
    return cscd;
}

/* From block 8 of the source to block 16 of the destination. */
static uint32_t begin_copy(struct cscd from, struct cscd to, uint16_t blocks)
{
    size_t from_len = from.bytes[0] == 0xea ? 64 : 32;
    uint8_t header[16] = { [1] = 0x18, [3] = (uint8_t)(from_len + 32), [11] = 28 };
    uint8_t segment[28] = { 0x02, [3] = 0x18, [7] = (uint8_t)(from_len / 32), [19] = 8, [27] = 16 };
    put_be(segment + 10, 2, blocks);
    struct builder list = { 0 };
    builder_bytes(&list, header, sizeof(header));
    builder_bytes(&list, from.bytes, from_len);
    builder_bytes(&list, to.bytes, 32);
    builder_bytes(&list, segment, sizeof(segment));
    pattern_write(destination_lun.path, 0, DISK_BYTES, PREFILL);
    uint32_t tag = initiator_send(host, &(struct initiator_command){
                                            .cdb = { 0x83, [13] = (uint8_t)list.len },
                                            .out = list.data,
                                            .out_len = list.len,
                                        });
    builder_done(&list);
    return tag;
}

static void assert_copied(uint32_t tag, uint16_t blocks)
{
    assert_scsi_good(initiator_collect(host, tag));
    assert_image_copied(destination_lun.path, 16 * 512, blocks * UINT64_C(512), SOURCE_SEED,
                        8 * 512, PREFILL);
}

static void assert_copies_from(struct cscd from)
{
    assert_copied(begin_copy(from, by_alias(DESTINATION_ALIAS, 0), 64), 64);
}

static void assert_unreachable(struct cscd from)
{
    uint32_t tag = begin_copy(from, by_alias(DESTINATION_ALIAS, 0), 64);
    assert_scsi_sense(initiator_collect(host, tag), 0x0a, 0x0d02);
    assert_image_pattern(destination_lun.path, 0, MIB, PREFILL, 0);
}

static void start_daemon(const char *config)
{
    xcopyd = xcopyd_start("%s\n[array destination]\nportal = %s\n", config, destination->portal);
    host = host_login(xcopyd, NULL);
    set_alias(DESTINATION_ALIAS, destination->name, destination->portal);
}

static void every_designation_and_descriptor_names_the_disk(void **state)
{
    (void)state;
    const char *ipv6 = tgt_add_portal(source, "::1");
    start_daemon(scratch_text("[array source]\nportal = %s, %s", source->portal, ipv6));
    const char *hints[] = { "", source->portal, scratch_text("localhost:%u", source->port), ipv6,
                            destination->portal };
    for (size_t i = 0; i < COUNT_OF(hints); i++) {
        set_alias(SOURCE_ALIAS, source->name, hints[i]);
        assert_copies_from(by_alias(SOURCE_ALIAS, 0));
    }
    assert_copies_from(by_address(source->portal));
    assert_copies_from(by_address(ipv6));
    assert_copies_from(by_naa("\x60\0\0\0\0\0\0\0\x0e\0\0\0\0\x01\0\x01", 16));

    /* Both arrays report this one. */
    assert_unreachable(by_naa("\x30\0\0\x01\0\0\0\x01", 8));
    xcopyd_wait_for_log(xcopyd, "both have this designator");
    assert_unreachable(by_alias(99, 0));
    assert_unreachable(by_alias(SOURCE_ALIAS, 7));
}

static void an_array_moves_between_two_copies(void **state)
{
    (void)state;
    struct isnsd *isnsd = isnsd_start();
    const struct tgt_options options = { .name = "iqn.2026-12.org.example:nomad" };
    const struct tgt_disk disk = { .size_bytes = MIB, .seed = SOURCE_SEED };
    struct tgt *before = tgt_start(&options);
    tgt_add_disk(before, disk);
    start_daemon(
        scratch_text("[daemon]\nisns = %s\n[array lab]\nnetwork = 127.0.0.1/32", isnsd->address));
    set_alias(SOURCE_ALIAS, options.name, before->portal);
    assert_copies_from(by_alias(SOURCE_ALIAS, 0));

    tgt_kill(before);
    struct tgt *after = tgt_start(&options);
    tgt_add_disk(after, disk);
    /* This registers the daemon first, since tgtd can hang on the news of a new initiator. */
    assert_unreachable(by_alias(SOURCE_ALIAS, 0));
    tgt_use_isns(after, isnsd->port);
    const char *url = scratch_text("iscsi:///%s/1", options.name);
    struct output resolved;
    WAIT_UNTIL((resolved = XCOPYCTL(xcopyd, "resolve", url)).status == 0);
    assert_contains(resolved.out, "iSNS");
    assert_contains(resolved.out, after->portal);
    assert_copies_from(by_alias(SOURCE_ALIAS, 0));

    /* After a restart, with no name server, only the state database knows where it is. */
    child_freeze(isnsd->child);
    initiator_close(host);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, NULL);
    set_alias(DESTINATION_ALIAS, destination->name, "");
    set_alias(SOURCE_ALIAS, options.name, "");
    assert_copies_from(by_alias(SOURCE_ALIAS, 0));
    tgt_kill(after);
    isnsd_kill(isnsd);
}

/* Returns once commands of a large copy are stuck in @proxy. */
static uint32_t begin_stuck_copy(struct proxy *proxy, uint8_t source_port, uint64_t stuck_bytes)
{
    struct cscd from = by_alias(SOURCE_ALIAS, source_port);
    struct cscd to = by_alias(DESTINATION_ALIAS, 0);
    assert_copied(begin_copy(from, to, 64), 64);
    uint64_t held_before = proxy_counts(proxy).held_bytes;
    proxy_hold(proxy);
    uint32_t tag = begin_copy(from, to, 12000);
    WAIT_UNTIL(proxy_counts(proxy).held_bytes >= held_before + stuck_bytes);
    return tag;
}

static void a_portal_dies_in_mid_copy(void **state)
{
    (void)state;
    struct proxy *first = proxy_start(destination->portal, 0);
    struct proxy *second = proxy_start(destination->portal, 0);
    xcopyd = xcopyd_start("[array source]\nportal = %s\n[array destination]\nportal = %s, %s\n",
                          source->portal, proxy_portal(second), proxy_portal(first));
    host = host_login(xcopyd, NULL);
    set_alias(SOURCE_ALIAS, source->name, source->portal);
    set_alias(DESTINATION_ALIAS, destination->name, proxy_portal(first));
    proxy_refuse(second, true);
    uint32_t tag = begin_stuck_copy(first, 0, 4096);
    proxy_refuse(second, false);
    proxy_refuse(first, true);
    proxy_cut(first);
    assert_copied(tag, 12000);
    assert_true(proxy_counts(second).bytes_to_server >= 12000 * 512);
    proxy_stop(first);
    proxy_stop(second);
}

static void admit(struct tgt *tgt, const char *operation, const char *initiator)
{
    tgt_admin(tgt, "--op %s --mode target --tid 1 --initiator-name %s", operation, initiator);
}

static void only_an_unnamed_initiator_port_fails_over(void **state)
{
    (void)state;
    struct tgt *picky = tgt_start(NULL);
    tgt_add_disk(picky, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    tgt_admin(picky, "--op unbind --mode target --tid 1 --initiator-address ALL");
    admit(picky, "bind", PORT_2_NAME);
    struct proxy *proxy = proxy_start(picky->portal, 0);
    const char *config =
        scratch_text("[port 2]\ninitiator = " PORT_2_NAME "\n"
                     "[port 3]\ninitiator = " PORT_3_NAME "\n"
                     "[array destination]\nportal = %s\n[array picky]\nportal = %s\n",
                     destination->portal, proxy_portal(proxy));
    xcopyd = xcopyd_start("%s", config);
    host = host_login(xcopyd, NULL);
    set_alias(SOURCE_ALIAS, picky->name, proxy_portal(proxy));
    set_alias(DESTINATION_ALIAS, destination->name, destination->portal);

    uint32_t tag = begin_stuck_copy(proxy, 0, 48);
    admit(picky, "bind", PORT_3_NAME);
    admit(picky, "unbind", PORT_2_NAME);
    proxy_cut(proxy);
    assert_copied(tag, 12000);

    tag = begin_stuck_copy(proxy, 3, 48);
    admit(picky, "bind", PORT_2_NAME);
    admit(picky, "unbind", PORT_3_NAME);
    xcopyd_reload(xcopyd, "[daemon]\ndevice_timeout = 1\n%s", config);
    proxy_cut(proxy);
    assert_int_equal(initiator_collect(host, tag).key, 0x0a);
    assert_image_pattern(destination_lun.path, 0, DISK_BYTES, PREFILL, 0);
    proxy_stop(proxy);
    tgt_kill(picky);
}

static void nothing_outside_the_rights_of_a_host_is_connected_to(void **state)
{
    (void)state;
    struct trap *outside = trap_open("127.0.0.1", 0);
    struct trap *forbidden = trap_open("127.0.0.1", 0);
    start_daemon(scratch_text("[array forbidden]\nportal = %s\n[host tester]\n"
                              "initiator = " INITIATOR_DEFAULT_NAME "\narrays = destination",
                              forbidden->portal));
    const char *hints[] = { "", outside->portal, scratch_text("localhost:%u", outside->port),
                            forbidden->portal, scratch_text("localhost:%u", forbidden->port) };
    for (size_t i = 0; i < COUNT_OF(hints); i++) {
        set_alias(SOURCE_ALIAS, NOBODY, hints[i]);
        assert_unreachable(by_alias(SOURCE_ALIAS, 0));
    }
    assert_unreachable(by_address(outside->portal));
    assert_unreachable(by_address(forbidden->portal));
    assert_unreachable(by_naa("\x30\0\0\x09\0\0\0\x09", 8));
    assert_int_equal(trap_count(outside) + trap_count(forbidden), 0);
    xcopyd_wait_for_log(xcopyd, scratch_text("no [array] covers %s", outside->portal));
}

static void a_write_by_designator_never_lands_on_a_twin_of_a_read_only_disk(void **state)
{
    (void)state;
    start_daemon(scratch_text("[array source]\nportal = %s\n[host tester]\n"
                              "initiator = " INITIATOR_DEFAULT_NAME "\n"
                              "arrays = source:ro, destination",
                              source->portal));
    set_alias(SOURCE_ALIAS, source->name, source->portal);
    uint32_t tag = begin_copy(by_alias(SOURCE_ALIAS, 0), by_naa("\x30\0\0\x01\0\0\0\x01", 8), 64);
    assert_scsi_sense(initiator_collect(host, tag), 0x0a, 0x0d02);
    assert_image_pattern(destination_lun.path, 0, MIB, PREFILL, 0);
}

#define TEST(name) cmocka_unit_test_teardown(name, stop_daemon)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(every_designation_and_descriptor_names_the_disk),
        TEST(an_array_moves_between_two_copies),
        TEST(a_portal_dies_in_mid_copy),
        TEST(only_an_unnamed_initiator_port_fails_over),
        TEST(nothing_outside_the_rights_of_a_host_is_connected_to),
        TEST(a_write_by_designator_never_lands_on_a_twin_of_a_read_only_disk),
    };
    return cmocka_run_group_tests(tests, start_arrays, NULL);
}
