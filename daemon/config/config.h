/* The configuration, checked and with every default filled in. Nothing changes it once it is read.
 */
#pragma once

#include "aliases/fabric.h"
#include "aliases/locator.h"
#include "transports/support/log.h"
#include "transports/target/target.h"

#define CONFIG_MAX_BYTES (4 * MIB)
#define CONFIG_MAX_LINE_BYTES (64 * KIB)
#define CONFIG_MAX_PORTS 64
#define CONFIG_MAX_LUNS 1024
#define CONFIG_MAX_ARRAYS 256
#define CONFIG_MAX_HOSTS 1024
/* Of one array's portals, networks or WWPNs. */
#define CONFIG_MAX_ADDRESSES 256
#define CONFIG_MAX_WARNINGS 8
/* What a Unix socket's address holds. */
#define CONTROL_PATH_SIZE 108

#define USUAL_TARGET_PORT 1
#define USUAL_INITIATOR_PORT 2

struct lun_config {
    uint16_t number;
    char *device;
    struct locator locator; /* of @device */
    uint64_t size_bytes;    /* 0 if not given, as is @block_len */
    uint32_t block_len;
    bool read_only;
    bool draft_reservations;
    bool naa_given; /* the file sets @naa */
    uint8_t naa[NAA6_LEN];
};

struct lun_grant {
    uint16_t lun;
    bool read_only;
    bool by_range; /* or by "all", rather than by its own number */
};

struct array_grant {
    char array[ARRAY_NAME_SIZE];
    bool read_only;
};

struct host_config {
    char name[ARRAY_NAME_SIZE];
    char initiator[ISCSI_NAME_SIZE];
    struct chap chap, mutual_chap;
    struct lun_grant *luns; /* in ascending order */
    size_t lun_count;
    struct array_grant *arrays;
    size_t array_count;
};

struct config {
    char name[ISCSI_NAME_SIZE];
    char *state_path;
    char *control_path;
    char *snapshot_dir;            /* NULL for a folder beside the state database */
    uint64_t snapshot_limit_bytes; /* 0 for none */
    size_t memory_bytes;
    uint32_t stop_timeout_ms;
    bool failover; /* each start may be a takeover from another machine */
    enum log_level log_level;
    struct target_port *target_ports;
    size_t target_port_count;
    struct fabric *fabric;
    /* In ascending order. LUN 0 is always there; without a medium its @device is NULL. */
    struct lun_config *luns;
    size_t lun_count;
    struct host_config *hosts;
    size_t host_count;

    /* What the file left open, and the state database keeps steady. An automatic port is the only
     * one of its kind, and is last in its list. */
    bool automatic_name, automatic_target_port, automatic_initiator_port;
    /* What is allowed but probably not meant. */
    struct errmsg warnings[CONFIG_MAX_WARNINGS];
    size_t warning_count;
    unsigned references;
    struct config *original; /* of a copy by config_keep(), which shares its LUNs and hosts */
};

/* What may outlast the file's word: the database keeps the automatic name and ports steady, and a
 * running daemon its name and paths. */
struct config_kept {
    char name[ISCSI_NAME_SIZE];
    uint16_t target_port, initiator_port; /* the numbers of the last port of each kind */
    const char *state_path, *control_path;
    bool failover;
};

/* What the command line can say in place of a file. Each may be NULL or empty. */
struct config_flags {
    const char *const *luns;
    size_t lun_count;
    const char *const *listen;
    size_t listen_count;
    const char *name, *state, *control;
};

enum config_secrets {
    CONFIG_READ_SECRETS,
    CONFIG_SKIP_SECRETS /* opens no file, and leaves every secret empty */
};

extern const char config_default_path[];

/* These three block, may run on any thread, and give one reference. They return 0, -ENOMEM, or
 * another negative errno with a @errmsg that names file, line and cause. */
int config_load(const char *path, struct config **out, struct errmsg *errmsg);
/* @path is for messages, and relative paths in @text start from its folder. */
int config_parse(struct view text, const char *path, enum config_secrets secrets,
                 struct config **out, struct errmsg *errmsg);
int config_from_flags(const struct config_flags *flags, struct config **out, struct errmsg *errmsg);

/* Where a client finds the daemon. Reads no secret, and bears with mistakes elsewhere in the file,
 * since the daemon may be running on an earlier version of it. With a NULL @path: the system's
 * daemon if it runs, otherwise the one that this user started without a file. */
int config_control_path(const char *path, char out[CONTROL_PATH_SIZE], struct errmsg *errmsg);

/* Whether a portal or WWPN of @array is the one in @locator. */
bool array_lists(const struct array *array, const struct locator *locator);
/* The explicit or implicit array that covers the address in @locator, or NULL. */
const struct array *config_array_of(const struct config *config, const struct locator *locator);
bool config_has_port(const struct config *config, uint16_t number);
/* As @config has them; the paths are borrowed. */
struct config_kept config_kept(const struct config *config);
/* A copy of @config with these in place of its own. NULL when out of memory. */
struct config *config_keep(struct config *config, const struct config_kept *kept);

struct config *config_ref(struct config *config);
/* Accepts NULL. */
void config_unref(struct config *config);
