/* xcopyctl's command line, parsed. subcommands.h has the tables that it is parsed by. */
#pragma once

#include "daemon/service/option_table.h"

#define MAX_LISTED 255

enum exit_status {
    EXIT_DONE = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2,
    EXIT_UNREADABLE = 3, /* a salvage has left bad blocks */
    /* Those of `compare` are cmp(1)'s. */
    EXIT_DIFFERENT = 1,
    EXIT_TROUBLE = 2
};

struct login_option {
    const char *user, *secret_file;
};

/* The text is borrowed from argv. */
struct options {
    const struct subcommand *subcommand; /* NULL if none was recognised */
    const char *command;                 /* its name */
    char *const *operands;
    size_t operand_count;

    bool help, version, json;
    const char *config, *control;
    const char *batch, *progress;
    uint64_t parallel;
    bool dry_run, yes, no_clobber;
    bool detach, standalone, all, ready;
    uint64_t rate_bytes, len_bytes, source_at, destination_at, timeout_s;
    const char *verify; /* NULL, "" or "allocated" */
    const char *salvage, *since;
    uint64_t retries;
    bool changes, full;
    const char *rate_to_explain; /* a --rate such as 80Mb/s, which may have been meant as bits */
    struct text_list from, via;
    const char *initiator;
    const char *source_format, *destination_format;
    bool follow_backing;
    struct login_option chap, mutual_chap, source_chap, destination_chap;
};

/* Returns 0 or -EINVAL. May reorder @argv. */
int command_line_parse(int argc, char **argv, struct options *out, struct errmsg *errmsg);
