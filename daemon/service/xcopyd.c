/* The daemon's main(): flags, then the configuration, then --check or the service. */
#include "daemon/luns/lun.h"
#include "daemon/service/flags.h"
#include "daemon/service/service.h"
#include "daemon/service/systemd.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define EXIT_USAGE 2

static int finish_output(void)
{
    return fflush(stdout) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

static void warn_of_move(void *config, unsigned number, const char *moved_to)
{
    const struct lun_config *lines = ((const struct config *)config)->luns;
    struct call_site own_limit = { .file = __FILE__, .line = __LINE__ };

    for (size_t i = 0; i < ((const struct config *)config)->lun_count; i++) {
        if (lines[i].number == number && lines[i].device && strcmp(lines[i].device, moved_to) != 0)
            log_write(&own_limit, LEVEL_WARNING, "%s", lun_line_to_edit(&lines[i], moved_to).text);
    }
}

static int report_check(const struct daemon_options *options, struct config *config)
{
    char source[LOCATOR_PATH_SIZE];

    if (config->state_path)
        state_peek_moved_luns(config->state_path, warn_of_move, config);
    text_escape(source, sizeof(source),
                options->config_path ? options->config_path : "the command line");
    (void)printf("%s is valid: %s\n", source, describe_config(config).text);
    return finish_output();
}

int main(int argc, char **argv)
{
    static struct daemon_options options;
    struct config *config;
    struct errmsg errmsg;

    reserve_standard_streams();
    use_journal_if_connected();
    if (daemon_options_parse(argc, argv, &options, &errmsg) < 0) {
        log_error("%s; see xcopyd --help", errmsg.text);
        return EXIT_USAGE;
    }
    if (options.help)
        daemon_options_print_help(stdout);
    else if (options.version)
        (void)puts("xcopyd " XCOPYD_VERSION);
    if (options.help || options.version)
        return finish_output();

    service_prepare_process();

    int error = options.config_path ? config_load(options.config_path, &config, &errmsg)
                                    : config_from_flags(&options.flags, &config, &errmsg);

    if (error) {
        bool lacks_default = error == -ENOENT && options.config_path == config_default_path;

        log_error("%s%s", errmsg.text, lacks_default ? "; give --config FILE or --lun DEVICE" : "");
        return error == -ENOMEM ? EXIT_FAILURE : EXIT_USAGE;
    }
    log_config_warnings(config);

    int status =
        options.check ? report_check(&options, config) : service_run(config, options.config_path);

    config_unref(config);
    return status;
}
