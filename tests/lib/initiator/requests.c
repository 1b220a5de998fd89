/* The test initiator's full feature phase. It checks the target's sequence numbers as it goes. */
#include "tests/lib/initiator/link.h"

#include <time.h>

#define TEXT_SIZE ((size_t)128 * 1024)

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

static uint32_t field(const struct initiator_pdu *pdu, size_t at)
{
    return (uint32_t)initiator_get(pdu->header + at, 4);
}

static void put_lun(struct initiator_pdu *pdu, uint16_t lun)
{
    initiator_put(pdu->header + 8, 2, lun < 256 ? lun : 0x4000U | lun);
}

static struct link_request *find(struct initiator *initiator, uint32_t tag)
{
    struct link_request *request = initiator->requests;
    while (request && request->tag != tag)
        request = request->next;
    return request;
}

static struct link_request *known(struct initiator *initiator, uint32_t tag)
{
    struct link_request *request = find(initiator, tag);
    if (!request) {
        fail_msg("no request has the tag %#x", tag);
        abort();
    }
    return request;
}

static void number(struct initiator *initiator, struct initiator_pdu *pdu, uint32_t tag)
{
    initiator_put(pdu->header + 16, 4, tag);
    initiator_put(pdu->header + 24, 4, initiator->cmd_sn);
    initiator_put(pdu->header + 28, 4, initiator->stat_sn);
    if (!(pdu->header[0] & 0x40))
        initiator->cmd_sn++;
}

static struct link_request *track(struct initiator *initiator, struct initiator_pdu *pdu,
                                  size_t out_len)
{
    struct link_request *request = calloc(1, sizeof *request + out_len);
    assert_non_null(request);
    request->tag = initiator->next_tag++;
    request->cmd_sn = initiator->cmd_sn;
    request->next = initiator->requests;
    initiator->requests = request;
    number(initiator, pdu, request->tag);
    return request;
}

static void send_sequence(struct initiator *initiator, const struct link_request *request,
                          uint32_t transfer_tag, size_t at, size_t end)
{
    for (uint32_t data_sn = 0; at < end; data_sn++) {
        struct initiator_pdu pdu = { .header = { 0x05 }, .data = request->out + at };
        pdu.data_len = smaller(end - at, initiator->send_segment);
        pdu.header[1] = at + pdu.data_len == end ? 0x80 : 0;
        put_lun(&pdu, request->command.lun);
        initiator_put(pdu.header + 16, 4, request->tag);
        initiator_put(pdu.header + 20, 4, transfer_tag);
        initiator_put(pdu.header + 28, 4, initiator->stat_sn);
        initiator_put(pdu.header + 36, 4, data_sn);
        initiator_put(pdu.header + 40, 4, at);
        initiator_send_pdu(initiator, &pdu);
        at += pdu.data_len;
    }
}

static void take_r2t(struct initiator *initiator, const struct initiator_pdu *pdu)
{
    struct link_request *request = known(initiator, field(pdu, 16));
    size_t end = (size_t)field(pdu, 40) + field(pdu, 44);
    assert_int_equal(field(pdu, 36), request->next_data_sn++);
    assert_in_range(field(pdu, 44), 1, initiator->max_burst);
    assert_in_range(end, 1, request->command.out_len);
    send_sequence(initiator, request, field(pdu, 20), field(pdu, 40), end);
}

static int64_t residual(const struct initiator_pdu *pdu, uint8_t underflow_bit, size_t at)
{
    if (pdu->header[1] & underflow_bit)
        return field(pdu, at);
    return pdu->header[1] & underflow_bit << 1 ? -(int64_t)field(pdu, at) : 0;
}

static struct initiator_result *take_answer(struct initiator *initiator,
                                            const struct initiator_pdu *pdu, uint8_t status)
{
    struct link_request *request = known(initiator, field(pdu, 16));
    assert_false(request->answered);
    assert_int_equal(field(pdu, 24), initiator->stat_sn++);
    request->answered = true;
    request->result.status = status;
    return &request->result;
}

static void take_data(struct initiator *initiator, const struct initiator_pdu *pdu)
{
    struct link_request *request = known(initiator, field(pdu, 16));
    assert_int_equal(field(pdu, 36), request->next_data_sn++);
    assert_int_equal(field(pdu, 40), request->result.in_len);
    assert_in_range(pdu->data_len, 1, request->command.in_len - request->result.in_len);
    memcpy((uint8_t *)request->command.in + request->result.in_len, pdu->data, pdu->data_len);
    request->result.in_len += pdu->data_len;
    if (pdu->header[1] & 0x01)
        take_answer(initiator, pdu, pdu->header[3])->residual = residual(pdu, 0x02, 44);
}

