/* SCSI commands from two hosts into the whole device server. Each is a byte that picks the host
 * and the LUN, a piece for the CDB, and a piece for its data. Each must get an answer. */
#include "daemon/commands/tokens/lists.h"
#include "daemon/server/internal.h"
#include "tests/fuzz/lib/fuzz.h"
#include "tests/fuzz/lib/fuzz_daemon.h"
#include "tests/fuzz/lib/wire.h"

#include <string.h>

#define MAX_COMMANDS 12
#define PICK_LUN 0x03
#define PICK_HOST 0x04
#define PICK_RESET 0x08
#define PICK_TOKEN 0x10
#define AHS_EXTENDED_CDB 1
#define AHS_READ_LENGTH 2
#define READ_BYTES 8192
#define REPLY_AT_TOKEN 38

struct host {
    struct wire wire;
    uint32_t cmd_sn;
    bool logged_in, knows[PICK_LUN + 1];
};

static void await_status(struct host *host)
{
    uint8_t header[PDU_HEADER_LEN];

    do {
        bool answered = wire_receive_pdu(&host->wire, header);
        assert(answered && pdu_opcode(header) != PDU_REJECT && pdu_opcode(header) != PDU_R2T);
    } while (pdu_opcode(header) == PDU_DATA_IN && !(header[AT_FLAGS] & PDU_HAS_STATUS));
}

static void run(struct host *host, uint8_t lun, struct view cdb, struct view data)
{
    struct builder pdu = { 0 };
    bool both_ways = data.len > 0 && cdb.len > 0 && (cdb.data[0] == 0x53 || cdb.len == 32);

    cdb.len = min_u64(cdb.len, CDB_MAX);
    builder_zeros(&pdu, PDU_HEADER_LEN);
    memcpy(pdu.data + AT_CDB, cdb.data, min_u64(cdb.len, 16));
    if (cdb.len > 16) {
        builder_be(&pdu, 2, cdb.len - 15);
        builder_be(&pdu, 2, AHS_EXTENDED_CDB << 8);
        builder_bytes(&pdu, cdb.data + 16, cdb.len - 16);
        builder_pad(&pdu, 0, 4);
    }
    if (both_ways) {
        builder_be(&pdu, 4, 5 << 16 | AHS_READ_LENGTH << 8);
        builder_be(&pdu, 4, READ_BYTES);
    }
    pdu.data[0] = PDU_COMMAND;
    pdu.data[AT_FLAGS] = PDU_FINAL | (data.len ? PDU_WRITE : PDU_READ) | (both_ways ? PDU_READ : 0);
    builder_set(&pdu, AT_AHS_WORDS, 1, (pdu.len - PDU_HEADER_LEN) / 4);
    builder_set(&pdu, AT_DATA_LEN, 3, data.len);
    builder_set(&pdu, AT_LUN, 2, lun);
    builder_set(&pdu, AT_TAG, 4, host->cmd_sn);
    builder_set(&pdu, AT_EXPECTED_LEN, 4, data.len ? data.len : READ_BYTES);
    builder_set(&pdu, AT_CMD_SN, 4, host->cmd_sn++);
    builder_bytes(&pdu, data.data, data.len);
    builder_pad(&pdu, 0, 4);
    wire_send(&host->wire, builder_view(&pdu));
    builder_done(&pdu);
    await_status(host);
}

static void reset(struct host *host, uint8_t lun)
{
    uint8_t header[PDU_HEADER_LEN] = { 0x40 | PDU_TMF, PDU_FINAL | TMF_LUN_RESET, [9] = lun };

    put_be(header + AT_CMD_SN, 4, host->cmd_sn);
    wire_send_pdu(&host->wire, header, (struct view){ 0 });
    await_status(host);
}

void fuzz_one(struct view input)
{
    struct services *services = fuzz_daemon_open();
    struct host hosts[2] = { 0 };

    for (unsigned count = 0; count < MAX_COMMANDS && input.len > 0; count++) {
        uint8_t pick = fuzz_byte(&input), lun = pick & PICK_LUN;
        struct host *host = &hosts[(pick & PICK_HOST) != 0];
        struct view cdb = fuzz_piece(&input), data = fuzz_piece(&input);

        if (!host->logged_in) {
            host->wire = wire_open(services->loop, services->server->target);
            wire_log_in(&host->wire, pick & PICK_HOST, "");
        }
        if (!host->knows[lun]) /* takes the first unit attention away */
            run(host, lun, (struct view){ (const uint8_t[6]){ 0 }, 6 }, (struct view){ 0 });
        host->logged_in = host->knows[lun] = true;
        /* No input could guess a token, so it may ask for the one in the latest reply. */
        if (pick & PICK_TOKEN && data.len >= WRITE_LIST_AT_TOKEN + TOKEN_LEN)
            memcpy((uint8_t *)data.data + WRITE_LIST_AT_TOKEN,
                   host->wire.last_data + REPLY_AT_TOKEN, TOKEN_LEN);
        run(host, lun, cdb, data);
        if (pick & PICK_RESET)
            reset(host, lun);
    }
    for (size_t i = 0; i < COUNT_OF(hosts); i++) {
        if (hosts[i].logged_in)
            wire_close(&hosts[i].wire);
    }
    fuzz_daemon_close();
}
