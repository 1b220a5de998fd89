/* Opens the parts, waits for the disks' first try, serves, and closes the parts again. A signal
 * only sets a flag or starts a reload, so each of these steps runs to its end. A stop that outlasts
 * its limit ends the process, which loses no more than a crash does. */
#include "daemon/service/service.h"
#include "daemon/jobs/jobs.h"
#include "daemon/server/server.h"
#include "daemon/service/parts.h"
#include "daemon/service/reload.h"
#include "daemon/service/systemd.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>
#include <uv.h>

static const int signal_numbers[] = { SIGTERM, SIGINT, SIGHUP };

struct service {
    struct loop *loop;
    struct parts parts;
    struct watchdog watchdog;
    uv_signal_t signals[COUNT_OF(signal_numbers)];
    size_t signal_count;
    struct timer start_limit, stop_limit;
    uint32_t stop_timeout_ms;
    bool settled, serving, stop_asked, reload_asked;
};

static void mask_signal(int how, int number)
{
    sigset_t set;

    sigemptyset(&set);
    sigaddset(&set, number);
    pthread_sigmask(how, &set, NULL);
}

void service_prepare_process(void)
{
    struct rlimit files;

    mask_signal(SIG_BLOCK, SIGHUP);
    /* The write that raises either of these fails too, and is handled where it happens. */
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

static void give_up_stopping(struct timer *timer)
{
    log_error("a device has not answered within stop_timeout (%u s); stopping without it. Jobs go "
              "on from their last checkpoint",
              CONTAINER_OF(timer, struct service, stop_limit)->stop_timeout_ms / 1000);
    _exit(EXIT_FAILURE);
}

static void begin_stop(struct service *service)
{
    if (service->stop_asked)
        return;
    if (service->serving)
        service->stop_timeout_ms = service->parts.services.config->stop_timeout_ms;
    service->stop_asked = true;
    service->serving = false;
    timer_start(service->loop, &service->stop_limit, service->stop_timeout_ms, give_up_stopping);
}

static void on_signal(uv_signal_t *handle, int number)
{
    struct service *service = handle->data;

    if (number != SIGHUP)
        begin_stop(service);
    else if (service->serving)
        reloader_request(service->parts.services.reloader, NULL);
    else
        service->reload_asked = true;
}

static int catch_signals(struct service *service, struct errmsg *errmsg)
{
    for (size_t i = 0; i < COUNT_OF(signal_numbers); i++) {
        uv_signal_t *handle = &service->signals[i];
        int error = uv_signal_init(loop_uv(service->loop), handle);

        if (!error) {
            service->signal_count++;
            handle->data = service;
            error = uv_signal_start(handle, on_signal, signal_numbers[i]);
        }
        if (error)
            return errmsg_set(errmsg, error, "cannot catch signals: %s", uv_strerror(error));
        mask_signal(SIG_UNBLOCK, signal_numbers[i]);
    }
    return 0;
}

/* Blocked first, or one more signal would now kill a process that has stopped in good order. */
static void release_signals(struct service *service)
{
    for (size_t i = 0; i < COUNT_OF(signal_numbers); i++)
        mask_signal(SIG_BLOCK, signal_numbers[i]);
    for (size_t i = 0; i < service->signal_count; i++)
        uv_close((uv_handle_t *)&service->signals[i], NULL);
}

static void on_settled(void *context)
{
    ((struct service *)context)->settled = true;
}

static void stop_waiting(struct timer *timer)
{
    log_warning("some disks have not answered in %d seconds; going on without them", START_WAIT_S);
    on_settled(CONTAINER_OF(timer, struct service, start_limit));
}

static void await_disks(struct service *service)
{
    timer_start(service->loop, &service->start_limit, UINT64_C(1000) * START_WAIT_S, stop_waiting);
    server_await_units(service->parts.services.server, on_settled, service);
    while (!service->settled && !service->stop_asked)
        loop_step(service->loop);
    timer_stop(&service->start_limit);
}

/* Scripts wait for this line, so no log level hides it. */
static void announce(const struct config *config)
{
    struct errmsg status = describe_config(config);

    log_set_level(LEVEL_INFO);
    log_info("ready: %s with %s; control socket %s", config->name, status.text,
             config->control_path);
    log_set_level(config->log_level);
    notify_ready(status.text);
}

static void serve(struct service *service)
{
    await_disks(service);
    if (service->stop_asked)
        return;
    jobs_resume_saved(service->parts.services.jobs);
    announce(service->parts.services.config);
    service->serving = true;
    if (service->reload_asked)
        reloader_request(service->parts.services.reloader, NULL);
    loop_run_until(service->loop, &service->stop_asked);
}

static int start(struct service *service, struct config *config, const char *config_path,
                 struct errmsg *errmsg)
{
    int error = catch_signals(service, errmsg);

    if (error)
        return error;
    watchdog_start(&service->watchdog, service->loop);
    service->parts.services.loop = service->loop;
    service->parts.services.reloader = reloader_new(&service->parts.services, config_path);
    if (!service->parts.services.reloader)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    return parts_open(&service->parts, config, errmsg);
}

static void stop(struct service *service)
{
    begin_stop(service);
    reloader_free(service->parts.services.reloader);
    parts_close(&service->parts);
    timer_stop(&service->stop_limit);
    watchdog_stop(&service->watchdog);
    release_signals(service);
    loop_free(service->loop);
}

int service_run(struct config *config, const char *config_path)
{
    struct service service = { .loop = loop_new(), .stop_timeout_ms = config->stop_timeout_ms };
    struct errmsg errmsg = { "" };

    if (!service.loop) {
        log_error("cannot make the event loop");
        return EXIT_FAILURE;
    }
    log_set_level(config->log_level);
    if (start(&service, config, config_path, &errmsg) < 0) {
        log_error("%s", errmsg.text);
        notify_failed(errmsg.text);
        stop(&service);
        return EXIT_FAILURE;
    }
    serve(&service);
    log_info("stopping");
    notify_stopping();
    stop(&service);
    log_info("stopped");
    return EXIT_SUCCESS;
}