static void take_status(struct initiator *initiator, const struct initiator_pdu *pdu)
{
    struct initiator_result *result = take_answer(initiator, pdu, pdu->header[3]);
    assert_int_equal(pdu->header[2], 0);
    result->residual = residual(pdu, 0x02, 44);
    result->read_residual = residual(pdu, 0x08, 40);
    if (pdu->data_len < 2)
        return;
    result->sense_len = initiator_get(pdu->data, 2);
    assert_in_range(result->sense_len, 0, smaller(pdu->data_len - 2, sizeof result->sense));
    memcpy(result->sense, pdu->data + 2, result->sense_len);
    bool descriptors = (result->sense[0] & 0x7e) == 0x72;
    result->key = result->sense[descriptors ? 1 : 2] & 0x0f;
    result->code = (uint16_t)initiator_get(result->sense + (descriptors ? 2 : 12), 2);
}

static void take_nop(struct initiator *initiator, const struct initiator_pdu *pdu)
{
    if (field(pdu, 16) != LINK_NO_TAG) {
        take_answer(initiator, pdu, 0);
    } else if (field(pdu, 20) != LINK_NO_TAG) {
        struct initiator_pdu echo = { .header = { 0x40, 0x80 } };
        memcpy(echo.header + 8, pdu->header + 8, 16);
        number(initiator, &echo, LINK_NO_TAG);
        initiator_send_pdu(initiator, &echo);
    }
}

/* Returns false if the connection was closed. */
static bool take_next(struct initiator *initiator, struct initiator_pdu *pdu)
{
    if (!initiator_receive_pdu(initiator, pdu))
        return false;
    if ((int32_t)(field(pdu, 32) - initiator->max_cmd_sn) > 0)
        initiator->max_cmd_sn = field(pdu, 32);
    switch (pdu->header[0]) {
    case 0x20:
        take_nop(initiator, pdu);
        break;
    case 0x21:
        take_status(initiator, pdu);
        break;
    case 0x22:
    case 0x26:
        take_answer(initiator, pdu, pdu->header[2]);
        break;
    case 0x24:
    case 0x32:
        assert_int_equal(field(pdu, 24), initiator->stat_sn++);
        break;
    case 0x25:
        take_data(initiator, pdu);
        break;
    case 0x31:
        take_r2t(initiator, pdu);
        break;
    default:
        fail_msg("unexpected PDU %#x, byte 2 is %#x", pdu->header[0], pdu->header[2]);
    }
    return true;
}

static struct initiator_pdu step(struct initiator *initiator)
{
    struct initiator_pdu pdu;
    if (!take_next(initiator, &pdu))
        fail_msg("the target closed the connection");
    return pdu;
}

void initiator_await_close(struct initiator *initiator)
{
    struct initiator_pdu pdu;
    while (take_next(initiator, &pdu))
        continue;
}

static size_t write_ahs(uint8_t *ahs, const struct initiator_command *command)
{
    size_t len = 0;
    if (command->cdb_len > 16) {
        initiator_put(ahs, 2, command->cdb_len - 15);
        ahs[2] = 1;
        memcpy(ahs + 4, command->cdb + 16, command->cdb_len - 16);
        len = (command->cdb_len - 12 + 3) / 4 * 4;
    }
    if (command->out_len > 0 && command->in_len > 0) {
        initiator_put(ahs + len, 4, 0x00050200);
        initiator_put(ahs + len + 4, 4, command->in_len);
        len += 8;
    }
    return len;
}

uint32_t initiator_send(struct initiator *initiator, const struct initiator_command *command)
{
    uint8_t ahs[64] = { 0 };
    struct initiator_pdu pdu = { .header = { 0x01 }, .ahs = ahs, .data = command->out };
    size_t first_burst = smaller(command->out_len, initiator->first_burst);

    while ((int32_t)(initiator->cmd_sn - initiator->max_cmd_sn) > 0)
        step(initiator);
    struct link_request *request = track(initiator, &pdu, command->out_len);
    request->command = *command;
    if (command->out_len > 0)
        memcpy(request->out, command->out, command->out_len);

    pdu.ahs_len = write_ahs(ahs, command);
    pdu.data_len = initiator->immediate_data ? smaller(first_burst, initiator->send_segment) : 0;
    size_t unsolicited = initiator->initial_r2t ? pdu.data_len : first_burst;
    pdu.header[1] = (uint8_t)((unsolicited == pdu.data_len ? 0x80 : 0) |
                              (command->in_len ? 0x40 : 0) | (command->out_len ? 0x20 : 0) |
                              (command->attribute ? (int)command->attribute : 1));
    put_lun(&pdu, command->lun);
    initiator_put(pdu.header + 20, 4, command->out_len ? command->out_len : command->in_len);
    memcpy(pdu.header + 32, command->cdb, 16);
    initiator_send_pdu(initiator, &pdu);
    send_sequence(initiator, request, LINK_NO_TAG, pdu.data_len, unsolicited);
    return request->tag;
}

