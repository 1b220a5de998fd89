/* Where the resolver connects, and where it must not. */
#include "tests/integration/resolver/rig.h"
#include "tests/lib/proxy/proxy.h"

#define NOBODY "iqn.2026-12.org.example:nobody"
#define SECRET "twelve-chars-or-more"

static struct tgt *alpha, *guarded;

static int start_arrays(void **state)
{
    (void)state;
    alpha = array_with_disk((struct tgt_options){ 0 }, 100);
    guarded =
        array_with_disk((struct tgt_options){ .chap_user = "copier", .chap_secret = SECRET }, 200);
    return 0;
}

static void give_secret(struct array *array)
{
    array->chap = (struct chap){ .user = "copier", .secret = SECRET };
}

static struct locator address_alone(const char *portal)
{
    return (struct locator){ .kind = LOCATE_PORTAL, .hint.address = address_of(portal) };
}

static void hints_and_dns_answers_outside_the_fabric_are_not_followed(void **state)
{
    (void)state;
    struct trap *other_port = trap_open("127.0.0.1", 0);
    struct trap *other_host = trap_open("127.0.0.2", alpha->port);
    dns_add("outside.test", "127.0.0.2");
    rig_array("alpha", alpha->portal);
    rig_apply();
    const char *hints[] = {
        other_port->portal,
        other_host->portal,
        scratch_text("[::ffff:127.0.0.2]:%u", alpha->port),
        scratch_text("outside.test:%u", alpha->port),
    };
    for (size_t i = 0; i < COUNT_OF(hints); i++) {
        assert_not_found(look_up(unit_at(hints[i], NOBODY)), "no [array] covers");
        assert_found(look_up(unit_at(hints[i], alpha->name)), alpha->portal);
    }
    assert_not_found(look_up(address_alone(other_port->portal)), "no [array] covers");
    assert_int_equal(trap_count(other_port) + trap_count(other_host), 0);
}

static void addresses_from_isns_and_send_targets_are_checked(void **state)
{
    (void)state;
    struct isnsd *isnsd = isnsd_start();
    struct tgt *outside = array_with_disk((struct tgt_options){ 0 }, 300);
    rig_isns(isnsd->address);
    rig_array("alpha", alpha->portal);
    rig_apply();
    join_isns(outside, isnsd);
    WAIT_UNTIL(strstr(look_up(unit_at("", outside->name))->trace, "knows the name"));
    /* The name server keeps the entry, and a trap takes the array's place. */
    tgt_kill(outside);
    struct trap *trap = trap_open("127.0.0.1", outside->port);
    assert_not_found(
        look_up(unit_at("", outside->name)),
        scratch_text(
            "no [array] covers %s; to allow it, add the lines \"[array NAME]\" and \"portal = %s\"",
            trap->portal, trap->portal));
    assert_int_equal(trap_count(trap), 0);
    isnsd_kill(isnsd);

    /* Behind a proxy, the array reports an address that is not the configured one. */
    struct proxy *proxy = proxy_start(alpha->portal, 0);
    rig_array("alpha", proxy_portal(proxy));
    rig_apply();
    struct finding *finding = assert_found(look_up(unit_at("", alpha->name)), proxy_portal(proxy));
    assert_contains(finding->trace,
                    scratch_text("SendTargets: no [array] covers %s", alpha->portal));
    proxy_stop(proxy);
}

