/* The rules of PERSISTENT RESERVE OUT and IN on a bare registry, with two target ports. */
#include "daemon/commands/reservations/actions.h"
#include "daemon/commands/reservations/reserve_in.h"
#include "daemon/server/reservations/registry_json.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define GOOD 0
#define CONFLICT 0x18
#define APTPL 0x01
#define IGNORE_PORT 0x02
#define UNREGISTER 0x02
#define ALL_TG_PT 0x04
#define SPEC_I_PT 0x08
#define BYTES(literal) ((struct view){ (const uint8_t *)(literal), sizeof(literal) - 1 })
#define ID_OF_A "\x45\0\0\x18iqn.a,i,0x0000000000a1\0\0"
#define ID_OF_B "\x45\0\0\x18IQN.B,i,0x0000000000B1\0\0"
#define NODE_C "\x05\0\0\x14iqn.c\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"

static const struct target_port port_list[] = { { .id = 1 }, { .id = 4 } };
static const struct port_set ports = { port_list, 2 };
static const struct registrant a = { 0xa1, 1, "iqn.a" }, a_4 = { 0xa1, 4, "iqn.a" },
                               b = { 0xb1, 1, "iqn.b" }, b_4 = { 0xb1, 4, "iqn.b" },
                               c = { 0xc1, 1, "iqn.c" }, c_again = { 0xc2, 1, "iqn.c" };
static struct registry registry;
static struct pr_effects effects;
static bool draft;

static int reset(void **state)
{
    (void)state;
    registry_done(&registry);
    draft = false;
    return 0;
}

/* Returns the status or, for ILLEGAL REQUEST, the additional sense code. */
static unsigned send_list(struct registrant sender, enum pr_out_action action, uint8_t type,
                          const uint8_t *list, size_t len)
{
    uint8_t *exact = memcpy(malloc(len + !len), list, len);
    struct pr_request request = { action, type, { exact, len }, sender, ports, draft };
    struct registry next;

    assert_true(registry_copy(&registry, &next));
    struct scsi_result result = pr_apply(&next, &request, &effects);
    free(exact);
    if (scsi_is_good(&result)) {
        registry_done(&registry);
        registry = next;
        return GOOD;
    }
    registry_done(&next);
    return result.key == KEY_ILLEGAL_REQUEST ? result.code : result.status;
}

static unsigned out(struct registrant sender, enum pr_out_action action, uint8_t type, uint8_t key,
                    uint8_t action_key, uint8_t flags)
{
    uint8_t list[24] = { [7] = key, [15] = action_key, [20] = flags };
    return send_list(sender, action, type, list, sizeof list);
}

static void enrol(struct registrant sender, uint8_t key)
{
    assert_int_equal(out(sender, PR_REGISTER, 0, 0, key, 0), GOOD);
}

static unsigned specify(struct registrant sender, uint8_t key, uint8_t flags, struct view ids)
{
    uint8_t list[128] = { [15] = key, [20] = SPEC_I_PT | flags, [27] = (uint8_t)ids.len };
    memcpy(list + 28, ids.data, ids.len);
    return send_list(sender, PR_REGISTER, 0, list, 28 + ids.len);
}

static unsigned move(struct registrant sender, uint8_t key, uint8_t heir_key, uint8_t flags,
                     uint8_t port, struct view id)
{
    uint8_t list[128] = {
        [7] = key, [15] = heir_key, [17] = flags, [19] = port, [23] = (uint8_t)id.len
    };
    memcpy(list + 24, id.data, id.len);
    return send_list(sender, PR_REGISTER_AND_MOVE, 0, list, 24 + id.len);
}

static uint64_t key_of(struct registrant who)
{
    const struct registration *entry = registry_find(&registry, &who);
    return entry ? entry->key : 0;
}

static bool may(struct registrant who, bool write)
{
    return registry_admits(&registry, registry_find(&registry, &who), write);
}

