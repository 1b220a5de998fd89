/* The real target on a thread of its own, in front of a device server that a test can steer.
 *
 * Every LUN is the same disk in memory, of 512-byte blocks. The test may use the target and the
 * fields of `fake` only between fake_lock() and fake_unlock(), or through PEEK(). */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"
#include "transports/support/log.h"
#include "transports/target/target.h"

#include <stdlib.h>
#include <string.h>
#include <uv.h>

#define FAKE_NAME "iqn.2026-12.org.example:fake"
#define FAKE_DISK_BYTES (16 * MIB)
#define FAKE_PREFILL 99
#define FAKE_MAX_TASKS 8192

enum fake_lun {
    LUN_PROMPT,
    LUN_DORMANT, /* its commands are not prepared until fake_let_go() */
    LUN_SLOW,    /* its commands get their data, but do not end until then */
    LUN_FAILING, /* 06/29/00 at once */
};

struct fake_server {
    struct loop *loop;
    struct buffer_pool *pool;
    struct target *target;
    uv_thread_t thread;
    uv_async_t knock;
    uv_sem_t parked, resumed;
    bool closed;
    uint16_t port;
    uint8_t *disk;
    char log[4096];

    struct task *tasks[FAKE_MAX_TASKS];
    size_t task_count, commands, prepared, opened, lost;
    struct task last_task;
    struct session_info last_info;
    struct chap chap, mutual_chap;
    bool refuses, keeps_sessions;
    struct session *kept;
};

extern struct fake_server fake;

void fake_lock(void);
void fake_unlock(void);
size_t fake_unlock_with(size_t value);

#define PEEK(expression) (fake_lock(), fake_unlock_with(expression))
#define LOGGED(part) PEEK(strstr(fake.log, part) != NULL)

/* Lets the commands on @lun go on as if they had been sent to LUN_PROMPT. */
void fake_let_go(enum fake_lun lun);

/* Drops the task with *@tag, or with NULL all tasks of @nexus. Returns how many. */
size_t fake_drop(const void *nexus, const uint32_t *tag);
/* Waits for the lost session that @keeps_sessions has kept, and releases it. */
void fake_release_kept(void);
struct target_port fake_port(uint16_t id, const char *host, uint16_t tcp_port);
int fake_set_ports(const struct target_port *ports, size_t count, struct errmsg *errmsg);
void fake_set_limits(struct target_limits limits);
int fake_setup(void **state);

/* Fails the test if a task, a session or a buffer is left over. */
int fake_teardown(void **state);

#define FAKE_TEST(name) cmocka_unit_test_setup_teardown(name, fake_setup, fake_teardown)

/* Fills in the target's name, and its port unless one is given. */
struct initiator_options fake_options(struct initiator_options options);
struct initiator *fake_login(struct initiator_options options);

#define LOGIN(...) fake_login((struct initiator_options){ .address = "127.0.0.1", __VA_ARGS__ })

/* A READ(10) or WRITE(10) of @len bytes. */
struct initiator_command block_command(uint8_t opcode, enum fake_lun lun, uint32_t lba, void *data,
                                       size_t len);

uint32_t send_block(struct initiator *host, uint8_t opcode, enum fake_lun lun, uint32_t lba,
                    void *data, size_t len);
/* 32 bits of the PDU's header. */
uint32_t word_at(const struct initiator_pdu *pdu, size_t at);

/* A command PDU with the next CmdSN, for a test to change and send. */
struct initiator_pdu raw_command(struct initiator *host, uint8_t flags, uint32_t tag,
                                 struct initiator_command command);

void send_raw(struct initiator *host, struct initiator_pdu pdu);
struct initiator_pdu expect_pdu(struct initiator *host, uint8_t opcode);

/* Shows that the session is alive, and that nothing else was on its way. */
struct initiator_pdu expect_only_pong(struct initiator *host);

void expect_reject(struct initiator *host, uint8_t reason);

/* Frees @host. */
void expect_close(struct initiator *host);
