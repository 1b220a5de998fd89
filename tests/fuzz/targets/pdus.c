/* A host's byte stream into the iSCSI target. The first byte picks how the session begins, and
 * each piece after it is one PDU, or in raw mode any bytes. The device server is a stand-in that
 * does with a task what its CDB says. */
#include "tests/fuzz/lib/fuzz.h"
#include "tests/fuzz/lib/wire.h"

#include <signal.h>
#include <string.h>

#define MAX_TASKS 64
#define MODE_LOGIN 0x07
#define MODE_CHAP 0x08
#define MODE_MUTUAL 0x10
#define MODE_RAW 0x20

static const char *const logins[] = {
    NULL,
    "",
    "InitialR2T=No FirstBurstLength=1024 MaxBurstLength=2048 MaxRecvDataSegmentLength=512 ",
    "ImmediateData=No ",
    "SessionType=Discovery ",
    "HeaderDigest=CRC32C ",
    "DataDigest=CRC32C ",
    NULL,
};

static uint8_t mode;
static struct task *tasks[MAX_TASKS];

/* The linker puts this in the place of libcrypto's, so that an input can answer a challenge. */
int __wrap_RAND_bytes(uint8_t *bytes, int len);

int __wrap_RAND_bytes(uint8_t *bytes, int len)
{
    memset(bytes, 1, (size_t)len);
    return 1;
}

static bool admit(void *server, const struct session_info *info, struct chap *chap,
                  struct chap *mutual)
{
    (void)server;
    *chap = mode & MODE_CHAP ? (struct chap){ "host", "the host's secret" } : (struct chap){ 0 };
    *mutual = mode & MODE_MUTUAL ? (struct chap){ "us", "the target's one" } : (struct chap){ 0 };
    return strcmp(info->initiator, "iqn.a:stranger") != 0;
}

static void *nexus_open(void *server, struct session *session, const struct session_info *info)
{
    (void)server, (void)info;
    return session;
}

static void drop_tasks(void)
{
    for (size_t i = 0; i < MAX_TASKS; i++) {
        struct task *task = tasks[i];

        tasks[i] = NULL;
        if (task)
            task_drop(task);
    }
}

static void nexus_lost(void *session)
{
    drop_tasks();
    session_release(session);
}

static void on_ready(struct task *task, const struct scsi_result *failure)
{
    size_t in_len = failure ? 0 : get_be16(task->cdb + 3);
    struct reply reply = reply_from_result(failure ? *failure : scsi_good());

    if (!failure && task->cdb[0] == 2)
        return;
    if (in_len > 0)
        memset(task->data_in, 'i', in_len);
    *(struct task **)task->owner = NULL;
    task_complete(task, &reply, in_len);
}

/* Byte 0 of the CDB: 0 answers at once, 1 leaves the task waiting, 2 does so once it has its data,
 * and the rest move the data. Bytes 1 to 4 are the lengths out and in. */
static void command(void *nexus, struct task *task)
{
    size_t slot = 0;
    (void)nexus;

    while (slot < MAX_TASKS && tasks[slot])
        slot++;
    if (slot == MAX_TASKS || task->cdb[0] == 0) {
        task_reply(task, (struct view){ (const uint8_t *)"an answer", task->cdb[1] % 10 });
        return;
    }
    tasks[slot] = task;
    task->owner = &tasks[slot];
    if (task->cdb[0] != 1)
        task_prepare(task, get_be16(task->cdb + 1), get_be16(task->cdb + 3), on_ready);
}

static void manage(void *nexus, struct tmf *tmf)
{
    (void)nexus;
    drop_tasks();
    tmf_complete(tmf, TMF_COMPLETE);
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

static void send_piece(struct wire *wire, struct view piece)
{
    uint8_t header[PDU_HEADER_LEN];
    struct view head;

    if (mode & MODE_RAW || !view_take(&piece, PDU_HEADER_LEN, &head)) {
        wire_send(wire, piece);
        return;
    }
    memcpy(header, head.data, PDU_HEADER_LEN);
    wire_send_pdu(wire, header, piece);
}

void fuzz_one(struct view input)
{
    static const struct target_ops ops = { admit, nexus_open, nexus_lost, command, manage };
    static struct loop *loop;
    static struct buffer_pool *buffers;
    bool closed = false;

    if (!loop) {
        signal(SIGPIPE, SIG_IGN);
        loop = loop_new();
        buffers = buffer_pool_new(loop, BUFFER_MIN_BUDGET);
    }
    struct target *target = target_new(loop, buffers, WIRE_TARGET_NAME, &ops, NULL);
    struct wire wire = wire_open(loop, target);

    mode = fuzz_byte(&input);
    if (logins[mode & MODE_LOGIN]) {
        mode &= (uint8_t) ~(MODE_CHAP | MODE_MUTUAL);
        wire_log_in(&wire, 0, logins[mode & MODE_LOGIN]);
    }
    while (input.len > 0 && !wire.closed) {
        send_piece(&wire, fuzz_piece(&input));
        while (wire_turn(&wire))
            wire.received.len = 0;
    }
    wire_close(&wire);
    target_close(target, set_flag, &closed);
    loop_run_until(loop, &closed);
    assert(closed && buffer_pool_in_use(buffers) == 0);
}
