/* Finding units by designator, in the scans of real arrays. */
#include "tests/integration/resolver/rig.h"
#include "tests/lib/initiator/initiator.h"
#include "tests/lib/proxy/scripted.h"

/* Of LUN 1 on any tgt that was left as it comes. The short one cannot be changed. */
#define STOCK_NAA "naa.60000000000000000e00000000010001"
#define SHORT_NAA "naa.3000000100000001"

static struct tgt *stock, *other;

static int start_arrays(void **state)
{
    (void)state;
    stock = array_with_disk((struct tgt_options){ .same_ids = true }, 100);
    other = array_with_disk((struct tgt_options){ 0 }, 200);
    return 0;
}

static void use_both_arrays(void)
{
    rig_array("stock", stock->portal);
    rig_array("other", other->portal);
    rig_apply();
}

/* What the unit itself reports, with this type and at least this length. */
static struct locator designator_of(const struct tgt *tgt, unsigned lun, uint8_t type, uint8_t len)
{
    const char *url = scratch_text("iscsi://%s/%s/%u", tgt->portal, tgt->name, lun);
    const struct device_info *info = &assert_found(look_up(named(url)), tgt->portal)->info;
    struct locator locator = { .kind = LOCATE_DESIGNATOR };
    for (size_t i = 0; i < info->identity.designator_count; i++)
        if (info->identity.designators[i].type == type && info->identity.designators[i].len >= len)
            locator.designator = info->identity.designators[i];
    assert_int_equal(locator.designator.type, type);
    return locator;
}

static void naa_and_t10_designators_match_exactly_or_not_at_all(void **state)
{
    (void)state;
    use_both_arrays();
    assert_int_equal(assert_found(look_up(named(STOCK_NAA)), stock->portal)->info.blocks, 100);
    assert_found(look_up(designator_of(other, 1, DESIGNATOR_NAA, 16)), other->portal);
    assert_found(look_up(designator_of(other, 1, DESIGNATOR_T10, 1)), other->portal);

    struct locator near[6];
    for (size_t i = 0; i < COUNT_OF(near); i++)
        near[i] = named(STOCK_NAA);
    near[0].designator.len = 15;
    near[1].designator.len = 17;
    near[2].designator.len = 0;
    near[3].designator.type = DESIGNATOR_EUI64;
    near[4].designator.code_set = CODE_SET_ASCII;
    near[5].designator.association = ASSOCIATION_PORT;
    for (size_t i = 0; i < COUNT_OF(near); i++)
        assert_false(look_up(near[i])->found);
}

static void a_vendor_specific_designator_matches_but_proves_nothing(void **state)
{
    (void)state;
    struct scripted *array = scripted_start();
    const char *portal = scripted_listen(
        array, (struct scripted_portal){ .group = 1, .target = "iqn.2026-12.org.example:v" });
    SCRIPT(array, .cdb = BYTES(0x12, 1, 0x83), .times = SCRIPTED_FOREVER,
           .data = BYTES(0, 0x83, 0, 8, 0x02, 0x00, 0, 4, 'd', 'i', 's', 'k'));
    rig_array("array", portal);
    rig_apply();

    struct locator locator = { .kind = LOCATE_DESIGNATOR,
                               .designator = { .code_set = 2, .len = 4, .value = "disk" } };
    struct finding *finding = look_up(locator);
    assert_found(finding, portal);
    assert_int_equal(finding->info.blocks, SCRIPTED_BLOCKS);
    assert_int_equal(finding->info.identity.designator_count, 0);
    locator.designator.value[3] = 'c';
    assert_not_found(look_up(locator), "no array");
    scripted_stop(array);
}

static void an_array_is_scanned_once(void **state)
{
    (void)state;
    use_both_arrays();
    assert_found(look_up(named(STOCK_NAA)), stock->portal);
    tgt_freeze(stock);
    tgt_freeze(other);
    struct finding *finding = look_up(named(STOCK_NAA));
    tgt_thaw(stock);
    tgt_thaw(other);
    assert_found(finding, stock->portal);
}

static void a_designator_that_two_arrays_report_is_refused(void **state)
{
    (void)state;
    use_both_arrays();
    struct finding *finding = look_up(named(SHORT_NAA));
    assert_true(assert_not_found(finding, "arrays stock and other both")->result.error ==
                -ENOTUNIQ);
    rig.forbidden = "stock";
    assert_not_found(look_up(named(SHORT_NAA)), "both have");
}