struct initiator_result initiator_collect(struct initiator *initiator, uint32_t tag)
{
    struct link_request *request = known(initiator, tag);
    while (!request->answered)
        step(initiator);

    struct initiator_result result = request->result;
    struct link_request **link = &initiator->requests;
    while (*link != request)
        link = &(*link)->next;
    *link = request->next;
    free(request);
    return result;
}

static int64_t clock_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

bool initiator_answered(struct initiator *initiator, uint32_t tag, int timeout_ms)
{
    const struct link_request *request = known(initiator, tag);
    int64_t deadline_ms = clock_ms() + timeout_ms;
    struct initiator_pdu pdu;

    while (!request->answered) {
        int64_t left_ms = deadline_ms - clock_ms();
        if (!link_readable(initiator, left_ms > 0 ? (int)left_ms : 0) ||
            !take_next(initiator, &pdu))
            return false;
    }
    return true;
}

struct initiator_result initiator_run(struct initiator *initiator,
                                      const struct initiator_command *command)
{
    return initiator_collect(initiator, initiator_send(initiator, command));
}

struct initiator_result initiator_clear_attentions(struct initiator *initiator, uint16_t lun)
{
    struct initiator_command test_unit_ready = { .lun = lun };
    struct initiator_result result = initiator_run(initiator, &test_unit_ready);
    for (int i = 0; i < 32 && result.status == 2 && result.key == 6; i++)
        result = initiator_run(initiator, &test_unit_ready);
    return result;
}

static uint32_t send_immediate(struct initiator *initiator, struct initiator_pdu *pdu)
{
    uint32_t tag = track(initiator, pdu, 0)->tag;
    initiator_send_pdu(initiator, pdu);
    return tag;
}

void initiator_ping(struct initiator *initiator)
{
    struct initiator_pdu pdu = { .header = { 0x40, 0x80, [20] = 0xff, 0xff, 0xff, 0xff } };
    initiator_collect(initiator, send_immediate(initiator, &pdu));
}

uint32_t initiator_send_manage(struct initiator *initiator, int function, uint16_t lun,
                               uint32_t task)
{
    struct initiator_pdu pdu = { .header = { 0x42, (uint8_t)(0x80 | function) } };
    bool names_task = function == 1 || function == 9;
    const struct link_request *request = find(initiator, task);

    put_lun(&pdu, lun);
    initiator_put(pdu.header + 20, 4, names_task ? task : LINK_NO_TAG);
    if (names_task)
        initiator_put(pdu.header + 32, 4, request ? request->cmd_sn : initiator->cmd_sn - 1);
    return send_immediate(initiator, &pdu);
}

int initiator_manage(struct initiator *initiator, int function, uint16_t lun, uint32_t task)
{
    uint32_t tag = initiator_send_manage(initiator, function, lun, task);
    return initiator_collect(initiator, tag).status;
}

void initiator_logout(struct initiator *initiator)
{
    struct initiator_pdu pdu = { .header = { 0x46, 0x80 } };
    assert_int_equal(initiator_collect(initiator, send_immediate(initiator, &pdu)).status, 0);
    initiator_close(initiator);
}

char *initiator_text(struct initiator *initiator, const char *request)
{
    char *text = calloc(1, TEXT_SIZE);
    uint32_t tag = initiator->next_tag++;
    uint32_t transfer_tag = LINK_NO_TAG;

    assert_non_null(text);
    do {
        struct initiator_pdu pdu = { .header = { 0x04, 0x80 } };
        number(initiator, &pdu, tag);
        initiator_put(pdu.header + 20, 4, transfer_tag);
        link_send_text(initiator, &pdu, transfer_tag == LINK_NO_TAG ? request : "");
        while (pdu.header[0] != 0x24)
            pdu = step(initiator);
        link_append_text(text, TEXT_SIZE, &pdu);
        transfer_tag = field(&pdu, 20);
    } while (transfer_tag != LINK_NO_TAG);
    return text;
}

void initiator_expect(struct initiator_result result, int status, int key, int code,
                      const char *file, int line)
{
    if (result.status == status && (key < 0 || (result.key == key && result.code == code)))
        return;
    print_error("got status %02x with sense %x/%04x, expected status %02x", result.status,
                result.key, result.code, (unsigned)status);
    if (key >= 0)
        print_error(" with sense %x/%04x", (unsigned)key, (unsigned)code);
    print_error("\n");
    _fail(file, line);
}
