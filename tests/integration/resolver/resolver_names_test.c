/* Finding iSCSI targets by name, with real arrays and a real name server. */
#include "tests/integration/resolver/rig.h"
#include "tests/lib/proxy/proxy.h"

#include <time.h>

static struct tgt *alpha, *beta;

static int start_arrays(void **state)
{
    (void)state;
    alpha = array_with_disk((struct tgt_options){ 0 }, 100);
    beta = array_with_disk((struct tgt_options){ .name = "eui.02004567A425678D" }, 200);
    return 0;
}

static void every_kind_of_hint_leads_to_the_target(void **state)
{
    (void)state;
    const char *ipv6 = tgt_add_portal(alpha, "::1");
    dns_add("alpha.test", "127.0.0.1");
    rig_array("lab", "127.0.0.1/32 ::1/128");
    rig_apply();
    assert_not_found(look_up(unit_at("", alpha->name)), "no array");
    struct finding *finding = assert_found(look_up(unit_at(ipv6, alpha->name)), ipv6);
    assert_int_equal(finding->info.blocks, 100);
    assert_int_equal(finding->result.port, 2);
    assert_string_equal(finding->info.array, "lab");
    assert_found(look_up(unit_at(alpha->portal, alpha->name)), alpha->portal);
    const char *host = scratch_text("alpha.test:%u", alpha->port);
    finding = assert_found(look_up(unit_at(host, alpha->name)), alpha->portal);
    assert_contains(finding->trace, "DNS: alpha.test is 127.0.0.1");
}

static void a_name_alone_is_found_by_send_targets(void **state)
{
    (void)state;
    dns_add("beta.test", "127.0.0.1");
    rig_array("alpha", alpha->portal);
    rig_array("beta", scratch_text("beta.test:%u", beta->port));
    rig_apply();
    struct finding *finding = assert_found(look_up(unit_at("", beta->name)), beta->portal);
    assert_contains(finding->trace, scratch_text("SendTargets: %s knows", beta->portal));
    assert_string_equal(finding->info.identity.subsystem, "beta");
    assert_not_found(look_up(unit_at("", "iqn.2026-12.org.example:none")), "no array");
}

static void a_bad_hint_falls_back_to_the_other_sources(void **state)
{
    (void)state;
    const char *closed = scratch_text("127.0.0.1:%u", free_port());
    const char *hints[] = { closed, beta->portal, "unknown.test:1",
                            trap_open("127.0.0.1", 0)->portal };
    for (size_t i = 0; i < COUNT_OF(hints); i++) {
        rig_array("alpha", alpha->portal);
        rig_array("lab", "127.0.0.1/32");
        rig_apply();
        assert_found(look_up(unit_at(hints[i], alpha->name)), alpha->portal);
        /* The second time the detour is known. */
        struct finding *again =
            assert_found(look_up(unit_at(hints[i], alpha->name)), alpha->portal);
        assert_ptr_equal(strstr(again->trace, "remembered: found"), again->trace);
        resolver_free(rig.resolver);
        rig.resolver = NULL;
    }
}

static void capitals_in_a_name_do_not_matter(void **state)
{
    (void)state;
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    assert_found(look_up(unit_at(beta->portal, "EUI.02004567a425678d")), beta->portal);
    assert_found(look_up(unit_at("", "eui.02004567a425678d")), beta->portal);
}

static void a_missing_lun_is_not_sought_on_another_array(void **state)
{
    (void)state;
    struct tgt *twin = tgt_start(&(struct tgt_options){ .name = alpha->name });
    rig_array("alpha", alpha->portal);
    rig_array("twin", twin->portal);
    rig_apply();
    assert_found(look_up(unit_at(alpha->portal, alpha->name)), alpha->portal);
    assert_not_found(look_up(unit_at(twin->portal, alpha->name)), twin->portal);
    tgt_kill(twin);
}

