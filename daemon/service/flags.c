#include "daemon/service/flags.h"

#include <errno.h>
#include <getopt.h>
#include <string.h>

/* What getopt_long() returns for the first row: above every short option. */
#define FIRST_LONG_OPTION 256

#define MEMBER(name) .member_at = offsetof(struct daemon_options, name)
#define COUNT(name, most) .count_at = offsetof(struct daemon_options, name), .limit = (most)

/* An option sets a bool, or with an argument a string, or with a limit the next of a list. */
static const struct daemon_flag {
    const char *name, *argument, *help;
    size_t member_at, count_at, limit;
} table[] = {
    { "config", "FILE", "read the configuration from FILE", MEMBER(config_path) },
    { "check", NULL, "only check the configuration", MEMBER(check) },
    { "lun", "DEVICE", "export DEVICE; repeat it for LUNs 1, 2, ...", MEMBER(luns),
      COUNT(flags.lun_count, CONFIG_MAX_LUNS) },
    { "listen", "ADDR:PORT", "listen here, not on 127.0.0.1:3260; may repeat", MEMBER(listen),
      COUNT(flags.listen_count, CONFIG_MAX_PORTS) },
    { "name", "IQN", "the daemon's iSCSI name", MEMBER(flags.name) },
    { "state", "FILE", "the state database", MEMBER(flags.state) },
    { "control", "SOCKET", "the socket for xcopyctl", MEMBER(flags.control) },
    { "version", NULL, "print the version", MEMBER(version) },
    { "help", NULL, "print this help", MEMBER(help) },
};

void daemon_options_print_help(FILE *stream)
{
    (void)fputs("Usage: xcopyd [--config FILE] [--check]\n"
                "       xcopyd --lun DEVICE [--lun DEVICE ...] [--listen ADDR:PORT] [OPTION ...]\n"
                "\n"
                "A SCSI third-party copy manager. It stays in the foreground; SIGTERM stops it\n"
                "and SIGHUP reloads the configuration.\n"
                "\n",
                stream);
    for (size_t i = 0; i < COUNT_OF(table); i++) {
        char usage[32];

        text_format(usage, sizeof(usage), "--%s %s", table[i].name,
                    table[i].argument ? table[i].argument : "");
        (void)fprintf(stream, "  %-20s%s\n", usage, table[i].help);
    }
    (void)fprintf(
        stream,
        "\n"
        "A DEVICE is iscsi://HOST[:PORT]/NAME/LUN, nbd://HOST[:PORT]/EXPORT, or the path\n"
        "of a file or a disk.\n"
        "With no option, the configuration is %s.\n"
        "See xcopyd(8) and xcopyd.conf(5).\n",
        config_default_path);
}

static int take_option(struct daemon_options *options, const struct daemon_flag *flag,
                       struct errmsg *errmsg)
{
    void *member = (char *)options + flag->member_at;

    if (!flag->argument) {
        *(bool *)member = true;
        return 0;
    }
    const char **values = member;
    size_t *count = flag->limit ? (size_t *)(void *)((char *)options + flag->count_at) : NULL;
    if (!count && *values)
        return errmsg_set(errmsg, -EINVAL, "--%s is given twice", flag->name);
    if (count && *count == flag->limit)
        return errmsg_set(errmsg, -EINVAL, "--%s is given more than %zu times", flag->name,
                          flag->limit);
    values[count ? (*count)++ : 0] = optarg;
    return 0;
}

static int refuse_option(int code, const char *word, struct errmsg *errmsg)
{
    if (code == ':')
        return errmsg_set(errmsg, -EINVAL, "%.64s needs a value", word);
    if (optopt >= FIRST_LONG_OPTION)
        return errmsg_set(errmsg, -EINVAL, "--%s takes no value",
                          table[optopt - FIRST_LONG_OPTION].name);
    if (optopt)
        return errmsg_set(errmsg, -EINVAL, "unknown option -%c", optopt);
    return errmsg_set(errmsg, -EINVAL, "unknown option %.*s", (int)min_u64(strcspn(word, "="), 64),
                      word);
}

static int choose_source(struct daemon_options *options, struct errmsg *errmsg)
{
    const struct config_flags *flags = &options->flags;
    bool without_file = flags->lun_count > 0 || flags->listen_count > 0;
    bool has_details = flags->name || flags->state || flags->control;

    if (options->config_path && (without_file || has_details))
        return errmsg_set(errmsg, -EINVAL,
                          "--config goes with --check only; put the other settings in the file");
    if (has_details && !without_file)
        return errmsg_set(errmsg, -EINVAL,
                          "--name, --state and --control go with --lun or --listen");
    if (!without_file && !options->config_path)
        options->config_path = config_default_path;
    return 0;
}

int daemon_options_parse(int argc, char **argv, struct daemon_options *out, struct errmsg *errmsg)
{
    struct option longs[COUNT_OF(table) + 1] = { 0 };

    for (int i = 0; i < (int)COUNT_OF(table); i++)
        longs[i] = (struct option){ table[i].name, table[i].argument != NULL, NULL,
                                    FIRST_LONG_OPTION + i };
    *out = (struct daemon_options){ .flags = { .luns = out->luns, .listen = out->listen } };
    optind = 0;
    for (int code; (code = getopt_long(argc, argv, ":h", longs, NULL)) != -1;) {
        int error = 0;
        if (code == 'h')
            out->help = true;
        else if (code >= FIRST_LONG_OPTION)
            error = take_option(out, &table[code - FIRST_LONG_OPTION], errmsg);
        else
            error = refuse_option(code, argv[optind - 1], errmsg);
        if (error)
            return error;
    }
    if (optind < argc)
        return errmsg_set(errmsg, -EINVAL,
                          "an argument has no option; a device needs --lun, a file --config");
    return out->help || out->version ? 0 : choose_source(out, errmsg);
}
