#include "daemon/service/flags.h"

#include <errno.h>
#include <getopt.h>
#include <string.h>

enum option_id {
    OPTION_CONFIG,
    OPTION_CHECK,
    OPTION_LUN,
    OPTION_LISTEN,
    OPTION_NAME,
    OPTION_STATE,
    OPTION_CONTROL,
    OPTION_VERSION,
    OPTION_HELP,
    OPTIONS
};

/* What getopt_long() returns for the first of them: above every short option. */
#define FIRST_LONG_OPTION 256

static const struct {
    const char *name, *argument, *help;
} table[OPTIONS] = {
    [OPTION_CONFIG] = { "config", "FILE", "read the configuration from FILE" },
    [OPTION_CHECK] = { "check", NULL, "only check the configuration" },
    [OPTION_LUN] = { "lun", "DEVICE", "export DEVICE; repeat it for LUNs 1, 2, ..." },
    [OPTION_LISTEN] = { "listen", "ADDR:PORT", "listen here, not on 127.0.0.1:3260; may repeat" },
    [OPTION_NAME] = { "name", "IQN", "the daemon's iSCSI name" },
    [OPTION_STATE] = { "state", "FILE", "the state database" },
    [OPTION_CONTROL] = { "control", "SOCKET", "the socket for xcopyctl" },
    [OPTION_VERSION] = { "version", NULL, "print the version" },
    [OPTION_HELP] = { "help", NULL, "print this help" },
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
    for (size_t i = 0; i < OPTIONS; i++) {
        char usage[32];

        text_format(usage, sizeof(usage), "--%s %s", table[i].name,
                    table[i].argument ? table[i].argument : "");
        (void)fprintf(stream, "  %-20s%s\n", usage, table[i].help);
    }
    (void)fprintf(stream,
                  "\n"
                  "A DEVICE is iscsi://HOST[:PORT]/NAME/LUN, or the path of a file or a disk.\n"
                  "With no option, the configuration is %s.\n"
                  "See xcopyd(8) and xcopyd.conf(5).\n",
                  config_default_path);
}

static int set_once(const char **slot, enum option_id id, struct errmsg *errmsg)
{
    if (*slot)
        return errmsg_set(errmsg, -EINVAL, "--%s is given twice", table[id].name);
    *slot = optarg;
    return 0;
}

static int add_to_list(const char **list, size_t *count, size_t limit, enum option_id id,
                       struct errmsg *errmsg)
{
    if (*count == limit)
        return errmsg_set(errmsg, -EINVAL, "--%s is given more than %zu times", table[id].name,
                          limit);
    list[(*count)++] = optarg;
    return 0;
}

static int take_option(struct daemon_options *options, enum option_id id, struct errmsg *errmsg)
{
    struct config_flags *flags = &options->flags;

    switch (id) {
    case OPTION_CONFIG:
        return set_once(&options->config_path, id, errmsg);
    case OPTION_LUN:
        return add_to_list(options->luns, &flags->lun_count, CONFIG_MAX_LUNS, id, errmsg);
    case OPTION_LISTEN:
        return add_to_list(options->listen, &flags->listen_count, CONFIG_MAX_PORTS, id, errmsg);
    case OPTION_NAME:
        return set_once(&flags->name, id, errmsg);
    case OPTION_STATE:
        return set_once(&flags->state, id, errmsg);
    case OPTION_CONTROL:
        return set_once(&flags->control, id, errmsg);
    default:
        options->check |= id == OPTION_CHECK;
        options->version |= id == OPTION_VERSION;
        options->help |= id == OPTION_HELP;
        return 0;
    }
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
    struct option longs[OPTIONS + 1] = { 0 };

    for (int i = 0; i < OPTIONS; i++)
        longs[i] = (struct option){ table[i].name, table[i].argument != NULL, NULL,
                                    FIRST_LONG_OPTION + i };
    *out = (struct daemon_options){ .flags = { .luns = out->luns, .listen = out->listen } };
    optind = 0;
    for (int code; (code = getopt_long(argc, argv, ":h", longs, NULL)) != -1;) {
        if (code == 'h')
            code = FIRST_LONG_OPTION + OPTION_HELP;

        int error = code >= FIRST_LONG_OPTION
                        ? take_option(out, (enum option_id)(code - FIRST_LONG_OPTION), errmsg)
                        : refuse_option(code, argv[optind - 1], errmsg);

        if (error)
            return error;
    }
    if (optind < argc)
        return errmsg_set(errmsg, -EINVAL,
                          "an argument has no option; a device needs --lun, a file --config");
    return out->help || out->version ? 0 : choose_source(out, errmsg);
}