static void a_remembered_name_costs_no_traffic(void **state)
{
    (void)state;
    const char *host = scratch_text("alpha.test:%u", alpha->port);
    dns_add("alpha.test", "127.0.0.1");
    struct trap *name_server = trap_open("127.0.0.1", 0);
    rig_isns(name_server->portal);
    rig_array("alpha", alpha->portal);
    rig_apply();
    assert_found(look_up(unit_at(host, alpha->name)), alpha->portal);
    assert_int_equal(dns_questions(), 1);

    tgt_freeze(alpha);
    for (int i = 0; i < 20; i++) {
        assert_found(look_up(unit_at("", alpha->name)), alpha->portal);
        assert_found(look_up(unit_at(host, alpha->name)), alpha->portal);
        assert_found(look_up(unit_at(alpha->portal, alpha->name)), alpha->portal);
    }
    tgt_thaw(alpha);
    assert_int_equal(dns_questions(), 0);
    assert_int_equal(trap_count(name_server), 0);
    assert_int_equal(rig.saves, 1);
    assert_string_equal(rig.saved.name, alpha->name);
    assert_string_equal(netaddr_text(&rig.saved.portal).text, alpha->portal);
}

static void recall(const char *name, const char *portal, int64_t lifetime_s)
{
    struct remembered_name remembered = { .portal = address_of(portal),
                                          .expires_unix_s = time(NULL) + lifetime_s };
    text_copy(remembered.name, sizeof(remembered.name), name);
    resolver_recall(rig.resolver, &remembered);
}

static void remembered_names_are_renewed_expire_and_are_dropped_on_failure(void **state)
{
    (void)state;
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    recall(alpha->name, alpha->portal, 3600);
    assert_found(look_up(unit_at("", alpha->name)), alpha->portal);
    assert_true(rig.saved.expires_unix_s > time(NULL) + 80000);

    recall(beta->name, beta->portal, -1);
    assert_not_found(look_up(unit_at("", beta->name)), "no array");
    assert_int_equal(rig.forgets, 1);

    recall(beta->name, alpha->portal, 3600);
    assert_not_found(look_up(unit_at("", beta->name)), alpha->portal);
    assert_int_equal(rig.forgets, 2);
    assert_contains(look_up(unit_at("", beta->name))->trace, "remembered: nothing");
}

static void isns_finds_a_target_and_follows_its_move(void **state)
{
    (void)state;
    struct isnsd *isnsd = isnsd_start();
    const char *name = "iqn.2026-12.org.example:nomad";
    struct tgt *before = array_with_disk((struct tgt_options){ .name = name }, 300);
    dns_add("isns.test", "127.0.0.1");
    rig_isns(scratch_text("isns.test:%u", isnsd->port));
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    join_isns(before, isnsd);
    struct finding *finding;
    WAIT_UNTIL((finding = look_up(unit_at("", "IQN.2026-12.org.example:NOMAD")))->found);
    assert_contains(assert_found(finding, before->portal)->trace, "iSNS: isns.test knows the name");
    assert_contains(look_up(unit_at("", alpha->name))->trace, "iSNS: isns.test does not know");

    tgt_kill(before);
    isnsd_restart(isnsd);
    struct tgt *after = array_with_disk((struct tgt_options){ .name = name }, 300);
    join_isns(after, isnsd);
    WAIT_UNTIL(strcmp(look_up(unit_at("", name))->result.path, after->portal) == 0);
    tgt_kill(after);
    isnsd_kill(isnsd);
}

static void a_miss_does_not_register_again(void **state)
{
    (void)state;
    struct isnsd *isnsd = isnsd_start();
    struct proxy *proxy = proxy_start(isnsd->address, 0);
    rig_isns(proxy_portal(proxy));
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    assert_contains(look_up(unit_at("", alpha->name))->trace, "does not know");
    uint64_t first = proxy_counts(proxy).bytes_to_server;
    assert_contains(look_up(unit_at("", alpha->name))->trace, "does not know");
    assert_in_range(proxy_counts(proxy).bytes_to_server - first, 1, first - 100);
    proxy_stop(proxy);
    isnsd_kill(isnsd);
}

