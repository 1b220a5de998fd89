/* A blocking iSCSI initiator for cmocka tests. It shares no code with the product.
 *
 * Unless a function says otherwise, it fails the running test on a protocol error, a closed
 * connection, or a minute of silence. The target has to run in another process or thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define INITIATOR_DEFAULT_NAME "iqn.2026-12.org.example:tester"

struct initiator;

/* Zero selects the default. */
struct initiator_options {
    const char *address; /* numeric; 127.0.0.1 */
    uint16_t port;
    const char *target; /* NULL for a discovery session */
    const char *name;   /* INITIATOR_DEFAULT_NAME */
    uint64_t isid;      /* 48 bits; one that this process has not used */
    const char *chap_user, *chap_secret;
    const char *mutual_user, *mutual_secret; /* what the target has to prove */
    bool header_digest, data_digest;
    bool no_immediate_data, initial_r2t;
    uint32_t max_segment, first_burst, max_burst; /* 256 KiB, 256 KiB, 1 MiB */
};

/* The values are those on the wire, but for the first. */
enum initiator_attribute {
    INITIATOR_SIMPLE = 0,
    INITIATOR_ORDERED = 2,
    INITIATOR_HEAD_OF_QUEUE = 3,
    INITIATOR_ACA = 4,
};

struct initiator_command {
    uint16_t lun; /* a number */
    uint8_t cdb[64];
    size_t cdb_len; /* 0 stands for 16 or less */
    enum initiator_attribute attribute;
    const void *out; /* copied */
    size_t out_len;
    void *in; /* borrowed until the result is collected */
    size_t in_len;
};

struct initiator_result {
    uint8_t status;
    uint8_t key;   /* from either sense format */
    uint16_t code; /* the ASC in the high byte and the ASCQ in the low one */
    uint8_t sense[252];
    size_t sense_len;
    size_t in_len; /* bytes that arrived */
    /* Positive for an underflow, negative for an overflow. The second is for the read half of a
     * bidirectional command. */
    int64_t residual, read_residual;
};

#define assert_scsi_status(result, status) \
    initiator_expect(result, status, -1, -1, __FILE__, __LINE__)
#define assert_scsi_good(result) assert_scsi_status(result, 0)
#define assert_scsi_sense(result, key, code) \
    initiator_expect(result, 2, key, code, __FILE__, __LINE__)
void initiator_expect(struct initiator_result result, int status, int key, int code,
                      const char *file, int line);

struct initiator *initiator_login(const struct initiator_options *options);
/* Returns NULL if refused, with the status class and detail in @status, or -1 there if the
 * connection failed or was closed. */
struct initiator *initiator_try_login(const struct initiator_options *options, int *status);
/* Both free @initiator. The second just drops the connection, and accepts NULL. */
void initiator_logout(struct initiator *initiator);
void initiator_close(struct initiator *initiator);
/* Handles whatever arrives until the target closes the connection. */
void initiator_await_close(struct initiator *initiator);

struct initiator_result initiator_run(struct initiator *initiator,
                                      const struct initiator_command *command);
/* Sends TEST UNIT READY until no unit attention is left, and returns the last result. */
struct initiator_result initiator_clear_attentions(struct initiator *initiator, uint16_t lun);

/* Sends a command and returns its tag. Data beyond the first burst goes out only while this
 * initiator is inside one of the calls that wait. */
uint32_t initiator_send(struct initiator *initiator, const struct initiator_command *command);
struct initiator_result initiator_collect(struct initiator *initiator, uint32_t tag);
/* Whether the status has come, or comes within @timeout_ms. It stays to be collected. */
bool initiator_answered(struct initiator *initiator, uint32_t tag, int timeout_ms);
/* A NOP round trip, after which the target has seen everything that was sent before. */
void initiator_ping(struct initiator *initiator);

/* Task management, by the RFC's function and response codes. @task is a tag, for ABORT TASK. */
int initiator_manage(struct initiator *initiator, int function, uint16_t lun, uint32_t task);
/* The same in two steps: the response is the status that initiator_collect() returns. */
uint32_t initiator_send_manage(struct initiator *initiator, int function, uint16_t lun,
                               uint32_t task);

/* One text exchange, continued as needed. Pairs end in '\n' both ways. Free the result. */
char *initiator_text(struct initiator *initiator, const char *request);
/* The target's last value for @key during login, or NULL. Valid until the next call. */
const char *initiator_login_value(struct initiator *initiator, const char *key);

/* Raw access. */

struct initiator_pdu {
    uint8_t header[48];
    const void *ahs; /* only sent */
    size_t ahs_len;
    const uint8_t *data; /* when received: valid until the next call, and followed by a NUL */
    size_t data_len;
    bool spoil_header_digest, spoil_data_digest;
};

/* A connection that has not logged in, or NULL if none could be made. */
struct initiator *initiator_connect(const struct initiator_options *options);
/* Adds the two length fields, the padding and the digests. Both ignore a closed connection. */
void initiator_send_pdu(struct initiator *initiator, const struct initiator_pdu *pdu);
void initiator_send_bytes(struct initiator *initiator, const void *bytes, size_t len);
/* Returns false if the connection was closed. */
bool initiator_receive_pdu(struct initiator *initiator, struct initiator_pdu *out);
/* The next CmdSN, to read and advance. */
uint32_t *initiator_cmd_sn(struct initiator *initiator);
int initiator_socket(const struct initiator *initiator);

uint64_t initiator_get(const uint8_t *at, size_t width);
void initiator_put(uint8_t *at, size_t width, uint64_t value);
