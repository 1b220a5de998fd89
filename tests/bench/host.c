#include "tests/bench/host.h"

#include <arpa/inet.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "tests/lib/fixtures/fixtures.h"

struct host *host_open(const char *url)
{
    static unsigned count;
    struct host *host = scratch_alloc(sizeof(*host));

    host->iscsi = iscsi_create_context(scratch_text("iqn.2026-12.org.example:host-%u", ++count));
    struct iscsi_url *parts = host->iscsi ? iscsi_parse_full_url(host->iscsi, url) : NULL;
    if (!parts)
        fixture_fail("cannot use %s", url);
    host->lun = parts->lun;
    iscsi_set_session_type(host->iscsi, ISCSI_SESSION_NORMAL);
    iscsi_set_header_digest(host->iscsi, ISCSI_HEADER_DIGEST_NONE);
    iscsi_set_noautoreconnect(host->iscsi, 1);
    if (iscsi_full_connect_sync(host->iscsi, parts->portal, parts->lun) != 0)
        fixture_fail("%s: %s", url, iscsi_get_error(host->iscsi));
    iscsi_destroy_url(parts);
    return host;
}

void host_close(struct host *host)
{
    iscsi_logout_sync(host->iscsi);
    iscsi_destroy_context(host->iscsi);
    builder_done(&host->list);
}

bool hosts_turn(struct host *const *hosts, size_t count, int timeout_ms)
{
    struct pollfd sockets[MAX_HOSTS];

    for (size_t i = 0; i < count; i++)
        sockets[i] = (struct pollfd){ .fd = iscsi_get_fd(hosts[i]->iscsi),
                                      .events = (short)iscsi_which_events(hosts[i]->iscsi) };
    if (poll(sockets, count, timeout_ms) <= 0)
        return false;
    for (size_t i = 0; i < count; i++)
        if (sockets[i].revents && iscsi_service(hosts[i]->iscsi, sockets[i].revents) < 0)
            fixture_fail("a session failed: %s", iscsi_get_error(hosts[i]->iscsi));
    return true;
}

void hosts_wait(struct host *const *hosts, size_t count)
{
    if (!hosts_turn(hosts, count, PATIENCE_S * 1000))
        fixture_fail("a command got no answer");
}

void require_good(struct iscsi_context *iscsi, int status, const struct scsi_task *task)
{
    if (status != SCSI_STATUS_GOOD)
        fixture_fail("command %02xh ended with status %xh: %s", task ? task->cdb[0] : 0,
                     (unsigned)status, iscsi_get_error(iscsi));
}

static void on_answer(struct iscsi_context *iscsi, int status, void *task, void *context)
{
    struct host *host = context;

    require_good(iscsi, status, task);
    scsi_free_scsi_task(task);
    host->busy = false;
    host->answered_s = now_s();
}

static void send_task(struct host *host, struct scsi_task *task, struct iscsi_data *out)
{
    host->busy = true;
    host->sent_s = now_s();
    if (!task || iscsi_scsi_command_async(host->iscsi, host->lun, task, on_answer, out, host) != 0)
        fixture_fail("cannot send a command: %s", iscsi_get_error(host->iscsi));
}

static void send_list(struct host *host, uint8_t *cdb, int cdb_len, size_t length_at)
{
    if (host->list.failed)
        fixture_fail("out of memory");
    put_be(cdb + length_at, 4, host->list.len);
    host->out = (struct iscsi_data){ .data = host->list.data, .size = host->list.len };
    send_task(host, scsi_create_task(cdb_len, cdb, SCSI_XFER_WRITE, (int)host->list.len),
              &host->out);
}

void host_finish(struct host *host)
{
    while (host->busy)
        hosts_wait(&host, 1);
}

static void begin_cscd(uint8_t cscd[CSCD_LEN], uint8_t type)
{
    memset(cscd, 0, CSCD_LEN);
    cscd[0] = type;
    put_be(cscd + 29, 3, BLOCK_LEN);
}

