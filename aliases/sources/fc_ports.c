/* Reads the kernel's Fibre Channel transport class:
 *
 *   class/fc_host/hostH/port_name
 *   class/fc_remote_ports/rport-H:C-N/{port_name,port_id,port_state}
 *   class/fc_remote_ports/rport-H:C-N/device/targetH:C:T/H:C:T:LUN/scsi_generic/sgN
 *
 * Nothing is cached, since N_Port IDs and SG numbers are given out again when devices come and go.
 */
#include "aliases/sources/sources.h"
#include "transports/support/files.h"

#include <glob.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#define SYSFS_TIMEOUT_MS 5000
#define ATTRIBUTE_SIZE 32

struct fc_query {
    struct blocking_query blocking;
    char sysfs[PATH_MAX];
    uint64_t wwpn;
    struct builder paths;
};

static bool read_hex(const char *folder, const char *name, uint64_t *out)
{
    char text[ATTRIBUTE_SIZE];
    char *end;
    read_attribute(folder, name, text, sizeof(text));
    *out = strtoull(text, &end, 16);
    return end != text && *end == '\0';
}

/* A port that is gone keeps its folder for a while, with an ID that may be another's by now. */
static bool is_online(const char *port_folder)
{
    char state[ATTRIBUTE_SIZE];
    read_attribute(port_folder, "port_state", state, sizeof(state));
    return strcmp(state, "Online") == 0 || strcmp(state, "Marginal") == 0;
}

/* The kernel's number holds the four levels of the LUN field, the first one lowest. */
static uint64_t lun_from_kernel(uint64_t number)
{
    uint64_t lun = 0;
    for (int level = 0; level < 4; level++, number >>= 16)
        lun = lun << 16 | (number & 0xffff);
    return lun;
}

/* A match that could not be listed would make a unit look absent. */
static size_t find(struct fc_query *query, const char *folder, const char *pattern, glob_t *found)
{
    char path[PATH_MAX];
    text_format(path, sizeof(path), "%s/%s", folder, pattern);
    *found = (glob_t){ 0 };
    int result = glob(path, 0, NULL, found);
    if (result == GLOB_NOSPACE)
        query->paths.failed = true;
    return result == 0 ? found->gl_pathc : 0;
}

static void list_units(struct fc_query *query, const char *port_folder, struct fc_path path)
{
    glob_t found;
    size_t count = find(query, port_folder, "device/target*/*:*:*:*/scsi_generic/sg*", &found);
    for (size_t i = 0; i < count; i++) {
        const char *node = found.gl_pathv[i];
        path.lun = lun_from_kernel(strtoull(strrchr(node, ':') + 1, NULL, 10));
        if (text_format(path.sg_path, sizeof(path.sg_path), "/dev%s", strrchr(node, '/')))
            builder_bytes(&query->paths, &path, sizeof(path));
    }
    globfree(&found);
}

static void list_port(struct fc_query *query, const char *folder)
{
    struct fc_path path = { 0 };
    if (!read_hex(folder, "port_name", &path.wwpn) ||
        (query->wwpn != 0 && path.wwpn != query->wwpn) || !is_online(folder))
        return;

    char host_folder[PATH_MAX];
    uint64_t id;
    text_format(host_folder, sizeof(host_folder), "%s/class/fc_host/host%lu", query->sysfs,
                strtoul(strrchr(folder, '/') + strlen("/rport-"), NULL, 10));
    if (!read_hex(host_folder, "port_name", &path.hba_wwpn) || !read_hex(folder, "port_id", &id))
        return;
    path.n_port_id = (uint32_t)id;
    builder_bytes(&query->paths, &path, sizeof(path));
    list_units(query, folder, path);
}

static void list_ports(struct blocking_query *blocking)
{
    struct fc_query *query = CONTAINER_OF(blocking, struct fc_query, blocking);
    glob_t found;
    size_t count = find(query, query->sysfs, "class/fc_remote_ports/rport-*", &found);
    for (size_t i = 0; i < count; i++)
        list_port(query, found.gl_pathv[i]);
    globfree(&found);

    blocking->answer.items = query->paths.data;
    if (query->paths.failed)
        errmsg_set(&blocking->answer.errmsg, 0, "out of memory");
    else
        blocking->answer.count = query->paths.len / sizeof(struct fc_path);
}

int ask_fc_ports(struct sources *sources, uint64_t wwpn, struct asker *asker, answer_fn *answered)
{
    struct fc_query query = {
        .blocking.query.start = blocking_query_start,
        .blocking.loop = sources->loop,
        .blocking.run = list_ports,
        .blocking.workers = sources->workers[WORKERS_SYSFS],
        .blocking.timeout_ms = SYSFS_TIMEOUT_MS,
        .wwpn = wwpn,
    };
    text_copy(query.sysfs, sizeof(query.sysfs), sources->sysfs);
    text_format(query.blocking.query.key, QUERY_KEY_SIZE, "fc %" PRIx64, wwpn);
    return query_ask(&sources->queries, &query.blocking.query, sizeof(query), asker, answered);
}
