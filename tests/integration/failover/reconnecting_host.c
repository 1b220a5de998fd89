/* reconnecting_host PORTAL TARGET: reserves LUN 1, and writes and checks its first MiB until
 * SIGTERM. Like a kernel's initiator, it logs in again with its ISID and repeats the command when
 * the connection fails. It prints a line for each login, with the pause before it, and exits with 1
 * at an I/O error, a wrong byte, a lost reservation or a pause of 120 s. */
#include "tests/lib/fixtures/pattern.h"
#include "tests/lib/fixtures/wait.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PIECE 4096
#define PIECES 256
#define SILENCE_S 5
#define CONNECT_S 1
#define RECOVERY_S 120
#define PENDING (-1)
#define KEY 0x2a

static const char *portal, *target;
static struct iscsi_context *session;
static int outcome;
static double served_s;
static uint32_t seeds[PIECES];
static volatile sig_atomic_t stop_asked;

static void require(bool holds, const char *otherwise)
{
    if (holds)
        return;
    (void)fprintf(stderr, "host: %s\n", otherwise);
    _exit(EXIT_FAILURE);
}

static void on_done(struct iscsi_context *context, int status, void *data, void *owner)
{
    (void)context, (void)data, (void)owner;
    outcome = status;
}

/* Returns the status, or drops the session and returns PENDING. */
static int await(int submitted, double limit_s)
{
    bool broken = submitted < 0;
    outcome = PENDING;
    for (double began_s = now_s(); !broken && outcome == PENDING && now_s() < began_s + limit_s;) {
        struct pollfd fd = { iscsi_get_fd(session), (short)iscsi_which_events(session), 0 };
        broken = poll(&fd, 1, 100) > 0 && iscsi_service(session, fd.revents) < 0;
    }
    if (!broken && outcome >= 0 && outcome <= UINT8_MAX)
        return outcome;
    iscsi_destroy_context(session);
    session = NULL;
    return PENDING;
}

static void log_in(void)
{
    while (!session) {
        require(now_s() < served_s + RECOVERY_S, "the target has not come back");
        usleep(100000);
        session = iscsi_create_context("iqn.2026-12.org.example:host");
        require(session, "out of memory");
        iscsi_set_noautoreconnect(session, 1);
        iscsi_set_isid_random(session, 1, 1);
        iscsi_set_targetname(session, target);
        iscsi_set_session_type(session, ISCSI_SESSION_NORMAL);
        if (await(iscsi_connect_async(session, portal, on_done, NULL), CONNECT_S) == 0)
            await(iscsi_login_async(session, on_done, NULL), SILENCE_S);
        require(!session || iscsi_is_logged_in(session), "the login was refused");
    }
}

/* Returns whether it had to log in. */
static bool run(uint8_t *cdb, int direction, uint8_t *data, int len)
{
    bool logged_in = false;
    for (int status = PENDING; status != SCSI_STATUS_GOOD;) {
        struct scsi_task *task = scsi_create_task(10, cdb, direction, len);
        struct iscsi_data out = { (size_t)len, data };
        require(task, "out of memory");
        logged_in |= !session;
        log_in();
        status = await(iscsi_scsi_command_async(session, 1, task, on_done,
                                                direction == SCSI_XFER_WRITE ? &out : NULL, NULL),
                       SILENCE_S);
        bool failed_over = status == SCSI_STATUS_CHECK_CONDITION &&
                           task->sense.key == SCSI_SENSE_UNIT_ATTENTION &&
                           task->sense.ascq == 0x2907;
        if (status > 0 && !failed_over)
            (void)fprintf(stderr, "host: command %02x: status %d, sense %x/%04x\n", cdb[0], status,
                          task->sense.key, task->sense.ascq);
        require(status <= 0 || failed_over, "I/O error");
        if (status == SCSI_STATUS_GOOD && direction == SCSI_XFER_READ) {
            require(task->datain.size == len, "too little data, or no reservation");
            memcpy(data, task->datain.data, (size_t)len);
        }
        scsi_free_scsi_task(task);
    }
    return logged_in;
}

static void check_reservation(void)
{
    uint8_t data[24];
    run((uint8_t[10]){ 0x5e, 1, [8] = 24 }, SCSI_XFER_READ, data, 24);
    require(data[15] == KEY && data[21] == 3, "the reservation has changed");
}

static void transfer(uint8_t opcode, int direction, unsigned piece, uint8_t *data)
{
    unsigned lba = piece * 8;
    if (run((uint8_t[10]){ opcode, [4] = (uint8_t)(lba >> 8), (uint8_t)lba, [8] = 8 }, direction,
            data, PIECE)) {
        check_reservation();
        (void)printf("served again after %.1f s\n", now_s() - served_s);
    }
    served_s = now_s();
}

static void check(unsigned piece)
{
    uint8_t found[PIECE], wanted[PIECE];
    pattern_fill(wanted, PIECE, seeds[piece], (uint64_t)piece * PIECE);
    transfer(0x28, SCSI_XFER_READ, piece, found);
    require(memcmp(found, wanted, PIECE) == 0, "wrong data");
}

static void on_signal(int number)
{
    stop_asked = number;
}

int main(int argc, char **argv)
{
    require(argc == 3, "usage: reconnecting_host PORTAL TARGET");
    portal = argv[1];
    target = argv[2];
    served_s = now_s();
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    (void)signal(SIGTERM, on_signal);
    (void)signal(SIGPIPE, SIG_IGN);
    run((uint8_t[10]){ 0x5f, 6, [8] = 24 }, SCSI_XFER_WRITE, (uint8_t[24]){ [15] = KEY }, 24);
    run((uint8_t[10]){ 0x5f, 1, 3, [8] = 24 }, SCSI_XFER_WRITE, (uint8_t[24]){ [7] = KEY }, 24);
    (void)puts("reserved");
    for (uint32_t seed = 1; !stop_asked; seed++) {
        uint8_t data[PIECE];
        unsigned piece = seed % PIECES;
        check(piece);
        seeds[piece] = seed;
        pattern_fill(data, PIECE, seed, (uint64_t)piece * PIECE);
        transfer(0x2a, SCSI_XFER_WRITE, piece, data);
        usleep(20000);
    }
    for (unsigned piece = 0; piece < PIECES; piece++)
        check(piece);
    run((uint8_t[10]){ 0x5f, 6, [8] = 24 }, SCSI_XFER_WRITE, (uint8_t[24]){ 0 }, 24);
    iscsi_destroy_context(session);
    return EXIT_SUCCESS;
}