static void assert_report(enum pr_in_action action, struct view expected)
{
    struct builder reply = { 0 };
    pr_report(&registry, action, ports, draft, &reply);
    assert_int_equal(reply.len, expected.len);
    assert_memory_equal(reply.data, expected.data, expected.len);
    builder_done(&reply);
}

static void registering_checks_the_key_and_counts_generations(void **state)
{
    (void)state;
    assert_int_equal(out(a, PR_REGISTER, 0, 0, 0, APTPL), GOOD);
    assert_false(registry.persists);
    assert_int_equal(out(a, PR_REGISTER, 0, 1, 2, 0), CONFLICT);
    assert_int_equal(out(a, PR_RESERVE, 1, 0, 0, 0), CONFLICT);
    enrol(a, 1);
    assert_int_equal(out(a, PR_REGISTER, 0, 0, 2, 0), CONFLICT);
    assert_int_equal(out(a, PR_REGISTER, 0xff, 1, 2, 0), GOOD);
    assert_int_equal(out(b, PR_REGISTER_AND_IGNORE, 0, 9, 3, APTPL), GOOD);
    assert_true(registry.persists);
    assert_int_equal(key_of(a_4), 0);
    assert_report(PR_READ_KEYS, BYTES("\0\0\0\3\0\0\0\x10\0\0\0\0\0\0\0\2\0\0\0\0\0\0\0\3"));
    assert_report(PR_REPORT_CAPABILITIES, BYTES("\0\x08\x1d\xc1\xea\x01\0\0"));
    assert_int_equal(out(a, PR_REGISTER, 0, 2, 0, 0), GOOD);
    assert_report(PR_READ_KEYS, BYTES("\0\0\0\4\0\0\0\x08\0\0\0\0\0\0\0\3"));
    assert_report(PR_REPORT_CAPABILITIES, BYTES("\0\x08\x1d\xc0\xea\x01\0\0"));
}

static void each_type_admits_and_releases_by_its_rules(void **state)
{
    static const struct {
        uint8_t type;
        bool stranger_reads, registrant_reads, registrant_writes, shared;
    } types[] = {
        { 1, true, true, false, false }, { 3, false, false, false, false },
        { 5, true, true, true, false },  { 6, false, true, true, false },
        { 7, true, true, true, true },   { 8, false, true, true, true },
    };

    for (size_t i = 0; i < COUNT_OF(types); i++) {
        uint8_t type = types[i].type, other = type == 1 ? 3 : 1;
        uint16_t attention = types[i].registrant_writes ? 0x2a04 : 0;
        uint8_t report[24] = { [3] = 2, [7] = 16, [15] = types[i].shared ? 0 : 1, [21] = type };
        reset(state);
        enrol(a, 1);
        enrol(b, 2);
        assert_int_equal(out(a, PR_RESERVE, type, 1, 0, 0), GOOD);
        assert_int_equal(out(a, PR_RESERVE, type, 1, 0, 0), GOOD);
        assert_int_equal(out(a, PR_RESERVE, other, 1, 0, 0), CONFLICT);
        assert_int_equal(out(b, PR_RESERVE, type, 2, 0, 0), types[i].shared ? GOOD : CONFLICT);
        assert_report(PR_READ_RESERVATION, (struct view){ report, sizeof report });
        assert_true(may(a, true) && !may(a_4, true) && !may(c, true));
        assert_int_equal(may(c, false), types[i].stranger_reads);
        assert_int_equal(may(b, false), types[i].registrant_reads);
        assert_int_equal(may(b, true), types[i].registrant_writes);

        assert_int_equal(out(a, PR_RELEASE, other, 1, 0, 0), 0x2604);
        assert_int_equal(out(b, PR_RELEASE, type, 2, 0, 0), GOOD);
        assert_int_equal(registry.type, types[i].shared ? 0 : type);
        assert_int_equal(out(a, PR_RESERVE, type, 1, 0, 0), GOOD);
        assert_int_equal(out(a, PR_RELEASE, type, 1, 0, 0), GOOD);
        assert_int_equal(effects.for_remaining, attention);
        assert_report(PR_READ_RESERVATION, BYTES("\0\0\0\2\0\0\0\0"));

        assert_int_equal(out(a, PR_RESERVE, type, 1, 0, 0), GOOD);
        assert_int_equal(out(a, PR_REGISTER, 0, 1, 0, 0), GOOD);
        assert_int_equal(registry.type, types[i].shared ? type : 0);
        assert_int_equal(effects.for_remaining, types[i].shared ? 0 : attention);
        assert_int_equal(out(b, PR_REGISTER, 0, 2, 0, 0), GOOD);
        assert_true(may(c, true));
    }
}

