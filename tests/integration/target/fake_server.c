#include "tests/integration/target/fake_server.h"

#include <stdlib.h>
#include <string.h>

struct fake_nexus {
    struct session *session;
};

struct fake_server fake;

void fake_lock(void)
{
    uv_async_send(&fake.knock);
    uv_sem_wait(&fake.parked);
}

void fake_unlock(void)
{
    uv_sem_post(&fake.resumed);
}

size_t fake_unlock_with(size_t value)
{
    fake_unlock();
    return value;
}

static void fake_forget(const struct task *task)
{
    size_t i = 0;
    while (fake.tasks[i] != task)
        i++;
    memmove(&fake.tasks[i], &fake.tasks[i + 1], (--fake.task_count - i) * sizeof(struct task *));
}

static void fake_end(struct task *task, struct scsi_result result, size_t in_len)
{
    struct reply reply = reply_from_result(result);
    fake_forget(task);
    task_complete(task, &reply, in_len);
}

static size_t fake_length(const struct task *task)
{
    return get_be16(task->cdb + 7) * (size_t)512;
}

/* XDWRITEREAD stands for any bidirectional command: it reads the old data and writes the new. */
static void fake_execute(struct task *task)
{
    uint8_t *at = fake.disk + get_be32(task->cdb + 2) * (size_t)512;
    size_t in_len = task->cdb[0] == OP_WRITE_10 ? 0 : fake_length(task);

    if (in_len > 0)
        memcpy(task->data_in, at, in_len);
    if (task->data_out_len > 0)
        memcpy(at, task->data_out, task->data_out_len);
    fake_end(task, scsi_good(), in_len);
}

static void fake_ready(struct task *task, const struct scsi_result *failure)
{
    fake.prepared++;
    if (failure)
        fake_end(task, *failure, 0);
    else if (task->lun != lun_from_number(LUN_SLOW))
        fake_execute(task);
}

static void fake_begin(struct task *task)
{
    uint8_t opcode = task->cdb[0];

    if (opcode == OP_READ_10 || opcode == OP_WRITE_10 || opcode == OP_XDWRITEREAD_10) {
        task_prepare(task, opcode == OP_READ_10 ? 0 : fake_length(task),
                     opcode == OP_WRITE_10 ? 0 : fake_length(task), fake_ready);
    } else {
        fake_forget(task);
        task_reply(task,
                   (struct view){ fake.disk, opcode == OP_INQUIRY ? get_be16(task->cdb + 3) : 0 });
    }
}

static void fake_command(void *nexus, struct task *task)
{
    fake.commands++;
    fake.last_task = *task;
    task->owner = nexus;
    fake.tasks[fake.task_count++] = task;
    if (task->lun == lun_from_number(LUN_FAILING))
        fake_end(task, scsi_check_condition(KEY_UNIT_ATTENTION, ASC_POWER_ON_OR_RESET), 0);
    else if (task->lun != lun_from_number(LUN_DORMANT))
        fake_begin(task);
}

void fake_let_go(enum fake_lun lun)
{
    fake_lock();
    for (size_t i = 0; i < fake.task_count; i++) {
        struct task *task = fake.tasks[i];
        size_t count = fake.task_count;
        if (task->lun != lun_from_number((uint16_t)lun))
            continue;
        task->lun = 0;
        if (lun == LUN_DORMANT)
            fake_begin(task);
        else if (task->data_in)
            fake_execute(task);
        i -= count - fake.task_count;
    }
    fake_unlock();
}

size_t fake_drop(const void *nexus, const uint32_t *tag)
{
    size_t dropped = 0;
    for (size_t i = fake.task_count; i-- > 0;) {
        struct task *task = fake.tasks[i];
        if (task->owner == nexus && (!tag || task->tag == *tag)) {
            fake_forget(task);
            task_drop(task);
            dropped++;
        }
    }
    return dropped;
}

static void fake_manage(void *nexus, struct tmf *tmf)
{
    bool one = tmf->function == TMF_ABORT_TASK;
    size_t dropped = fake_drop(nexus, one ? &tmf->task_tag : NULL);
    tmf_complete(tmf, one && dropped == 0 ? TMF_NO_TASK : TMF_COMPLETE);
}

static bool fake_admit(void *server, const struct session_info *info, struct chap *chap,
                       struct chap *mutual_chap)
{
    (void)server;
    fake.last_info = *info;
    *chap = fake.chap;
    *mutual_chap = fake.mutual_chap;
    return !fake.refuses;
}

static void *fake_open(void *server, struct session *session, const struct session_info *info)
{
    struct fake_nexus *nexus = malloc(sizeof *nexus);
    (void)server;
    (void)info;
    nexus->session = session;
    fake.opened++;
    return nexus;
}

static void fake_lost(void *context)
{
    struct fake_nexus *nexus = context;
    fake.lost++;
    fake_drop(nexus, NULL);
    if (fake.keeps_sessions)
        fake.kept = nexus->session;
    else
        session_release(nexus->session);
    free(nexus);
}

void fake_release_kept(void)
{
    WAIT_UNTIL(PEEK(fake.kept != NULL));
    fake_lock();
    session_release(fake.kept);
    fake.kept = NULL;
    fake.keeps_sessions = false;
    fake_unlock();
}

static void fake_log(enum log_level level, const struct call_site *call_site, const char *message)
{
    (void)call_site;
    if (level == LEVEL_WARNING)
        text_append(fake.log, sizeof fake.log, "%s\n", message);
}

static void fake_park(uv_async_t *knock)
{
    (void)knock;
    uv_sem_post(&fake.parked);
    uv_sem_wait(&fake.resumed);
}

