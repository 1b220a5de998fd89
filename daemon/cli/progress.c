/* The progress bar, and --progress json. There is one terminal, so there is one bar. */
#include "daemon/cli/output.h"
#include "transports/support/loop.h"

#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>
#include <uv.h>

#define REDRAW_NS (100 * NS_PER_MS)
#define RATE_WINDOW_NS (3 * NS_PER_S)
#define BAR_MAX_WIDTH 30

struct sample {
    uint64_t at_ns, done;
};

static struct {
    bool visible;
    char label[16];
    uint64_t due_ns;
    struct sample older, newer; /* the rate is taken from @older, one to two windows back */
} bar;

void progress_clear(void)
{
    if (bar.visible)
        (void)fputs("\r\033[K", stderr);
    bar.visible = false;
}

static double measure_rate(const char *label, struct sample now)
{
    if (strcmp(label, bar.label) != 0 || now.done < bar.newer.done) {
        text_copy(bar.label, sizeof(bar.label), label);
        bar.older = bar.newer = now;
    } else if (now.at_ns - bar.newer.at_ns >= RATE_WINDOW_NS) {
        bar.older = bar.newer;
        bar.newer = now;
    }
    double seconds = (double)(now.at_ns - bar.older.at_ns) / (double)NS_PER_S;
    return seconds > 0 ? (double)(now.done - bar.older.done) / seconds : 0;
}

static size_t terminal_width(void)
{
    struct winsize size;
    return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 1 ? size.ws_col : 80;
}

static void draw(const char *label, double share, const char *figures)
{
    static const char full[BAR_MAX_WIDTH + 1] = "##############################";
    size_t room = terminal_width() - 1;
    size_t width =
        min_u64(room - min_u64(room, strlen(label) + strlen(figures) + 4), BAR_MAX_WIDTH);
    char line[256];
    if (width >= 5)
        text_format(line, sizeof(line), "%s [%-*.*s] %s", label, (int)width,
                    (int)(share * (double)width), full, figures);
    else
        text_format(line, sizeof(line), "%s %s", label, figures);
    (void)fprintf(stderr, "\r%.*s\033[K", (int)room, line);
    bar.visible = true;
}

static void print_progress_line(const struct progress *progress, double rate)
{
    uint64_t left = progress->total - min_u64(progress->done, progress->total);
    json_t *jobs = progress->jobs > 1 ? json_count(progress->jobs) : NULL;
    /* clang-format off */
    json_auto_t *line = json_pack("{so* ss so so so so* so* so*}",
        "id", progress->id ? json_count(progress->id) : NULL,
        "phase", progress->label,
        "bytes_done", json_count(progress->done),
        "bytes_total", json_count(progress->total),
        "bytes_per_second", json_count((uint64_t)rate),
        "seconds_left", rate >= 1 && left > 0 ? json_count(left / (uint64_t)rate) : NULL,
        "jobs_ended", jobs ? json_count(progress->jobs_ended) : NULL,
        "jobs", jobs);
    /* clang-format on */
    char text[512];
    size_t len = json_dumpb(line, text, sizeof(text), JSON_COMPACT);
    if (len > 0 && len <= sizeof(text))
        (void)fprintf(stderr, "%.*s\n", (int)len, text);
}

void progress_end(const struct options *options, const struct progress *progress)
{
    progress_clear();
    if (options->progress)
        print_progress_line(progress, 0);
}

void progress_show(const struct options *options, const struct progress *progress)
{
    const char *label = progress->label;
    uint64_t total = progress->total;
    struct sample now = { uv_hrtime(), min_u64(progress->done, total ? total : UINT64_MAX) };
    if (now.at_ns < bar.due_ns ||
        (!options->progress &&
         (options->json || (total | now.done) == 0 || !isatty(STDERR_FILENO))))
        return;
    uint64_t period_ns = options->progress ? NS_PER_S : REDRAW_NS;
    bar.due_ns = (now.at_ns - bar.due_ns < period_ns ? bar.due_ns : now.at_ns) + period_ns;
    double rate = measure_rate(label, now);
    if (options->progress) {
        print_progress_line(progress, rate);
        return;
    }
    if (total == 0) {
        (void)fprintf(stderr, "\r%s %s, %s/s\033[K", label, text_size(now.done).text,
                      text_size((uint64_t)rate).text);
        bar.visible = true;
        return;
    }
    double share = (double)now.done / (double)total;
    char figures[128];
    text_format(figures, sizeof(figures), "%3d%% of %s", (int)(100 * share), text_size(total).text);
    if (rate >= 1) {
        double left_s = (double)(total - now.done) / rate;
        text_append(figures, sizeof(figures), ", %s/s, ", text_size((uint64_t)rate).text);
        if (left_s < 59)
            text_append(figures, sizeof(figures), "%d s left", (int)left_s + 1);
        else
            text_append(figures, sizeof(figures), "%s left", duration_text(left_s).text);
    }
    if (progress->jobs > 1)
        text_append(figures, sizeof(figures), ", %zu of %zu ended", progress->jobs_ended,
                    progress->jobs);
    draw(label, share, figures);
}

void progress_show_job(const struct options *options, const json_t *job)
{
    const char *phase = json_text_at(job, "phase");
    const char *label = strcmp(json_text_at(job, "state"), "paused") == 0 ? "paused" : "copying";
    const char *key = strcmp(phase, "verifying") == 0 ? "bytes_verified" : "bytes_done";
    if (strcmp(phase, "checking") != 0)
        say_warnings(job);
    progress_show(options, &(struct progress){ .label = phase[0] ? phase : label,
                                               .done = json_count_at(job, key),
                                               .total = json_count_at(job, "bytes_total"),
                                               .id = json_count_at(job, "id") });
}