static void preempting_takes_the_reservation_only_from_its_holder(void **state)
{
    (void)state;
    enrol(a, 1);
    enrol(a_4, 1);
    enrol(b, 2);
    enrol(b_4, 4);
    enrol(c, 3);
    assert_int_equal(out(a, PR_RESERVE, 5, 1, 0, 0), GOOD);
    assert_int_equal(out(b, PR_PREEMPT, 3, 2, 0, 0), 0x2600);
    assert_int_equal(out(b, PR_PREEMPT, 3, 2, 9, 0), CONFLICT);
    assert_int_equal(out(b, PR_PREEMPT, 2, 2, 1, 0), 0x2400);

    assert_int_equal(out(b, PR_PREEMPT, 0, 2, 4, 0), GOOD);
    assert_true(key_of(b_4) == 0 && registry.type == 5 && !effects.aborts);
    assert_true(effects.for_removed == 0x2a05 && effects.for_remaining == 0);

    assert_int_equal(out(b, PR_PREEMPT_AND_ABORT, 3, 2, 1, 0), GOOD);
    assert_true(key_of(a) == 0 && key_of(a_4) == 0 && may(b, true) && !may(c, false));
    assert_true(effects.aborts && effects.preempted_key == 1 && effects.for_remaining == 0x2a04);

    assert_int_equal(out(b, PR_PREEMPT, 8, 2, 2, 0), GOOD);
    assert_true(key_of(b) == 2 && registry.type == 8 && may(c, true));
    assert_int_equal(out(c, PR_PREEMPT, 1, 3, 0, 0), GOOD);
    assert_true(registry.count == 1 && registry.type == 1 && may(c, true));
    assert_int_equal(out(c, PR_CLEAR, 0, 3, 0, 0), GOOD);
    assert_int_equal(effects.for_removed, 0x2a03);
    assert_report(PR_READ_FULL_STATUS, BYTES("\0\0\0\x0a\0\0\0\0"));
}

static void all_tg_pt_acts_on_every_port(void **state)
{
    (void)state;
    assert_int_equal(out(a, PR_REGISTER, 0, 0, 1, ALL_TG_PT), GOOD);
    assert_report(PR_READ_FULL_STATUS,
                  BYTES("\0\0\0\1\0\0\0\x34"
                        "\0\0\0\0\0\0\0\1\0\0\0\0\2\0\0\0\0\0\0\0\0\0\0\x1c" ID_OF_A));
    assert_int_equal(out(a_4, PR_RESERVE, 3, 1, 0, 0), GOOD);
    assert_false(may(a, false));
    assert_report(PR_READ_FULL_STATUS,
                  BYTES("\0\0\0\1\0\0\0\x68"
                        "\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0\0\0\0\0\1\0\0\0\x1c" ID_OF_A
                        "\0\0\0\0\0\0\0\1\0\0\0\0\1\3\0\0\0\0\0\4\0\0\0\x1c" ID_OF_A));
    assert_int_equal(out(a, PR_REGISTER, 0, 1, 7, 0), GOOD);
    assert_int_equal(out(a, PR_REGISTER, 0, 7, 0, ALL_TG_PT), CONFLICT);
    assert_int_equal(out(a, PR_REGISTER_AND_IGNORE, 0, 0, 0, ALL_TG_PT), GOOD);
    assert_true(registry.count == 0 && registry.type == 0);
}