static void a_redirect_is_followed_only_where_the_caller_may_go(void **state)
{
    (void)state;
    const char *name = "iqn.2026-12.org.example:redirected";
    struct tgt *front = tgt_start(&(struct tgt_options){ .name = name });
    struct trap *trap = trap_open("127.0.0.2", 0);
    redirect(front, "127.0.0.2", trap->port);
    rig_array("front", front->portal);
    rig_apply();
    assert_contains(assert_not_found(look_up(unit_at(front->portal, name)), trap->portal)->trace,
                    "redirect: no [array] covers");

    rig_array("front", front->portal);
    rig_array("back", "127.0.0.2/32");
    rig_apply();
    rig.forbidden = "back";
    assert_contains(assert_not_found(look_up(unit_at(front->portal, name)), trap->portal)->trace,
                    "which the caller may not use");
    assert_int_equal(trap_count(trap), 0);

    struct tgt *back = array_with_disk(
        (struct tgt_options){
            .name = name, .host = "127.0.0.2", .chap_user = "copier", .chap_secret = SECRET },
        300);
    redirect(front, "127.0.0.2", back->port);
    rig.forbidden = NULL;
    /* The first array's secret does not travel with the redirect; the second one's is used. */
    give_secret(rig_array("front", front->portal));
    rig_array("back", "127.0.0.2/32");
    rig_apply();
    assert_false(look_up(unit_at(front->portal, name))->found);
    rig_array("front", front->portal);
    give_secret(rig_array("back", "127.0.0.2/32"));
    rig_apply();
    struct finding *finding = assert_found(look_up(unit_at(front->portal, name)), back->portal);
    assert_string_equal(finding->info.array, "back");
    tgt_kill(front);
    tgt_kill(back);
}

static void a_forbidden_array_gets_no_connection_by_any_name(void **state)
{
    (void)state;
    struct trap *trap = trap_open("127.0.0.1", 0);
    dns_add("forbidden.test", "127.0.0.1");
    rig_array("forbidden", trap->portal);
    rig_array("alpha", scratch_text("%s 127.0.0.1/32", alpha->portal));
    rig_apply();
    rig.forbidden = "forbidden";
    assert_not_found(look_up(unit_at(trap->portal, NOBODY)), "may not use");
    assert_not_found(look_up(unit_at(scratch_text("forbidden.test:%u", trap->port), NOBODY)),
                     "may not use");
    assert_not_found(look_up(address_alone(trap->portal)), "may not use");
    assert_not_found(look_up(unit_at("", NOBODY)), "no array that may be used");
    assert_not_found(look_up(named("naa.3000000900000009")), "no array that may be used");
    assert_int_equal(trap_count(trap), 0);
}

static void what_one_caller_found_is_not_handed_to_another(void **state)
{
    (void)state;
    const struct locator names[] = {
        unit_at(alpha->portal, alpha->name),
        unit_at("", alpha->name),
        unit_at("unknown.test", alpha->name),
        named("naa.3000000100000001"),
    };
    rig_array("alpha", alpha->portal);
    rig_apply();
    for (size_t i = 0; i < COUNT_OF(names); i++)
        assert_found(look_up(names[i]), alpha->portal);
    rig.forbidden = "alpha";
    dns_questions();
    tgt_freeze(alpha);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        assert_not_found(look_up(names[i]), "may");
    rig.forbidden = NULL;
    assert_found(look_up(names[1]), alpha->portal);
    tgt_thaw(alpha);
    assert_int_equal(dns_questions(), 0);
}

static void one_caller_s_detour_does_not_mislead_another(void **state)
{
    (void)state;
    struct tgt *twin = array_with_disk((struct tgt_options){ .name = alpha->name }, 300);
    rig_array("alpha", alpha->portal);
    rig_array("twin", twin->portal);
    rig_apply();
    rig.forbidden = "twin";
    assert_found(look_up(unit_at(twin->portal, alpha->name)), alpha->portal);
    rig.forbidden = NULL;
    assert_found(look_up(unit_at(twin->portal, alpha->name)), twin->portal);
    tgt_kill(twin);
}

static const char *owner_of_guarded(void)
{
    rig_apply();
    struct finding *finding = look_up(unit_at(guarded->portal, guarded->name));
    return assert_found(finding, guarded->portal)->info.array;
}