static void fake_run(void *unused)
{
    (void)unused;
    loop_run_until(fake.loop, &fake.closed);
}

struct target_port fake_port(uint16_t id, const char *host, uint16_t tcp_port)
{
    struct endpoint endpoint;
    assert_int_equal(endpoint_parse(host, tcp_port, &endpoint), 0);
    return (struct target_port){ id, endpoint.address };
}

int fake_set_ports(const struct target_port *ports, size_t count, struct errmsg *errmsg)
{
    fake_lock();
    int error = target_set_ports(fake.target, ports, count, errmsg);
    fake_unlock();
    return error;
}

void fake_set_limits(struct target_limits limits)
{
    fake_lock();
    target_set_limits(fake.target, &limits);
    fake_unlock();
}

int fake_setup(void **state)
{
    static const struct target_ops ops = { fake_admit, fake_open, fake_lost, fake_command,
                                           fake_manage };
    static uint8_t disk[FAKE_DISK_BYTES], prefill[FAKE_DISK_BYTES];
    static uint16_t port;

    (void)state;
    if (port == 0) {
        port = free_port();
        pattern_fill(prefill, sizeof prefill, FAKE_PREFILL, 0);
    }
    memset(&fake, 0, sizeof fake);
    log_set_sink(fake_log);
    fake.port = port;
    fake.disk = memcpy(disk, prefill, sizeof disk);
    fake.loop = loop_new();
    fake.pool = buffer_pool_new(fake.loop, BUFFER_MIN_BUDGET);
    fake.target = target_new(fake.loop, fake.pool, FAKE_NAME, &ops, NULL);
    uv_async_init(loop_uv(fake.loop), &fake.knock, fake_park);
    uv_sem_init(&fake.parked, 0);
    uv_sem_init(&fake.resumed, 0);
    uv_thread_create(&fake.thread, fake_run, NULL);
    struct target_port listen = fake_port(1, "127.0.0.1", port);
    return fake_set_ports(&listen, 1, NULL);
}

static void fake_closed(void *context)
{
    (void)context;
    fake.closed = true;
}

int fake_teardown(void **state)
{
    (void)state;
    fake_lock();
    fake.keeps_sessions = false;
    target_close(fake.target, fake_closed, NULL);
    fake_unlock();
    uv_thread_join(&fake.thread);
    bool clean =
        fake.task_count == 0 && fake.opened == fake.lost && buffer_pool_in_use(fake.pool) == 0;
    uv_close((uv_handle_t *)&fake.knock, NULL);
    buffer_pool_free(fake.pool);
    loop_free(fake.loop);
    return clean ? 0 : -1;
}

struct initiator_options fake_options(struct initiator_options options)
{
    options.port = options.port ? options.port : fake.port;
    options.target = FAKE_NAME;
    return options;
}

struct initiator *fake_login(struct initiator_options options)
{
    options = fake_options(options);
    return initiator_login(&options);
}

struct initiator_command block_command(uint8_t opcode, enum fake_lun lun, uint32_t lba, void *data,
                                       size_t len)
{
    struct initiator_command command = { .lun = (uint16_t)lun, .cdb = { opcode } };
    initiator_put(command.cdb + 2, 4, lba);
    initiator_put(command.cdb + 7, 2, len / 512);
    if (opcode == 0x28) {
        command.in = data;
        command.in_len = len;
    } else {
        command.out = data;
        command.out_len = len;
    }
    return command;
}

uint32_t send_block(struct initiator *host, uint8_t opcode, enum fake_lun lun, uint32_t lba,
                    void *data, size_t len)
{
    struct initiator_command command = block_command(opcode, lun, lba, data, len);
    return initiator_send(host, &command);
}

uint32_t word_at(const struct initiator_pdu *pdu, size_t at)
{
    return (uint32_t)initiator_get(pdu->header + at, 4);
}

struct initiator_pdu raw_command(struct initiator *host, uint8_t flags, uint32_t tag,
                                 struct initiator_command command)
{
    struct initiator_pdu pdu = { .header = { 0x01, flags, [9] = (uint8_t)command.lun } };
    initiator_put(pdu.header + 16, 4, tag);
    initiator_put(pdu.header + 20, 4, command.out_len + command.in_len);
    initiator_put(pdu.header + 24, 4, (*initiator_cmd_sn(host))++);
    memcpy(pdu.header + 32, command.cdb, 16);
    return pdu;
}

void send_raw(struct initiator *host, struct initiator_pdu pdu)
{
    initiator_send_pdu(host, &pdu);
}

struct initiator_pdu expect_pdu(struct initiator *host, uint8_t opcode)
{
    struct initiator_pdu pdu;
    assert_true(initiator_receive_pdu(host, &pdu));
    assert_int_equal(pdu.header[0], opcode);
    return pdu;
}

struct initiator_pdu expect_only_pong(struct initiator *host)
{
    send_raw(host, (struct initiator_pdu){
                       .header = { 0x40, 0x80, [19] = 0x77, 0xff, 0xff, 0xff, 0xff } });
    struct initiator_pdu pong = expect_pdu(host, 0x20);
    assert_int_equal(word_at(&pong, 16), 0x77);
    return pong;
}

void expect_reject(struct initiator *host, uint8_t reason)
{
    struct initiator_pdu reject = expect_pdu(host, 0x3f);
    assert_int_equal(reject.header[2], reason);
    assert_int_equal(reject.data_len, 48);
}

void expect_close(struct initiator *host)
{
    struct initiator_pdu pdu;
    assert_false(initiator_receive_pdu(host, &pdu));
    initiator_close(host);
}
