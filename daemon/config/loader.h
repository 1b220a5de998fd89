/* The state of building a configuration from a document, and the readers of values that its
 * sections share. Each file in sections/ has the table of one kind of section, with a function for
 * each key. The first mistake ends the build, and what was built so far is freed with the
 * configuration. */
#pragma once

#include "daemon/config/document.h"

struct loader {
    const struct document *document;
    enum config_secrets secrets;
    struct config *config;
    struct errmsg *errmsg;

    /* Where a mistake is reported. @key is NULL outside a key's apply(). */
    const struct section *section;
    const char *key;
    unsigned line;

    /* What the section is building. */
    struct array *array;
    struct lun_config *lun;
    struct host_config *host;
    struct initiator_port *initiator_port;
    struct chap *chap, *mutual_chap;
};

int config_build(const struct document *document, enum config_secrets secrets, struct config **out,
                 struct errmsg *errmsg);

/* Renames the daemon, and the initiator ports that share its name. */
void config_rename(struct config *config, const char *name);

/* Returns -EINVAL. Both put file, line and key before the text. */
PRINTF_LIKE(2) int loader_fail(struct loader *loader, const char *format, ...);
PRINTF_LIKE(2) void loader_warn(struct loader *loader, const char *format, ...);
int loader_no_memory(struct loader *loader);

/* One of the words that a value may be. */
struct value_word {
    const char *text;
    int meaning;
};
/* The meaning of @text, in capitals or not, or -1. A NULL word ends @words. */
int word_meaning(const struct value_word *words, const char *text);

/* Each of these returns 0, or the result of loader_fail() or loader_no_memory(). */
int read_switch(struct loader *loader, const char *value, bool *out);
int read_size(struct loader *loader, char *value, uint64_t *out_bytes);
int read_iscsi_name(struct loader *loader, const char *value, char out[ISCSI_NAME_SIZE]);
int read_endpoint(struct loader *loader, const char *value, uint16_t default_port,
                  struct endpoint *out);
int read_wwpn(struct loader *loader, const char *value, uint64_t *out);
/* Gives an absolute path from malloc(). */
int read_path(struct loader *loader, const char *value, char **out);

/* Items are separated by commas, and may each be quoted. */
int read_list(struct loader *loader, char *list, int (*read_item)(struct loader *, char *item));

/* The keys that [array] and [host] share, and their check at the end of the section. */
int apply_chap_user(struct loader *loader, char *value);
int apply_secret_file(struct loader *loader, char *value);
int apply_secret_credential(struct loader *loader, char *value);
int check_chap(struct loader *loader);

/* clang-format off */
#define CHAP_KEYS(prefix) \
    { prefix "_user", .apply = apply_chap_user }, \
    { prefix "_secret_file", .apply = apply_secret_file }, \
    { prefix "_secret_credential", .apply = apply_secret_credential }
/* clang-format on */
