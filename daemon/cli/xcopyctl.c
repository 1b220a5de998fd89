#include "daemon/cli/output.h"
#include "transports/support/log.h"

#include <signal.h>
#include <stdio.h>

/* The libraries' own messages would repeat ours, and break the progress bar. */
static void discard(enum log_level level, const struct call_site *env, const char *message)
{
    (void)level;
    (void)env;
    (void)message;
}

int main(int argc, char **argv)
{
    reserve_standard_streams();
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    log_set_sink(discard);

    struct options options;
    struct errmsg errmsg;
    int status = EXIT_DONE;
    if (command_line_parse(argc, argv, &options, &errmsg) < 0)
        status = fail(&options, EXIT_USAGE, "%s; see xcopyctl --help", errmsg.text);
    else if (options.help)
        command_line_print_help();
    else if (options.version)
        printf("xcopyctl %s\n", XCOPYD_VERSION);
    else
        status = options.run(&options);

    if ((fflush(stdout) != 0 || ferror(stdout)) && status == EXIT_DONE) {
        say("cannot write to standard output");
        status = EXIT_FAILED;
    }
    return status;
}
