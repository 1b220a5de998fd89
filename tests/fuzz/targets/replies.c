/* What arrays and name servers answer. The first byte picks the parser. */
#include "transports/remote/scsi/replies.h"
#include "aliases/sources/isns_message.h"
#include "daemon/cli/via/wire.h"
#include "tests/fuzz/lib/fuzz.h"
#include "transports/remote/link/login_reply.h"
#include "transports/remote/scsi/disposition.h"

#include <string.h>

static void sense(struct view input)
{
    uint8_t status = fuzz_byte(&input), encoded[SENSE_MAX];
    struct reply reply = reply_from(status, input);
    struct scsi_result result = reply_decode(&reply);

    disposition_of(&reply);
    scsi_describe(&result);
    explain_result(&result, "manager", "source", "destination");
    for (int format = 0; format < 2; format++) {
        struct scsi_result passing_on = scsi_check_condition(KEY_COPY_ABORTED, 0);

        passing_on.origin = ORIGIN_SOURCE;
        passing_on.forwarded = reply;
        assert(scsi_encode_sense(&passing_on, format, encoded) <= SENSE_MAX);
        assert(scsi_encode_sense(&result, format, encoded) <= SENSE_MAX);
    }
}

/* A piece for each answer of a probe, in its order. */
static void probe(struct view input)
{
    static bool (*const later[])(struct view, struct unit_facts *) = {
        parse_vpd_limits,        parse_vpd_provisioning, parse_mode_header,
        parse_xor_write_support, parse_copy_parameters,
    };
    struct unit_facts facts = { 0 };
    const struct device_info *info = &facts.info;
    char text[600];

    if (!parse_inquiry(fuzz_piece(&input), &facts))
        return;
    parse_vpd_pages(fuzz_piece(&input), &facts);
    parse_vpd_serial(fuzz_piece(&input), &facts);
    parse_vpd_identification(fuzz_piece(&input), &facts);
    for (size_t i = 0; i < info->identity.designator_count; i++)
        designator_format(&info->identity.designators[i], text, sizeof(text));

    struct view capacity = fuzz_piece(&input);
    if (info->type != TYPE_BLOCK ||
        !(capacity.len > 8 ? parse_capacity_16 : parse_capacity_10)(capacity, &facts))
        return;
    for (size_t i = 0; i < COUNT_OF(later); i++)
        later[i](fuzz_piece(&input), &facts);
    facts_conclude(&facts, 16 * MIB);
    assert(info->block_len >= 512 && info->block_len <= DEVICE_MAX_BLOCK_LEN);
    assert(info->blocks <= DEVICE_MAX_BYTES / info->block_len);
    assert(info->max_transfer_blocks >= 1 && facts_still_hold(&facts, &facts));
}

static void block_map(struct view input)
{
    uint64_t lba = fuzz_byte(&input), blocks = 1 + 16 * (uint64_t)fuzz_byte(&input), total = 0;
    struct block_run runs[4];
    size_t count = parse_lba_status(input, lba, blocks, runs, COUNT_OF(runs));

    assert(count >= 1 && count <= COUNT_OF(runs));
    for (size_t i = 0; i < count; i++) {
        assert(runs[i].blocks > 0 && runs[i].blocks <= blocks - total);
        total += runs[i].blocks;
    }
}

/* The header's lengths are made to fit, as the caller reads just as much as they say. */
static void login_response(struct view input)
{
    struct builder pdu = { 0 };
    struct login_reply reply;

    if (input.len < ISCSI_HEADER_LEN || input.len > LOGIN_PDU_MAX)
        return;
    builder_bytes(&pdu, input.data, input.len);
    builder_set(&pdu, 4, 4, input.len - ISCSI_HEADER_LEN);
    builder_pad(&pdu, 0, 4);
    assert(login_pdu_len(builder_view(&pdu)) == pdu.len);
    login_reply_parse(fuzz_copy(builder_view(&pdu)), &reply);
    builder_done(&pdu);
}

static void target_address(struct view input)
{
    struct endpoint endpoint;

    if (target_address_parse(fuzz_text(input), &endpoint) == 0)
        assert(endpoint.host[0] || endpoint.address.family);
}

static void isns_answer(struct view input)
{
    struct builder found = { 0 };

    if (isns_parse_targets(input, &found) == 0) {
        for (size_t i = 0; i < found.len / sizeof(struct remote_target); i++)
            assert(iscsi_name_valid(((struct remote_target *)found.data)[i].name));
    }
    builder_done(&found);
}

static void operating_parameters(struct view input)
{
    struct copy_limits limits;

    if (limits_parse(input, &limits) == 0)
        assert(limits.segments > 0 && limits.concurrent > 0 && limits.segment_bytes > 0);
}

void fuzz_one(struct view input)
{
    static void (*const parsers[])(struct view) = {
        sense, probe, block_map, login_response, target_address, isns_answer, operating_parameters,
    };
    uint8_t pick = fuzz_byte(&input);

    parsers[pick % COUNT_OF(parsers)](fuzz_copy(input));
}
