#include "tests/bench/load.h"

#include <libnbd.h>
#include <stdlib.h>
#include <string.h>

#include "tests/lib/fixtures/fixtures.h"

enum {
    REQUEST_BYTES = 4096,
    MAX_DEPTH = 32
};

struct slot {
    struct load *load;
    double sent_s; /* 0 while it is free */
    uint8_t data[REQUEST_BYTES];
};

static void note_answer(struct slot *slot)
{
    double seconds = now_s() - slot->sent_s;

    builder_bytes(&slot->load->seconds, &seconds, sizeof(seconds));
    slot->sent_s = 0;
}

static void on_iscsi_answer(struct iscsi_context *iscsi, int status, void *task, void *slot)
{
    require_good(iscsi, status, task);
    scsi_free_scsi_task(task);
    note_answer(slot);
}

// NOLINTNEXTLINE(readability-non-const-parameter): libnbd's type
static int on_nbd_answer(void *slot, int *error)
{
    if (*error)
        fixture_fail("a write failed: %s", strerror(*error));
    note_answer(slot);
    return 1;
}

static void send_request(struct load *load, struct slot *slot)
{
    uint64_t at = dice_below(&load->dice, load->len_bytes / REQUEST_BYTES) * REQUEST_BYTES;
    const struct host *host = load->host;
    bool sent;

    put_be(slot->data, 8, dice_next(&load->dice));
    if (load->model && !load->reads)
        memcpy(load->model + at, slot->data, REQUEST_BYTES);
    slot->load = load;
    slot->sent_s = now_s();
    if (load->nbd)
        sent = nbd_aio_pwrite(load->nbd, slot->data, REQUEST_BYTES, at,
                              (nbd_completion_callback){ on_nbd_answer, .user_data = slot }, 0) > 0;
    else if (load->reads)
        sent = iscsi_read16_task(host->iscsi, host->lun, at / BLOCK_LEN, REQUEST_BYTES, BLOCK_LEN,
                                 0, 0, 0, 0, 0, on_iscsi_answer, slot) != NULL;
    else
        sent = iscsi_write16_task(host->iscsi, host->lun, at / BLOCK_LEN, slot->data, REQUEST_BYTES,
                                  BLOCK_LEN, 0, 0, 0, 0, 0, on_iscsi_answer, slot) != NULL;
    if (!sent)
        fixture_fail("cannot send a request");
}

void load_until(struct load *load, bool (*is_over)(void *context), void *context)
{
    static struct slot slots[MAX_DEPTH];
    double asked_s = now_s();
    bool over = false;

    load->seconds.len = 0;
    for (bool busy = true; busy;) {
        busy = false;
        for (struct slot *slot = slots; slot < slots + load->depth; slot++) {
            if (slot->sent_s == 0 && !over)
                send_request(load, slot);
            busy |= slot->sent_s != 0;
        }
        if (busy && !load->nbd)
            hosts_wait(&load->host, 1);
        else if (busy && nbd_poll(load->nbd, PATIENCE_S * 1000) <= 0)
            fixture_fail("a write got no answer");
        if (!over && now_s() - asked_s > 0.001) {
            over = is_over(context);
            asked_s = now_s();
        }
    }
}

static bool has_come(void *end_s)
{
    return now_s() >= *(double *)end_s;
}

void load_for(struct load *load, double seconds)
{
    double end_s = now_s() + seconds;

    load_until(load, has_come, &end_s);
}

static bool has_ended(void *child)
{
    return !child_running(child);
}

const char *load_during(struct load *load, const char *const argv[])
{
    struct child *child = child_start(argv);

    load_until(load, has_ended, child);
    struct output output = child_wait(child);
    if (output.status != 0)
        fixture_fail("%s failed: %s", argv[0], output.err);
    return output.out;
}

size_t load_requests(const struct load *load)
{
    return load->seconds.len / sizeof(double);
}

static int by_value(const void *left, const void *right)
{
    double a = *(const double *)left, b = *(const double *)right;

    return (a > b) - (a < b);
}

double load_seconds(struct load *load, double share)
{
    double seconds;
    size_t count = load_requests(load);

    qsort(load->seconds.data, count, sizeof(seconds), by_value);
    memcpy(&seconds, load->seconds.data + (size_t)(share * (double)(count - 1)) * sizeof(seconds),
           sizeof(seconds));
    return seconds;
}

void load_done(struct load *load)
{
    builder_done(&load->seconds);
}