static void a_write_to_a_read_only_array_does_not_land_on_its_twin(void **state)
{
    (void)state;
    use_both_arrays();
    rig.forbidden = "stock";
    /* Of an array that it may not even read, the caller cannot mean a disk. */
    assert_found(look_up(named(SHORT_NAA)), other->portal);
    rig.may_read_forbidden = true;
    assert_not_found(look_up(named(SHORT_NAA)), "both have");
    assert_not_found(look_up(named(STOCK_NAA)), "may not use");
}

static void two_servers_in_one_array_are_not_taken_for_one_disk(void **state)
{
    (void)state;
    rig_array("both", scratch_text("%s %s", stock->portal, other->portal));
    rig_apply();
    assert_true(assert_not_found(look_up(named(SHORT_NAA)), "several units")->result.error ==
                -ENOTUNIQ);
}

static void two_portals_of_one_target_are_one_disk(void **state)
{
    (void)state;
    const char *second = tgt_add_portal(stock, "127.0.0.1");
    const char *dead = trap_open("127.0.0.1", 0)->portal;
    rig_array("stock", scratch_text("%s %s %s", dead, stock->portal, second));
    rig_apply();
    assert_int_equal(look_up(named(STOCK_NAA))->info.blocks, 100);
}

static void an_array_that_is_down_is_never_ruled_out_by_guessing(void **state)
{
    (void)state;
    tgt_kill(other);
    use_both_arrays();
    assert_not_found(look_up(named(SHORT_NAA)), "array other may have this designator");
    assert_not_found(look_up(named(STOCK_NAA)), "array other may have this designator");

    tgt_restart(other);
    assert_found(look_up(named(STOCK_NAA)), stock->portal);

    /* Once it has been seen, what it had then is what counts. */
    tgt_kill(other);
    assert_not_found(look_up(named(SHORT_NAA)), "both have");
    assert_found(look_up(named(STOCK_NAA)), stock->portal);
    tgt_restart(other);
}

static void an_array_that_refuses_us_is_not_ruled_out(void **state)
{
    (void)state;
    struct tgt *guarded = array_with_disk(
        (struct tgt_options){ .chap_user = "copier", .chap_secret = "twelve-chars-or-more" }, 300);
    rig_array("stock", stock->portal);
    rig_array("guarded", guarded->portal);
    rig_apply();
    assert_not_found(look_up(named(SHORT_NAA)), "array guarded may have this designator");
    tgt_kill(guarded);
}

static void set_id(struct tgt *tgt, unsigned lun, const char *id)
{
    tgt_admin(tgt, "--op update --mode logicalunit --tid 1 --lun %u --params scsi_id=%s", lun, id);
}

static void a_stale_scan_never_yields_the_wrong_disk(void **state)
{
    (void)state;
    struct tgt *tgt = array_with_disk((struct tgt_options){ 0 }, 300);
    const struct locator first = named("naa.6000000000000000000000000000aaaa");
    const struct locator second = named("naa.6000000000000000000000000000bbbb");
    set_id(tgt, 1, "aaaa");
    rig_array("array", tgt->portal);
    rig_apply();
    assert_not_found(look_up(second), "no array");

    /* The disk moves to LUN 2 and another takes its place, before either has been opened. */
    tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = 400 * 512 });
    set_id(tgt, 1, "bbbb");
    set_id(tgt, 2, "aaaa");
    struct finding *finding = assert_found(look_up(first), tgt->portal);
    assert_int_equal(finding->info.blocks, 400);
    assert_contains(finding->trace, "another unit is at its address");
    assert_int_equal(assert_found(look_up(second), tgt->portal)->info.blocks, 300);

    /* And behind a connection that stays up. */
    set_id(tgt, 1, "cccc");
    assert_found(look_up(named("naa.6000000000000000000000000000cccc")), tgt->portal);
    assert_not_found(look_up(second), "no array");
    tgt_kill(tgt);
}

static void an_offline_unit_does_not_hide_the_others(void **state)
{
    (void)state;
    struct tgt *tgt = array_with_disk((struct tgt_options){ .same_ids = true }, 300);
    tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = 512 });
    tgt_admin(tgt, "--op update --mode logicalunit --tid 1 --lun 2 --params online=0");
    rig_array("array", tgt->portal);
    rig_apply();
    assert_found(look_up(named(STOCK_NAA)), tgt->portal);
    tgt_kill(tgt);
}

static void a_named_port_searches_only_where_it_leads(void **state)
{
    (void)state;
    rig_port(3, PORT_3_NAME, 0);
    struct array *array = rig_array("stock", stock->portal);
    array->ports[array->port_count++] = 2;
    rig_array("other", other->portal);
    rig_apply();
    struct finding *finding = look_up(through(3, named(SHORT_NAA)));
    assert_int_equal(assert_found(finding, other->portal)->result.port, 3);
    assert_lacks(tgt_admin(other, "--op show --mode conn --tid 1"), PORT_2_NAME);
    assert_not_found(look_up(through(2, named(SHORT_NAA))), "both have");
}