/* Only the right owner has the secret, so a wrong choice cannot log in. */
static void an_address_belongs_to_the_array_that_names_it_most_closely(void **state)
{
    (void)state;
    const char *host = scratch_text("guarded.test:%u", guarded->port);
    dns_add("guarded.test", "127.0.0.1");
    rig_array("wide", "127.0.0.0/30");
    give_secret(rig_array("narrow", "127.0.0.1/32"));
    rig_array("lun at guarded.test", host);
    assert_string_equal(owner_of_guarded(), "narrow");

    rig_array("narrow", "127.0.0.1/32");
    give_secret(rig_array("by-name", host));
    assert_string_equal(owner_of_guarded(), "by-name");

    rig_array("by-name", host);
    give_secret(rig_array("by-address", guarded->portal));
    assert_string_equal(owner_of_guarded(), "by-address");
}

static void thaw_dns(struct timer *timer)
{
    (void)timer;
    dns_freeze(false);
}

static void a_network_does_not_cover_a_portal_whose_name_is_still_resolving(void **state)
{
    (void)state;
    struct trap *trap = trap_open("127.0.0.1", 0);
    struct timer later = { 0 };
    dns_add("slow.test", "127.0.0.1");
    dns_freeze(true);
    rig_array("lab", "127.0.0.1/32");
    rig_array("forbidden", scratch_text("slow.test:%u", trap->port));
    rig_apply();
    rig.forbidden = "forbidden";
    timer_start(rig.loop, &later, 700, thaw_dns);
    assert_not_found(look_up(unit_at(trap->portal, NOBODY)), "may not use");
    assert_int_equal(trap_count(trap), 0);
}

static void a_reload_takes_an_address_away(void **state)
{
    (void)state;
    rig_array("alpha", alpha->portal);
    rig_apply();
    assert_found(look_up(unit_at(alpha->portal, alpha->name)), alpha->portal);
    rig_array("guarded", guarded->portal);
    rig_apply();
    assert_not_found(look_up(unit_at("", alpha->name)), "no [array] covers");
    assert_int_equal(rig.forgets, 1);
    WAIT_UNTIL((look_up(unit_at("", NOBODY)),
                !strstr(tgt_admin(alpha, "--op show --mode conn --tid 1"), PORT_2_NAME)));
}

static void a_reload_may_come_after_any_event(void **state)
{
    (void)state;
    const struct locator names[] = { unit_at("", alpha->name), named("naa.3000000100000001") };
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        bool came_too_late = false;
        for (unsigned steps = 0; !came_too_late; steps += 1 + steps / 8) {
            rig_array("alpha", alpha->portal);
            rig_apply();
            struct finding *finding = begin_lookup(names[i]);
            for (unsigned step = 0; step < steps && !finding->done; step++)
                loop_step(rig.loop);
            came_too_late = finding->done;
            rig_array("lab", "127.0.0.1/32");
            rig_array("alpha", alpha->portal);
            rig_apply();
            assert_found(await_lookup(finding), alpha->portal);
            resolver_free(rig.resolver);
            rig.resolver = NULL;
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(hints_and_dns_answers_outside_the_fabric_are_not_followed),
        RIG_TEST(addresses_from_isns_and_send_targets_are_checked),
        RIG_TEST(a_redirect_is_followed_only_where_the_caller_may_go),
        RIG_TEST(a_forbidden_array_gets_no_connection_by_any_name),
        RIG_TEST(what_one_caller_found_is_not_handed_to_another),
        RIG_TEST(one_caller_s_detour_does_not_mislead_another),
        RIG_TEST(an_address_belongs_to_the_array_that_names_it_most_closely),
        RIG_TEST(a_network_does_not_cover_a_portal_whose_name_is_still_resolving),
        RIG_TEST(a_reload_takes_an_address_away),
        RIG_TEST(a_reload_may_come_after_any_event),
    };
    return cmocka_run_group_tests(tests, start_arrays, NULL);
}