static void spec_i_pt_registers_all_or_none(void **state)
{
    (void)state;
    enrol(b, 2);
    assert_int_equal(specify(a, 1, 0, BYTES(NODE_C ID_OF_B)), 0x2600);
    assert_int_equal(out(b, PR_REGISTER, 0, 2, 0, 0), GOOD);
    assert_int_equal(specify(a, 1, 0, BYTES("\x06\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0")),
                     0x2600);
    assert_int_equal(specify(a, 1, 0, BYTES("\x45\0\0\x18iqn.b,i,0x0000000000g1\0\0")), 0x2600);
    assert_int_equal(out(a, PR_REGISTER_AND_IGNORE, 0, 0, 1, SPEC_I_PT), 0x2600);
    assert_int_equal(registry.count, 0);

    assert_int_equal(specify(a, 1, ALL_TG_PT, BYTES(NODE_C ID_OF_B)), GOOD);
    assert_int_equal(registry.count, 6);
    assert_true(key_of(a_4) == 1 && key_of(b_4) == 1 && key_of(c) == 1 && key_of(c_again) == 1);
    assert_int_equal(out(a, PR_REGISTER, 0, 1, 2, SPEC_I_PT), 0x2600);
}

static void a_reservation_is_lent_and_handed_back(void **state)
{
    (void)state;
    enrol(a, 1);
    enrol(c, 3);
    assert_int_equal(move(a, 1, 2, 0, 4, BYTES(ID_OF_B)), 0x2400);
    assert_int_equal(out(a, PR_RESERVE, 3, 1, 0, 0), GOOD);
    assert_int_equal(move(c, 3, 2, 0, 4, BYTES(ID_OF_B)), CONFLICT);
    assert_int_equal(move(a, 1, 0, 0, 4, BYTES(ID_OF_B)), 0x2600);
    assert_int_equal(move(a, 1, 2, 0, 2, BYTES(ID_OF_B)), 0x2600);
    assert_int_equal(move(a, 1, 2, 0, 4, BYTES(ID_OF_A)), 0x2600);

    assert_int_equal(move(a, 1, 2, APTPL, 4, BYTES(ID_OF_B)), GOOD);
    assert_true(may(b_4, true) && !may(b, true) && !may(a, true) && key_of(a) == 1);
    assert_true(registry.persists && registry.type == 3 && registry.generation == 3);
    assert_int_equal(move(b_4, 2, 5, UNREGISTER, 1, BYTES(ID_OF_A)), GOOD);
    assert_true(may(a, true) && key_of(a) == 5 && key_of(b_4) == 0 && !registry.persists);
    assert_int_equal(move(a, 5, 6, 0, 1, BYTES(NODE_C)), GOOD);
    assert_true(may(c, true) && may(c_again, true) && registry.count == 2);

    assert_int_equal(out(c, PR_PREEMPT, 7, 6, 6, 0), GOOD);
    assert_int_equal(move(c, 6, 2, 0, 4, BYTES(ID_OF_B)), CONFLICT);
}

static void bad_lengths_scopes_and_flags_are_refused(void **state)
{
    struct view id = BYTES(ID_OF_B);
    uint8_t specifying[56] = { [15] = 2, [20] = SPEC_I_PT, [27] = 28 };
    uint8_t moving[52] = { [7] = 1, [15] = 2, [19] = 1, [23] = 28 };
    (void)state;

    memcpy(specifying + 28, id.data, id.len);
    memcpy(moving + 24, id.data, id.len);
    enrol(a, 1);
    assert_int_equal(out(a, PR_RESERVE, 0x21, 1, 0, 0), 0x2400);
    assert_int_equal(out(a, PR_RESERVE, 4, 1, 0, 0), 0x2400);
    assert_int_equal(out(a, PR_RESERVE, 1, 1, 0, 0x10), 0x2600);
    assert_int_equal(out(c, PR_REGISTER, 0, 0, 1, IGNORE_PORT), 0x2600);
    assert_int_equal(send_list(a, PR_RESERVE, 1, (uint8_t[25]){ [7] = 1 }, 25), 0x1a00);
    assert_int_equal(out(a, PR_RESERVE, 1, 1, 0, 0), GOOD);
    for (size_t len = 0; len < sizeof specifying; len++)
        assert_int_equal(send_list(c, PR_REGISTER, 0, specifying, len), 0x1a00);
    for (size_t len = 0; len < sizeof moving; len++)
        assert_int_equal(send_list(a, PR_REGISTER_AND_MOVE, 0, moving, len), 0x1a00);
    for (size_t len = 1; len < 28; len++)
        assert_int_equal(specify(c, 2, 0, (struct view){ specifying + 28, len }), 0x2600);
}

