#include "daemon/service/flags.h"

#include <errno.h>
#include <getopt.h>
#include <string.h>

#define AT(member) offsetof(struct daemon_options, member)

_Static_assert(CONFIG_MAX_LUNS <= TEXT_LIST_ROOM, "raise TEXT_LIST_ROOM");

static const struct option_row rows[] = {
    { "config", "FILE", VALUE_TEXT, AT(config_path), .help = "read the configuration from FILE" },
    { "check", NULL, VALUE_NONE, AT(check), .help = "only check the configuration" },
    { "lun", "DEVICE", VALUE_LIST, AT(luns), "export DEVICE; repeat it for LUNs 1, 2, ...",
      .max = CONFIG_MAX_LUNS },
    { "listen", "ADDR:PORT", VALUE_LIST, AT(listen),
      "listen here, not on 127.0.0.1:3260; may repeat", .max = CONFIG_MAX_PORTS },
    { "name", "IQN", VALUE_TEXT, AT(flags.name), .help = "the daemon's iSCSI name" },
    { "state", "FILE", VALUE_TEXT, AT(flags.state), .help = "the state database" },
    { "control", "SOCKET", VALUE_TEXT, AT(flags.control), .help = "the socket for xcopyctl" },
    { "version", NULL, VALUE_NONE, AT(version), .help = "print the version" },
    { "help", NULL, VALUE_NONE, AT(help), .help = "print this help" },
    { 0 },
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
    for (const struct option_row *row = rows; row->name; row++)
        (void)fprintf(stream, "  --%s %-*s%s\n", row->name, 17 - (int)strlen(row->name),
                      row->value ? row->value : "", row->help);
    (void)fprintf(
        stream,
        "\n"
        "A DEVICE is iscsi://HOST[:PORT]/NAME/LUN, nbd://HOST[:PORT]/EXPORT, or the path\n"
        "of a file or a disk.\n"
        "With no option, the configuration is %s.\n"
        "See xcopyd(8) and xcopyd.conf(5).\n",
        config_default_path);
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
    bool given[MAX_OPTION_ROWS] = { 0 };

    *out =
        (struct daemon_options){ .flags = { .luns = out->luns.each, .listen = out->listen.each } };
    if (options_read(argc, argv, rows, NULL, out, given, errmsg) < 0)
        return -EINVAL;
    out->flags.lun_count = out->luns.count;
    out->flags.listen_count = out->listen.count;
    if (optind < argc)
        return errmsg_set(errmsg, -EINVAL,
                          "an argument has no option; a device needs --lun, a file --config");
    return out->help || out->version ? 0 : choose_source(out, errmsg);
}