static void dead_sources_do_not_hold_up_a_live_one(void **state)
{
    (void)state;
    struct trap *portal = trap_open("127.0.0.1", 0);
    struct trap *name_server = trap_open("127.0.0.1", 0);
    dns_freeze(true);
    rig_isns(name_server->portal);
    rig_array("dead", scratch_text("%s slow-portal.test:1", portal->portal));
    rig_array("alpha", alpha->portal);
    rig_apply();
    struct finding *finding =
        assert_found(look_up(unit_at("slow-hint.test", alpha->name)), alpha->portal);
    /* All of them were asked, and none was waited for. */
    assert_lacks(finding->trace, "in time");
    assert_lacks(finding->trace, portal->portal);
    assert_int_equal(trap_count(portal), 1);
    assert_int_equal(dns_questions(), 2);
}

static void a_dead_name_server_is_given_up_on(void **state)
{
    (void)state;
    rig_isns(trap_open("127.0.0.1", 0)->portal);
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    struct finding *finding = look_up(unit_at("", alpha->name));
    assert_contains(assert_not_found(finding, "(iSNS: ")->trace, "no answer in time");
}

static void simultaneous_look_ups_share_the_work(void **state)
{
    (void)state;
    struct trap *portal = trap_open("127.0.0.1", 0);
    struct finding *findings[20];
    rig_array("dead", portal->portal);
    rig_array("beta", beta->portal);
    rig_apply();
    dns_freeze(true);
    for (size_t i = 0; i < COUNT_OF(findings); i++)
        findings[i] = begin_lookup(unit_at("slow.test", beta->name));
    /* The one that began the work may leave. */
    loop_step(rig.loop);
    lookup_abandon(findings[0]->lookup);
    for (size_t i = 1; i < COUNT_OF(findings); i++)
        assert_found(await_lookup(findings[i]), beta->portal);
    assert_false(findings[0]->done);
    assert_int_equal(dns_questions(), 1);
    assert_int_equal(trap_count(portal), 1);
}

static void a_look_up_may_be_abandoned_after_any_event(void **state)
{
    (void)state;
    struct locator by_address = unit_at(alpha->portal, "unused");
    by_address.kind = LOCATE_PORTAL;
    const struct locator locators[] = { unit_at("unknown.test", alpha->name), by_address,
                                        named("naa.3000000100000001") };
    for (size_t i = 0; i < COUNT_OF(locators); i++) {
        bool done = false;
        for (unsigned steps = 0; !done; steps += 1 + steps / 8) {
            rig_array("alpha", alpha->portal);
            rig_apply();
            struct finding *finding = begin_lookup(locators[i]);
            for (unsigned step = 0; step < steps && !finding->done; step++)
                loop_step(rig.loop);
            done = finding->done;
            if (done)
                assert_found(finding, alpha->portal);
            else
                lookup_abandon(finding->lookup);
            resolver_free(rig.resolver);
            rig.resolver = NULL;
        }
    }
}

static void the_relative_port_picks_the_initiator(void **state)
{
    (void)state;
    struct tgt *picky = array_with_disk((struct tgt_options){ 0 }, 300);
    tgt_admin(picky, "--op unbind --mode target --tid 1 --initiator-address ALL");
    tgt_admin(picky, "--op bind --mode target --tid 1 --initiator-name " PORT_3_NAME);
    rig_port(3, PORT_3_NAME, 0);
    rig_port(4, "", 0x2000000000000004);
    rig_array("picky", picky->portal);
    struct array *array = rig_array("alpha", alpha->portal);
    array->ports[array->port_count++] = 3;
    rig_apply();

    struct locator unit = unit_at(picky->portal, picky->name);
    assert_int_equal(assert_found(look_up(unit), picky->portal)->result.port, 3);
    assert_int_equal(assert_found(look_up(through(3, unit)), picky->portal)->result.port, 3);
    assert_not_found(look_up(through(2, unit)), picky->portal);
    assert_not_found(look_up(through(1, unit)), "port 1 is not an initiator port");
    assert_not_found(look_up(through(4, unit)), "port 4 is not an iSCSI port");

    unit = unit_at(alpha->portal, alpha->name);
    assert_int_equal(assert_found(look_up(unit), alpha->portal)->result.port, 3);
    assert_not_found(look_up(through(2, unit)), "port 2 does not lead to array alpha");
    tgt_kill(picky);
}

