/* A libiscsi session to one LUN with 512-byte blocks. Any status but GOOD ends the benchmark.
 *
 * The tests' host (tests/lib/host) will not do for timing: it blocks on one session, and keeps
 * every list that it builds. This one serves hundreds of sessions at once, with a stock initiator.
 */
#pragma once

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>

#include "transports/scsi/bytes.h"

enum {
    BLOCK_LEN = 512,
    CSCD_LEN = 32,
    MAX_HOSTS = 300
};

struct host {
    struct iscsi_context *iscsi;
    int lun;
    uint8_t source[CSCD_LEN], destination[CSCD_LEN]; /* how its copies name the two disks */
    struct builder list;
    struct iscsi_data out;
    bool busy;
    double sent_s, answered_s;
};

struct host *host_open(const char *url);
void host_close(struct host *host);
/* Waits up to @timeout_ms for any of the sockets, and serves them. False if none stirred. */
bool hosts_turn(struct host *const *hosts, size_t count, int timeout_ms);
/* The same, and fails if they stay silent for long. */
void hosts_wait(struct host *const *hosts, size_t count);
void require_good(struct iscsi_context *iscsi, int status, const struct scsi_task *task);

/* By CHANGE ALIASES, or by each disk's NAA designator. */
void host_name_by_alias(struct host *host, const char *source_url, const char *destination_url);
void host_name_by_designator(struct host *host, const char *source_url,
                             const char *destination_url);

/* These send one command, and set @busy until it is answered. A copy is an EXTENDED COPY to the
 * same place on the destination, in segments of @segment_bytes. */
void host_start_copy(struct host *host, uint64_t at, uint64_t len, uint64_t segment_bytes);
void host_start_inquiry(struct host *host);
void host_finish(struct host *host);

/* Copies from the start, with one command of one segment at a time. */
void host_copy_in_steps(struct host *host, uint64_t len, uint64_t step_bytes);
