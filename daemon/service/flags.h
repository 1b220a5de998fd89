/* The command line of xcopyd. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/service/option_table.h"

#include <stdio.h>

struct daemon_options {
    const char *config_path; /* NULL if @flags stand in for a file */
    struct config_flags flags;
    bool check, help, version;
    struct text_list luns, listen;
};

/* Borrows from @argv. Returns 0 or -EINVAL. */
int daemon_options_parse(int argc, char **argv, struct daemon_options *out, struct errmsg *errmsg);
void daemon_options_print_help(FILE *stream);