static void the_limit_on_registrations_holds(void **state)
{
    struct registrant who = a;
    (void)state;

    for (who.isid = 0; who.isid < 1023; who.isid++)
        enrol(who, 1);
    assert_int_equal(out(b, PR_REGISTER, 0, 0, 2, ALL_TG_PT), 0x5504);
    enrol(b, 2);
    assert_int_equal(out(c, PR_REGISTER, 0, 0, 3, 0), 0x5504);
    assert_int_equal(out(b, PR_REGISTER, 0, 2, 3, 0), GOOD);
}

static unsigned set_mode(uint8_t mode)
{
    return send_list(c, PR_REGISTER_AND_MOVE, 0, (uint8_t[8]){ mode }, 8);
}

static void the_draft_mode_ignores_the_target_port(void **state)
{
    (void)state;
    assert_int_equal(set_mode(1), 0x1a00);
    draft = true;
    assert_report(PR_REPORT_CAPABILITIES, BYTES("\0\x08\x03\x00\0\0\0\0"));
    assert_int_equal(out(a, PR_REGISTER, 0, 0, 1, IGNORE_PORT), 0x2600);
    assert_int_equal(set_mode(2), 0x2600);
    assert_int_equal(set_mode(1), GOOD);
    assert_report(PR_READ_KEYS, BYTES("\0\0\0\0\0\0\0\0"));
    assert_int_equal(out(a, PR_REGISTER_AND_IGNORE, 0, 0, 1, 0), 0x2600);
    assert_int_equal(out(a, PR_REGISTER, 0, 0, 1, IGNORE_PORT | APTPL), GOOD);
    assert_report(PR_REPORT_CAPABILITIES, BYTES("\0\x08\x03\x03\0\0\0\0"));
    assert_int_equal(out(a_4, PR_RESERVE, 3, 1, 0, 0), GOOD);
    assert_true(may(a, true) && may(a_4, true) && registry.count == 1);
    assert_int_equal(set_mode(0), 0x2c00);
    assert_int_equal(set_mode(1), GOOD);
    assert_int_equal(out(a_4, PR_CLEAR, 0, 1, 0, 0), GOOD);
    assert_int_equal(set_mode(0), GOOD);
    assert_report(PR_REPORT_CAPABILITIES, BYTES("\0\x08\x03\x02\0\0\0\0"));
}

static void assert_survives_saving(void)
{
    struct registry persisting = registry, restored;
    persisting.persists = true;
    char *json = registry_to_json(&persisting);
    assert_int_equal(registry_from_json(json, &restored), 0);
    assert_int_equal(restored.type, registry.type);
    assert_int_equal(restored.count, registry.count);
    for (size_t i = 0; i < registry.count; i++) {
        const struct registration *x = &registry.entries[i], *y = &restored.entries[i];
        assert_true(x->key == y->key && x->holder == y->holder && x->all_ports == y->all_ports &&
                    x->who.isid == y->who.isid && x->who.port == y->who.port);
        assert_string_equal(x->who.name, y->who.name);
    }
    registry_done(&restored);
    free(json);
}

