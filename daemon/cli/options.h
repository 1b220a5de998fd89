/* xcopyctl's command line: one table of commands and one of options, which also make the help. */
#pragma once

#include "transports/support/text.h"

#define MAX_LISTED 255

enum exit_status {
    EXIT_DONE = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2
};

struct text_list {
    const char *each[MAX_LISTED];
    size_t count;
};

struct login_option {
    const char *user, *secret_file;
};

/* The text is borrowed from argv. */
struct options {
    int (*run)(const struct options *options); /* returns the exit status */
    const char *command;
    const char *operands[2];

    bool help, version, json;
    const char *config, *control;
    bool detach, verify, standalone, all;
    uint64_t rate_bytes, len_bytes, source_at, destination_at, timeout_s;
    struct text_list from, via;
    const char *initiator;
    struct login_option chap, mutual_chap, source_chap, destination_chap;
};

/* Returns 0 or -EINVAL. May reorder @argv. */
int command_line_parse(int argc, char **argv, struct options *out, struct errmsg *errmsg);
void command_line_print_help(void);

int run_copy(const struct options *options); /* and rebuild */
int run_jobs(const struct options *options);
int run_wait(const struct options *options);
int run_steer(const struct options *options); /* pause, resume and cancel */
int run_status_report(const struct options *options);
int run_ports(const struct options *options);
int run_luns(const struct options *options);
int run_aliases(const struct options *options);
int run_resolve(const struct options *options);
int run_metrics(const struct options *options);
int run_reload(const struct options *options);