/* An iSCSI name with an IPv4 address, and the descriptor that refers to it. */
static void append_alias(struct host *host, uint64_t alias, const char *url, uint8_t cscd[CSCD_LEN])
{
    struct builder *list = &host->list;
    struct iscsi_url *parts = iscsi_parse_full_url(host->iscsi, url);
    char *colon = parts ? strchr(parts->portal, ':') : NULL;

    if (!colon)
        fixture_fail("cannot use %s", url);
    *colon = '\0';
    builder_be(list, 8, alias);
    builder_be(list, 4, 0x05000001);
    size_t length_at = builder_zeros(list, 4);
    builder_bytes(list, parts->target, strlen(parts->target) + 1);
    builder_pad(list, 0, 4);
    builder_be(list, 4, ntohl(inet_addr(parts->portal)));
    builder_be(list, 4, strtoul(colon + 1, NULL, 10));
    builder_be(list, 4, IPPROTO_TCP);
    builder_set_length(list, length_at, 4);

    begin_cscd(cscd, 0xe6);
    put_be(cscd + 4, 2, (uint64_t)parts->lun);
    put_be(cscd + 12, 8, alias);
    iscsi_destroy_url(parts);
}

void host_name_by_alias(struct host *host, const char *source_url, const char *destination_url)
{
    uint8_t cdb[12] = { 0xa4, 0x0b };

    host->list.len = 0;
    builder_zeros(&host->list, 8);
    append_alias(host, 1, source_url, host->source);
    append_alias(host, 2, destination_url, host->destination);
    builder_set_length(&host->list, 0, 4);
    send_list(host, cdb, sizeof(cdb), 6);
    host_finish(host);
}

static void fetch_designator(const char *url, uint8_t cscd[CSCD_LEN])
{
    static const uint8_t naa_header[] = { 0x01, 0x03, 0x00, 0x10 };
    struct host *host = host_open(url);
    struct scsi_task *task = iscsi_inquiry_sync(host->iscsi, host->lun, 1, 0x83, 255);

    require_good(host->iscsi, task ? task->status : SCSI_STATUS_ERROR, task);
    const uint8_t *naa =
        memmem(task->datain.data, (size_t)task->datain.size, naa_header, sizeof(naa_header));
    if (!naa || naa + 20 > task->datain.data + task->datain.size)
        fixture_fail("%s has no NAA 6 designator", url);
    begin_cscd(cscd, 0xe4);
    memcpy(cscd + 4, naa, 20);
    scsi_free_scsi_task(task);
    host_close(host);
}

void host_name_by_designator(struct host *host, const char *source_url, const char *destination_url)
{
    fetch_designator(source_url, host->source);
    fetch_designator(destination_url, host->destination);
}

void host_start_copy(struct host *host, uint64_t at, uint64_t len, uint64_t segment_bytes)
{
    uint8_t cdb[16] = { 0x83 };
    struct builder *list = &host->list;

    list->len = 0;
    builder_be(list, 2, 0x0018); /* no list identifier */
    builder_be(list, 2, 2 * CSCD_LEN);
    builder_zeros(list, 12);
    builder_bytes(list, host->source, CSCD_LEN);
    builder_bytes(list, host->destination, CSCD_LEN);
    size_t segments_at = list->len;
    for (uint64_t done = 0; done < len; done += segment_bytes) {
        builder_be(list, 4, 0x02000018); /* block to block, */
        builder_be(list, 4, 0x00000001); /* from the first descriptor to the second */
        builder_be(list, 4, min_u64(len - done, segment_bytes) / BLOCK_LEN);
        builder_be(list, 8, (at + done) / BLOCK_LEN);
        builder_be(list, 8, (at + done) / BLOCK_LEN);
    }
    builder_set(list, 8, 4, list->len - segments_at);
    send_list(host, cdb, sizeof(cdb), 10);
}

void host_start_inquiry(struct host *host)
{
    send_task(host, scsi_cdb_inquiry(0, 0, 96), NULL);
}

void host_copy_in_steps(struct host *host, uint64_t len, uint64_t step_bytes)
{
    for (uint64_t at = 0; at < len; at += step_bytes) {
        host_start_copy(host, at, min_u64(len - at, step_bytes), step_bytes);
        host_finish(host);
    }
}