static void a_portal_s_host_name_may_move(void **state)
{
    (void)state;
    struct tgt *before = array_with_disk((struct tgt_options){ 0 }, 300);
    dns_add("array.test", "127.0.0.1");
    rig_array("array", scratch_text("array.test:%u", before->port));
    rig_apply();
    assert_found(look_up(unit_at("", before->name)), before->portal);

    tgt_kill(before);
    struct tgt *after = array_with_disk(
        (struct tgt_options){ .name = before->name, .host = "127.0.0.2", .port = before->port },
        300);
    dns_clear();
    dns_add("array.test", "127.0.0.2");
    WAIT_UNTIL(strcmp(look_up(unit_at("", after->name))->result.path, after->portal) == 0);
    tgt_kill(after);
}

static void an_address_alone_serves_while_it_has_one_target(void **state)
{
    (void)state;
    struct tgt *tgt = array_with_disk((struct tgt_options){ 0 }, 300);
    struct locator locator = { .kind = LOCATE_PORTAL,
                               .lun = lun_from_number(1),
                               .hint.address = address_of(tgt->portal) };
    rig_array("lab", "127.0.0.1/32");
    rig_apply();
    assert_int_equal(assert_found(look_up(locator), tgt->portal)->info.blocks, 300);

    tgt_admin(tgt, "--op new --mode target --tid 2 --targetname iqn.2026-12.org.example:second");
    tgt_admin(tgt, "--op bind --mode target --tid 2 --initiator-address ALL");
    assert_true(assert_not_found(look_up(locator), "several targets")->result.error == -ENOTUNIQ);

    /* A burst stops asking, but not for long. */
    tgt_admin(tgt, "--op delete --mode target --tid 2 --force");
    uint64_t before;
    WAIT_UNTIL((before = traffic_to(tgt), look_up(locator)->found && traffic_to(tgt) == before));
    tgt_admin(tgt, "--op new --mode target --tid 2 --targetname iqn.2026-12.org.example:second");
    tgt_admin(tgt, "--op bind --mode target --tid 2 --initiator-address ALL");
    WAIT_UNTIL(look_up(locator)->result.error == -ENOTUNIQ);
    tgt_kill(tgt);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(every_kind_of_hint_leads_to_the_target),
        RIG_TEST(a_name_alone_is_found_by_send_targets),
        RIG_TEST(a_bad_hint_falls_back_to_the_other_sources),
        RIG_TEST(capitals_in_a_name_do_not_matter),
        RIG_TEST(a_missing_lun_is_not_sought_on_another_array),
        RIG_TEST(a_remembered_name_costs_no_traffic),
        RIG_TEST(remembered_names_are_renewed_expire_and_are_dropped_on_failure),
        RIG_TEST(isns_finds_a_target_and_follows_its_move),
        RIG_TEST(a_miss_does_not_register_again),
        RIG_TEST(dead_sources_do_not_hold_up_a_live_one),
        RIG_TEST(a_dead_name_server_is_given_up_on),
        RIG_TEST(simultaneous_look_ups_share_the_work),
        RIG_TEST(a_look_up_may_be_abandoned_after_any_event),
        RIG_TEST(the_relative_port_picks_the_initiator),
        RIG_TEST(a_portal_s_host_name_may_move),
        RIG_TEST(an_address_alone_serves_while_it_has_one_target),
    };
    return cmocka_run_group_tests(tests, start_arrays, NULL);
}