/* Restoring refuses overlaps, stray holders and ownerless reservations, so it checks them here. */
static void any_run_of_commands_leaves_a_state_that_can_be_restored(void **state)
{
    static const struct registrant odd = { 1, 4, "iqn.\xff%\"\\\xc3\xa9" };
    const struct registrant *senders[] = { &a, &a_4, &b, &b_4, &c, &c_again, &odd };
    const struct view ids[] = { BYTES(ID_OF_A), BYTES(ID_OF_B), BYTES(NODE_C) };
    size_t reserved = 0;
    (void)state;

    for (uint64_t step = 0; step < 4000; step++) {
        uint8_t dice[8];
        pattern_fill(dice, sizeof dice, 1, step * 8);
        struct registrant sender = *senders[dice[0] % COUNT_OF(senders)];
        uint8_t key = (uint8_t)key_of(sender), action_key = dice[1] % 4, action = dice[2] % 12;
        draft = step / 500 % 2;
        uint8_t flags = (dice[3] & ALL_TG_PT) | (draft && registry.ignores_ports ? IGNORE_PORT : 0);
        if (action < 7)
            out(sender, action, dice[4] % 9, key, action_key, flags);
        else if (action == 7)
            set_mode(dice[5] % 2);
        else if (action < 10)
            specify(sender, action_key, flags, ids[dice[5] % 3]);
        else
            move(sender, key, action_key, dice[6] % 4, dice[7] % 2 ? 1 : 4, ids[dice[5] % 3]);
        assert_survives_saving();
        reserved += registry.type != RESERVED_NOT;
    }
    assert_in_range(reserved, 400, 3600);
}

#define SAVED(type, entries)                                                    \
    "{\"version\":1,\"ignore_target_port\":false,\"aptpl\":true,\"type\":" type \
    ",\"registrations\":[" entries "]}"
#define ENTRY(key, holder)                                                         \
    "{\"initiator\":\"iqn.a\",\"isid\":\"0000000000a1\",\"port\":1,\"key\":\"" key \
    "\",\"holder\":" holder ",\"all_ports\":false}"

static void the_saved_form_is_stable_and_damage_is_noticed(void **state)
{
    static const char *const damaged[] = {
        "",
        "[]",
        "{\"version\":2}",
        SAVED("3", ""),
        SAVED("7", ""),
        SAVED("2", ENTRY("0000000000000001", "true")),
        SAVED("0", ENTRY("0000000000000001", "true")),
        SAVED("0", ENTRY("0000000000000000", "false")),
        SAVED("0", ENTRY("1", "false")),
        SAVED("0", ENTRY("0000000000000001", "false") "," ENTRY("0000000000000002", "false")),
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(damaged); i++)
        assert_int_equal(registry_from_json(damaged[i], &registry), -EBADMSG);
    assert_int_equal(registry_from_json(SAVED("3", ENTRY("fedcba9876543210", "true")), &registry),
                     0);
    assert_true(key_of(a) == 0xfedcba9876543210 && may(a, true) && !may(b, false));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(registering_checks_the_key_and_counts_generations, reset),
        cmocka_unit_test_teardown(each_type_admits_and_releases_by_its_rules, reset),
        cmocka_unit_test_teardown(preempting_takes_the_reservation_only_from_its_holder, reset),
        cmocka_unit_test_teardown(all_tg_pt_acts_on_every_port, reset),
        cmocka_unit_test_teardown(spec_i_pt_registers_all_or_none, reset),
        cmocka_unit_test_teardown(a_reservation_is_lent_and_handed_back, reset),
        cmocka_unit_test_teardown(bad_lengths_scopes_and_flags_are_refused, reset),
        cmocka_unit_test_teardown(the_limit_on_registrations_holds, reset),
        cmocka_unit_test_teardown(the_draft_mode_ignores_the_target_port, reset),
        cmocka_unit_test_teardown(any_run_of_commands_leaves_a_state_that_can_be_restored, reset),
        cmocka_unit_test_teardown(the_saved_form_is_stable_and_damage_is_noticed, reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