/* The array is an xcopyd, since tgt shows a target's LUNs to all of its initiators. */
static void without_a_named_port_the_units_of_every_port_are_found(void **state)
{
    (void)state;
    const char *luns = "";
    for (int lun = 1; lun <= 3; lun++)
        luns = scratch_text("%s[lun %d]\ndevice = @DIR@/%d\nsize = %dM\nnaa = 6%031d\n", luns, lun,
                            lun, lun, lun);
    struct xcopyd *array = xcopyd_start("%s[host two]\ninitiator = " PORT_2_NAME "\nluns = 1, 2\n"
                                        "[host three]\ninitiator = " PORT_3_NAME "\nluns = 1, 3\n",
                                        luns);
    rig_port(3, PORT_3_NAME, 0);
    rig_port(4, "iqn.2026-12.org.example:refused", 0);
    rig_array("masking", array->portal);
    rig_apply();
    for (int lun = 1; lun <= 3; lun++) {
        struct finding *finding = look_up(named(scratch_text("naa.6%031d", lun)));
        assert_int_equal(assert_found(finding, array->portal)->info.blocks, lun * 2048);
        assert_true(lun == 1 || finding->result.port == lun);
    }
    assert_not_found(look_up(through(2, named(scratch_text("naa.6%031d", 3)))), "no array");
    xcopyd_stop(array);
}

static void the_targets_of_a_network_come_from_isns(void **state)
{
    (void)state;
    struct isnsd *isnsd = isnsd_start();
    struct tgt *tgt = array_with_disk((struct tgt_options){ .same_ids = true }, 300);
    rig_isns(isnsd->address);
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    assert_not_found(look_up(named(STOCK_NAA)), "no array");
    join_isns(tgt, isnsd);
    WAIT_UNTIL(look_up(named(STOCK_NAA))->found);
    assert_int_equal(assert_found(look_up(named(STOCK_NAA)), tgt->portal)->info.blocks, 300);
    tgt_kill(tgt);
    isnsd_kill(isnsd);
}

/* The array is an xcopyd, since tgt tells its capacity even when it is reserved. */
static void a_reserved_disk_is_told_from_an_absent_one(void **state)
{
    (void)state;
    const char *naa = "600102030405060708090a0b0c0d0e0f";
    struct xcopyd *array =
        xcopyd_start("[lun 1]\ndevice = @DIR@/1.img\nsize = 1M\nnaa = %s\n", naa);
    struct initiator *holder =
        initiator_login(&(struct initiator_options){ .port = array->port, .target = array->name });
    rig_array("reserved", array->portal);
    rig_apply();
    initiator_clear_attentions(holder, 1);
    assert_scsi_good(
        initiator_run(holder, &(struct initiator_command){ .lun = 1, .cdb = { 0x16 } }));
    struct finding *by_name = look_up(unit_at(array->portal, array->name));
    struct finding *by_designator = look_up(named(scratch_text("naa.%s", naa)));
    assert_true(assert_not_found(by_name, "READ CAPACITY")->result.error == -EBUSY);
    assert_true(assert_not_found(by_designator, "READ CAPACITY")->result.error == -EBUSY);
    assert_false(look_up(unit_at(array->portal, "iqn.2026-12.org.example:none"))->result.error ==
                 -EBUSY);
    initiator_close(holder);
    xcopyd_stop(array);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(naa_and_t10_designators_match_exactly_or_not_at_all),
        RIG_TEST(a_vendor_specific_designator_matches_but_proves_nothing),
        RIG_TEST(an_array_is_scanned_once),
        RIG_TEST(a_reserved_disk_is_told_from_an_absent_one),
        RIG_TEST(a_designator_that_two_arrays_report_is_refused),
        RIG_TEST(a_write_to_a_read_only_array_does_not_land_on_its_twin),
        RIG_TEST(two_servers_in_one_array_are_not_taken_for_one_disk),
        RIG_TEST(two_portals_of_one_target_are_one_disk),
        RIG_TEST(an_array_that_is_down_is_never_ruled_out_by_guessing),
        RIG_TEST(an_array_that_refuses_us_is_not_ruled_out),
        RIG_TEST(a_stale_scan_never_yields_the_wrong_disk),
        RIG_TEST(an_offline_unit_does_not_hide_the_others),
        RIG_TEST(a_named_port_searches_only_where_it_leads),
        RIG_TEST(without_a_named_port_the_units_of_every_port_are_found),
        RIG_TEST(the_targets_of_a_network_come_from_isns),
    };
    return cmocka_run_group_tests(tests, start_arrays, NULL);
}
