#include "daemon/cli/options.h"

#include "transports/device/device.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <string.h>

#define MAX_TIMEOUT_S 3600
#define FIRST_OPTION_CODE 256

/* Where an option applies. A copy or rebuild is also in the daemon, standalone or via. */
enum scope {
    EVERYWHERE = 0,
    IN_JOBS = 1 << 0,
    IN_COPY = 1 << 1,
    IN_REBUILD = 1 << 2,
    IN_DAEMON = 1 << 3,
    IN_STANDALONE = 1 << 4,
    IN_VIA = 1 << 5,
    IN_RESUME = 1 << 6,
    IN_TRANSFERS = IN_COPY | IN_REBUILD,
    IN_CLIENT = IN_STANDALONE | IN_VIA,
};

enum value_kind {
    FLAG,
    TEXT,
    LIST,
    OFFSET,
    SIZE, /* not 0 */
    SECONDS
};

struct command_row {
    const char *name, *operands;
    size_t operand_count;
    unsigned scope;
    int (*run)(const struct options *options);
    const char *help;
};

struct option_row {
    const char *name, *value;
    enum value_kind kind;
    size_t offset;
    unsigned scope;
    const char *help;
};

#define AT(member) offsetof(struct options, member)

/* clang-format off */
static const struct command_row commands[] = {
    { "copy", "SRC DST", 2, IN_COPY, run_copy, "copy a disk, or a range of it" },
    { "rebuild", "DST", 1, IN_REBUILD, run_copy, "write the XOR of the --from disks" },
    { "jobs", "", 0, IN_JOBS, run_jobs, "list jobs, and the copies that hosts asked for" },
    { "wait", "ID", 1, 0, run_wait, "show a job's progress until it ends" },
    { "pause", "ID", 1, 0, run_steer, "stop a job at a checkpoint" },
    { "resume", "ID", 1, IN_RESUME, run_steer, "go on with a paused or failed job" },
    { "cancel", "ID", 1, 0, run_steer, "end a job for good" },
    { "status", "", 0, 0, run_status_report, "show the daemon's state and sessions" },
    { "ports", "", 0, 0, run_ports, "list target and initiator ports" },
    { "luns", "", 0, 0, run_luns, "list the exported LUNs" },
    { "aliases", "", 0, 0, run_aliases, "list the aliases that hosts have set" },
    { "resolve", "NAME", 1, 0, run_resolve, "show how the daemon finds a device" },
    { "metrics", "", 0, 0, run_metrics, "print metrics in Prometheus's text format" },
    { "reload", "", 0, 0, run_reload, "have the daemon read its configuration again" },
};

static const struct option_row option_rows[] = {
    { "config", "FILE", TEXT, AT(config), EVERYWHERE, "the daemon's configuration file" },
    { "control", "PATH", TEXT, AT(control), EVERYWHERE, "the daemon's control socket" },
    { "json", NULL, FLAG, AT(json), EVERYWHERE, "print JSON" },
    { "help", NULL, FLAG, AT(help), EVERYWHERE, "print this help" },
    { "version", NULL, FLAG, AT(version), EVERYWHERE, "print the version" },
    { "all", NULL, FLAG, AT(all), IN_JOBS, "list the whole history, not only its end" },
    { "from", "SRC", LIST, AT(from), IN_REBUILD, "a surviving member; give one for each" },
    { "source-offset", "SIZE", OFFSET, AT(source_at), IN_TRANSFERS, "where to start reading" },
    { "destination-offset", "SIZE", OFFSET, AT(destination_at), IN_TRANSFERS,
      "where to start writing" },
    { "length", "SIZE", SIZE, AT(len_bytes), IN_TRANSFERS, "how much; by default all the rest" },
    { "verify", NULL, FLAG, AT(verify), IN_TRANSFERS, "read everything back and compare" },
    { "rate", "SIZE", SIZE, AT(rate_bytes), IN_TRANSFERS | IN_RESUME,
      "the most to move in a second" },
    { "detach", NULL, FLAG, AT(detach), IN_DAEMON, "print the job's ID and do not wait" },
    { "standalone", NULL, FLAG, AT(standalone), IN_STANDALONE, "run here, with no daemon" },
    { "via", "URL", LIST, AT(via), IN_COPY,
      "send EXTENDED COPY to this manager; may be repeated" },
    { "initiator", "NAME", TEXT, AT(initiator), IN_CLIENT, "the iSCSI name to log in with" },
    { "timeout", "SECONDS", SECONDS, AT(timeout_s), IN_CLIENT,
      "how long a peer may stay unreachable" },
    { "chap-user", "NAME", TEXT, AT(chap.user), IN_CLIENT,
      "for the --via managers, or all --standalone disks" },
    { "chap-secret-file", "FILE", TEXT, AT(chap.secret_file), IN_CLIENT, "and its secret" },
    { "mutual-chap-user", "NAME", TEXT, AT(mutual_chap.user), IN_CLIENT,
      "as whom those targets must authenticate" },
    { "mutual-chap-secret-file", "FILE", TEXT, AT(mutual_chap.secret_file), IN_CLIENT,
      "and its secret" },
    { "source-chap-user", "NAME", TEXT, AT(source_chap.user), IN_CLIENT, "for the sources alone" },
    { "source-chap-secret-file", "FILE", TEXT, AT(source_chap.secret_file), IN_CLIENT,
      "and its secret" },
    { "destination-chap-user", "NAME", TEXT, AT(destination_chap.user), IN_CLIENT,
      "for the destination alone" },
    { "destination-chap-secret-file", "FILE", TEXT, AT(destination_chap.secret_file), IN_CLIENT,
      "and its secret" },
};
/* clang-format on */

