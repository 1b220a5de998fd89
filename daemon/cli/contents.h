/* What a disk is and what it holds, as `info --json` prints it. The disk's bytes are untrusted, so
 * this is the only place that parses them, and the daemon does not link it. */
#pragma once

#include "daemon/cli/inspector.h"

enum probe_depth {
    PROBE_START,      /* one read: a partition table, an image's header, and most file systems */
    PROBE_PARTITIONS, /* every signature that libblkid knows, also inside the partitions */
    PROBE_DETAILS,    /* and the vendor, reservations and allocation */
};

/* Returns 0, or as inspector_ask(). What could not be read is passed over, with a "read_error". */
int disk_probe(struct inspector *inspector, const char *name, enum login_role role,
               enum probe_depth depth, json_t **out, struct errmsg *errmsg);
/* Begins what a later disk_probe() with these arguments ends; see inspector_ask_ahead(). */
void disk_probe_ahead(struct inspector *inspector, const char *name, enum login_role role,
                      enum probe_depth depth);

/* Whether anything was recognised on a disk that was probed. */
bool disk_holds_something(const json_t *disk);
/* 'gpt with ext4 "root", swap', "nothing known", ... */
struct errmsg disk_contents_text(const json_t *disk);
/* Adds those of one disk or partition to a list in words. */
void append_signatures(const json_t *signatures, char *out, size_t size);
/* "qcow2", "gzip", ... if the bytes start like such a file; otherwise NULL. */
const char *image_format_of(struct view start);
