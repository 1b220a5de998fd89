/* The iSCSI driver against a second real target. */
#include "tests/integration/drivers/rig.h"

static const char *refusal_of(struct route route, unsigned lun, enum remote_failure failure)
{
    struct opening opening = try_open(&route, 1, lun);
    assert_int_equal(opening.result.failure, failure);
    return scratch_text("%s", opening.result.errmsg.text);
}

static void data_moves_with_header_digests(void **state)
{
    (void)state;
    struct istgt istgt = istgt_start(
        (struct istgt_options){ .size_bytes = 8 * MIB, .seed = 1, .digests = "Header" });
    struct device *device = open_at(istgt.name, istgt.portal, 0);
    assert_string_equal(device->info.name, istgt.url);
    assert_reads(device, 1, 6000, 1);
    assert_done(await(submit_write(device, 3, 6000, 2)));
    assert_done(PERFORM(device, .op = IO_FLUSH));
    assert_image_copied(istgt.path, 3 * BLOCK, 6000 * BLOCK, 2, 3 * BLOCK, 1);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 3, .blocks = 9000, .fua = true));
    assert_image_copied(istgt.path, 3 * BLOCK, 9000 * BLOCK, 0, 0, 1);
    assert_contains(refusal_of(route_to(istgt.name, istgt.portal), 5, REMOTE_NO_UNIT),
                    "it shows LUN 0");
    device_unref(device);
    child_kill(istgt.child);
}

static void a_demand_for_data_digests_is_named(void **state)
{
    (void)state;
    struct istgt istgt =
        istgt_start((struct istgt_options){ .size_bytes = MIB, .digests = "Header Data" });
    assert_contains(refusal_of(route_to(istgt.name, istgt.portal), 0, REMOTE_REFUSED),
                    "the target demands data digests");
    child_kill(istgt.child);
}

static void refused_logins_are_told_apart(void **state)
{
    (void)state;
    struct istgt istgt =
        istgt_start((struct istgt_options){ .size_bytes = MIB,
                                            .initiator = "iqn.2026-12.org.example:us",
                                            .chap_user = "us",
                                            .chap_secret = "our-own-secret" });
    struct route route = route_to(istgt.name, istgt.portal);
    assert_contains(XCOPYCTL(NULL, "copy", "--standalone", istgt.url, scratch_path("out")).err,
                    scratch_text("must admit initiator iqn.2026-12.org.xcopyd:xcopyctl, to which "
                                 "%s shows no target",
                                 istgt.portal));
    text_copy(route.initiator, sizeof(route.initiator), "iqn.2026-12.org.example:us");
    assert_contains(refusal_of(route, 0, REMOTE_REFUSED), "the target demands CHAP");
    route.chap = (struct chap){ "us", "a-wrong-secret" };
    assert_contains(refusal_of(route, 0, REMOTE_REFUSED), "refused our CHAP user or secret");
    route.chap = (struct chap){ "us", "our-own-secret" };
    device_unref(open_routes(&route, 1, 0));
    child_kill(istgt.child);
}

static void urls_open_as_libiscsi_spells_them_and_typos_get_help(void **state)
{
    (void)state;
    struct istgt istgt = istgt_start((struct istgt_options){ .size_bytes = MIB, .seed = 1 });
    const char *copy = scratch_path("copy");
    XCOPYCTL_OK(
        NULL, "copy", "--standalone",
        scratch_text("iscsi://%s,1/%s/16384?header_digest=crc32c", istgt.portal, istgt.name), copy);
    assert_image_pattern(copy, 0, MIB, 1, 0);
    assert_contains(read_text_file(istgt.child->err_path), "HeaderDigest=on");

    const char *typo = scratch_text("iscsi://%s/%sx/0", istgt.portal, istgt.name);
    const char *message = XCOPYCTL(NULL, "copy", "--standalone", typo, copy).err;
    assert_contains(message, "no target of that name");
    assert_contains(message, scratch_text("%s shows %s\n", istgt.portal, istgt.name));
    child_kill(istgt.child);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(data_moves_with_header_digests),
        RIG_TEST(a_demand_for_data_digests_is_named),
        RIG_TEST(refused_logins_are_told_apart),
        RIG_TEST(urls_open_as_libiscsi_spells_them_and_typos_get_help),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