static const char *scope_in_words(unsigned scope)
{
    switch (scope) {
    case EVERYWHERE:
        return "every command";
    case IN_JOBS:
        return "jobs";
    case IN_COPY:
        return "copy";
    case IN_REBUILD:
        return "rebuild";
    case IN_DAEMON:
        return "a copy or rebuild in the daemon";
    case IN_STANDALONE:
        return "copy and rebuild, without --via";
    case IN_TRANSFERS | IN_RESUME:
        return "copy, rebuild and resume";
    case IN_CLIENT:
        return "--standalone and --via";
    default:
        return "copy and rebuild";
    }
}

static void print_help_line(const char *prefix, const char *name, const char *value,
                            const char *help)
{
    char left[64];
    text_format(left, sizeof(left), "%s%s %s", prefix, name, value ? value : "");
    if (strlen(left) > 26)
        printf("  %s\n  %-26s %s\n", left, "", help);
    else
        printf("  %-26s %s\n", left, help);
}

void command_line_print_help(void)
{
    printf("Usage: xcopyctl [OPTION...] COMMAND\n\nCommands:\n");
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        print_help_line("", commands[i].name, commands[i].operands, commands[i].help);
    for (size_t i = 0; i < COUNT_OF(option_rows); i++) {
        const struct option_row *row = &option_rows[i];
        if (i == 0 || row->scope != row[-1].scope)
            printf("\nFor %s:\n", scope_in_words(row->scope));
        print_help_line("--", row->name, row->value, row->help);
    }
    printf("\nA device is iscsi://HOST[:PORT]/NAME/LUN, iscsi:///NAME/LUN, fc://WWPN/LUN,\n"
           "naa.HEX, lun:N or a path. A SIZE is in bytes, or like 64K, 100M or 1.5G.\n"
           "Exit status: 0 done, 1 failed, 2 wrong usage or configuration.\n");
}

static int set_number(const struct option_row *row, const char *text, uint64_t *out,
                      struct errmsg *errmsg)
{
    if (row->kind == SECONDS) {
        if (text_parse_number(text, MAX_TIMEOUT_S, out) == 0 && *out > 0)
            return 0;
        return errmsg_set(errmsg, -EINVAL, "--%s takes 1 to %d seconds, not \"%s\"", row->name,
                          MAX_TIMEOUT_S, text);
    }
    char size[64];
    size_t len = strlen(text);
    bool whole = text_copy(size, sizeof(size), text);
    if (whole && row->offset == AT(rate_bytes) && len > 2 && strcmp(text + len - 2, "/s") == 0)
        size[len - 2] = '\0';
    if (!whole || text_parse_size(size, out) < 0 || *out > DEVICE_MAX_BYTES)
        return errmsg_set(errmsg, -EINVAL, "--%s takes a size such as 4096 or 100M, not \"%s\"",
                          row->name, text);
    if (row->kind == SIZE && *out == 0)
        return errmsg_set(errmsg, -EINVAL, "--%s must be more than 0", row->name);
    return 0;
}

