/* One question to a LUN that is not probed. Opening the target itself finds a route; if that turns
 * out dead, or the answer is "not now", it starts over a few times. */
#include "transports/remote/remote_unit.h"

#include <stdlib.h>
#include <string.h>

#define MAX_TRIES 4
#define PAUSE_MS 50

struct question {
    struct remote_request request;
    struct remote_pool *pool;
    remote_reply_fn *answered; /* NULL once abandoned */
    void *context;

    struct remote_request *opening;
    struct device *device;
    struct link_command exchange;
    bool in_flight;
    unsigned tries;
    struct timer pause;
    struct deferred step;

    size_t route_count;
    struct route routes[];
};

static void let_go(struct question *question)
{
    remote_abandon(question->opening);
    device_unref(question->device);
    question->opening = NULL;
    question->device = NULL;
    timer_stop(&question->pause);
    deferred_cancel(&question->step);
}

static void question_free(struct question *question)
{
    explicit_bzero(question->routes, question->route_count * sizeof(question->routes[0]));
    free(question->exchange.data);
    free(question);
}

static void conclude(struct question *question, const struct remote_result *result)
{
    const struct link_command *exchange = &question->exchange;
    bool ok = result->failure == REMOTE_OK;
    let_go(question);
    question->answered(question->context, result, ok ? &exchange->reply : NULL,
                       (struct view){ exchange->data, ok ? exchange->moved_bytes : 0 });
    question_free(question);
}

static void give_up(struct question *question, enum remote_failure failure, const char *why)
{
    struct remote_result result = { .failure = failure, .route = &question->routes[0] };
    errmsg_set(&result.errmsg, 0, "array %s: %s", result.route->array, why);
    conclude(question, &result);
}

static struct initiator_nexus *nexus_of(const struct question *question)
{
    return remote_unit_nexus(remote_unit_of(question->device));
}

static void on_opened(void *context, const struct remote_result *result)
{
    struct question *question = context;
    question->opening = NULL;
    question->device = result->device;
    if (!result->device) {
        conclude(question, result);
    } else if (result->route->kind == ROUTE_ISCSI && question->exchange.lun << 16 != 0) {
        give_up(question, REMOTE_NO_UNIT, "only single-level LUNs can be reached over iSCSI");
    } else {
        memset(question->exchange.data, 0, question->exchange.len_bytes);
        question->in_flight =
            link_send(&nexus_of(question)->session->link, &question->exchange) == 0;
        if (!question->in_flight)
            give_up(question, REMOTE_NO_MEMORY, "out of memory");
    }
}

static bool begin(struct question *question)
{
    question->tries++;
    question->opening = remote_open(question->pool, question->routes, question->route_count,
                                    TARGET_ITSELF, on_opened, question);
    return question->opening != NULL;
}

static void after_pause(struct timer *pause)
{
    struct question *question = CONTAINER_OF(pause, struct question, pause);
    let_go(question);
    if (!begin(question))
        give_up(question, REMOTE_NO_MEMORY, "out of memory");
}

static void weigh_answer(struct deferred *step)
{
    struct question *question = CONTAINER_OF(step, struct question, step);
    const struct link_command *exchange = &question->exchange;
    enum disposition disposition = disposition_of(&exchange->reply);
    bool again = !exchange->answered || disposition == DISPOSITION_BUSY ||
                 disposition_is_attention(disposition);
    /* An array that kept us waiting once gets no second chance to. */
    bool timed_out = exchange->waited_ms >= question->pool->settings.device_timeout_ms;

    if (again && !timed_out && question->tries < MAX_TRIES) {
        timer_start(question->pool->loop, &question->pause, PAUSE_MS, after_pause);
    } else if (exchange->answered) {
        struct route route = nexus_of(question)->session->route;
        conclude(question, &(struct remote_result){ .route = &route });
    } else {
        give_up(question, REMOTE_NO_CONNECTION, "a command went unanswered");
    }
}

static void on_answer(struct link_command *exchange)
{
    struct question *question = CONTAINER_OF(exchange, struct question, exchange);
    question->in_flight = false;
    if (!question->answered) {
        question_free(question);
        return;
    }
    if (exchange->cdb[0] == OP_REPORT_LUNS ||
        disposition_is_attention(disposition_of(&exchange->reply)))
        nexuses_forget(nexus_of(question)->session);
    loop_defer(question->pool->loop, &question->step, weigh_answer);
}

static void abandon(struct remote_request *request)
{
    struct question *question = CONTAINER_OF(request, struct question, request);
    if (question->in_flight)
        nexuses_forget(nexus_of(question)->session);
    let_go(question);
    question->answered = NULL;
    if (!question->in_flight)
        question_free(question);
}

struct remote_request *remote_ask(struct remote_pool *pool, const struct route *routes,
                                  size_t count, uint64_t lun, struct view cdb, uint32_t max_len,
                                  remote_reply_fn *answered, void *context)
{
    struct question *question = calloc(1, sizeof(*question) + count * sizeof(*routes));
    if (!question)
        return NULL;
    question->request.abandon = abandon;
    question->pool = pool;
    question->answered = answered;
    question->context = context;
    question->route_count = count;
    memcpy(question->routes, routes, count * sizeof(*routes));

    struct link_command *exchange = &question->exchange;
    exchange->lun = lun;
    exchange->cdb_len = (uint8_t)min_u64(cdb.len, sizeof(exchange->cdb));
    memcpy(exchange->cdb, cdb.data, exchange->cdb_len);
    exchange->len_bytes = max_len;
    exchange->data = malloc(max_u64(max_len, 1));
    exchange->done = on_answer;
    if (exchange->data && begin(question))
        return &question->request;
    question_free(question);
    return NULL;
}