static int set_option(const struct option_row *row, const char *text, struct options *options,
                      struct errmsg *errmsg)
{
    void *member = (char *)options + row->offset;
    struct text_list *list = member;
    switch (row->kind) {
    case FLAG:
        *(bool *)member = true;
        return 0;
    case TEXT:
        *(const char **)member = text;
        return 0;
    case LIST:
        if (list->count == MAX_LISTED)
            return errmsg_set(errmsg, -EINVAL, "--%s may be given at most %d times", row->name,
                              MAX_LISTED);
        list->each[list->count++] = text;
        return 0;
    default:
        return set_number(row, text, member, errmsg);
    }
}

static int refuse_option(int code, const char *argument, struct errmsg *errmsg)
{
    if (optopt >= FIRST_OPTION_CODE)
        return errmsg_set(errmsg, -EINVAL, "--%s %s", option_rows[optopt - FIRST_OPTION_CODE].name,
                          code == ':' ? "needs a value" : "takes no value");
    if (optopt != 0)
        return errmsg_set(errmsg, -EINVAL, "unknown option -%c", optopt);
    return errmsg_set(errmsg, -EINVAL, "unknown option %.*s", (int)strcspn(argument, "="),
                      argument);
}

static int take_option(int code, const char *argument, struct options *options, bool *given,
                       struct errmsg *errmsg)
{
    if (code == 'h') {
        options->help = true;
        return 0;
    }
    if (code < FIRST_OPTION_CODE)
        return refuse_option(code, argument, errmsg);
    const struct option_row *row = &option_rows[code - FIRST_OPTION_CODE];
    if (given[row - option_rows] && row->kind != LIST && row->kind != FLAG)
        return errmsg_set(errmsg, -EINVAL, "--%s is given twice", row->name);
    given[row - option_rows] = true;
    return set_option(row, optarg, options, errmsg);
}

static int read_options(int argc, char **argv, struct options *options, bool *given,
                        struct errmsg *errmsg)
{
    struct option table[COUNT_OF(option_rows) + 1] = { 0 };
    for (int i = 0; i < (int)COUNT_OF(option_rows); i++)
        table[i] = (struct option){ .name = option_rows[i].name,
                                    .has_arg = option_rows[i].kind != FLAG,
                                    .val = FIRST_OPTION_CODE + i };
    /* It reads on after a mistake, so that a later --json is heeded in reporting it. */
    int error = 0;
    optind = 0;
    for (int code; (code = getopt_long(argc, argv, ":h", table, NULL)) != -1;) {
        if (take_option(code, argv[optind - 1], options, given, error ? NULL : errmsg) < 0)
            error = -EINVAL;
    }
    return error;
}

static int check_combination(const struct command_row *command, const struct options *options,
                             const bool *given, struct errmsg *errmsg)
{
    unsigned scope = command->scope;
    if (scope & IN_TRANSFERS)
        scope |= options->via.count > 0 ? IN_VIA : options->standalone ? IN_STANDALONE : IN_DAEMON;
    for (size_t i = 0; i < COUNT_OF(option_rows); i++) {
        const struct option_row *row = &option_rows[i];
        if (given[i] && row->scope != EVERYWHERE && !(row->scope & scope))
            return errmsg_set(errmsg, -EINVAL, "--%s is only for %s", row->name,
                              scope_in_words(row->scope));
    }
    if (command->scope == IN_REBUILD && options->from.count == 0)
        return errmsg_set(errmsg, -EINVAL, "rebuild needs a --from for each surviving member");
    return 0;
}

int command_line_parse(int argc, char **argv, struct options *out, struct errmsg *errmsg)
{
    bool given[COUNT_OF(option_rows)] = { 0 };
    *out = (struct options){ 0 };
    int error = read_options(argc, argv, out, given, errmsg);
    out->help |= error == 0 && optind < argc && strcmp(argv[optind], "help") == 0;
    if (error < 0 || out->help || out->version)
        return error;
    if (optind >= argc)
        return errmsg_set(errmsg, -EINVAL, "no command is given");

    const struct command_row *command = commands;
    while (strcmp(command->name, argv[optind]) != 0) {
        if (++command == commands + COUNT_OF(commands))
            return errmsg_set(errmsg, -EINVAL, "unknown command \"%s\"", argv[optind]);
    }
    if ((size_t)(argc - optind - 1) != command->operand_count)
        return errmsg_set(errmsg, -EINVAL, "%s takes %s", command->name,
                          command->operand_count > 0 ? command->operands : "no operand");
    for (size_t i = 0; i < command->operand_count; i++)
        out->operands[i] = argv[(size_t)optind + 1 + i];
    out->command = command->name;
    out->run = command->run;
    return check_combination(command, out, given, errmsg);
}
