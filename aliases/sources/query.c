#include "aliases/sources/query.h"

#include <assert.h>
#include <errno.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>

struct ask {
    TAILQ_ENTRY(ask) of_query;
    LIST_ENTRY(ask) of_asker;
    struct query *query;
    struct asker *asker;
    answer_fn *answered;
};

/* A query begins with its key, so either may stand for the other in the tree. */
static int compare_keys(const void *a, const void *b)
{
    return strcmp(a, b);
}

static void leave_table(struct query *query)
{
    tdelete(query, &query->table->root, compare_keys);
    query->table = NULL;
}

void asker_cancel(struct asker *asker)
{
    for (struct ask *ask = LIST_FIRST(&asker->asks), *next; ask; ask = next) {
        next = LIST_NEXT(ask, of_asker);
        struct query *query = ask->query;
        TAILQ_REMOVE(&query->asks, ask, of_query);
        free(ask);
        if (query->table && TAILQ_EMPTY(&query->asks)) {
            leave_table(query);
            query->drop(query);
        }
    }
    LIST_INIT(&asker->asks);
}

bool asker_is_waiting(const struct asker *asker)
{
    return !LIST_EMPTY(&asker->asks);
}

static struct query *start_copy(struct query_table *table, const struct query *model, size_t size)
{
    assert(size >= sizeof(*model));
    struct query *query = malloc(size);
    if (!query)
        return NULL;
    memcpy(query, model, size);
    TAILQ_INIT(&query->asks);
    query->table = table;
    if (tsearch(query, &table->root, compare_keys) && query->start(query) == 0)
        return query;
    leave_table(query);
    free(query);
    return NULL;
}

int query_ask(struct query_table *table, const struct query *model, size_t size,
              struct asker *asker, answer_fn *answered)
{
    struct ask *ask = malloc(sizeof(*ask));
    struct query **found = (struct query **)tfind(model, &table->root, compare_keys);
    struct query *query = !ask ? NULL : found ? *found : start_copy(table, model, size);
    if (!query) {
        free(ask);
        return -ENOMEM;
    }
    *ask = (struct ask){ .query = query, .asker = asker, .answered = answered };
    TAILQ_INSERT_TAIL(&query->asks, ask, of_query);
    LIST_INSERT_HEAD(&asker->asks, ask, of_asker);
    return 0;
}

void query_finish(struct query *query, const struct answer *answer)
{
    leave_table(query);
    for (struct ask *ask; (ask = TAILQ_FIRST(&query->asks));) {
        TAILQ_REMOVE(&query->asks, ask, of_query);
        LIST_REMOVE(ask, of_asker);
        ask->answered(ask->asker, answer);
        free(ask);
    }
}

/* From here on the query touches nothing but itself, so it may outlive the resolver. */
static void give_up(struct query *base)
{
    struct blocking_query *query = CONTAINER_OF(base, struct blocking_query, query);
    atomic_store(&query->given_up, true);
    timer_stop(&query->deadline);
    work_cancel(query->workers, &query->work);
}

static void on_deadline(struct timer *timer)
{
    struct blocking_query *query = CONTAINER_OF(timer, struct blocking_query, deadline);
    struct answer answer = { REMOTE_NO_CONNECTION,
                             { "no answer in time" },
                             .subject = query->subject };
    give_up(&query->query);
    query_finish(&query->query, &answer);
}

static void run_on_worker(struct work *work)
{
    struct blocking_query *query = CONTAINER_OF(work, struct blocking_query, work);
    query->run(query);
}

static void on_work_done(struct work *work)
{
    struct blocking_query *query = CONTAINER_OF(work, struct blocking_query, work);
    if (!atomic_load(&query->given_up)) {
        timer_stop(&query->deadline);
        if (work->skipped)
            errmsg_set(&query->answer.errmsg, 0, "no thread could be started");
        query->answer.failure = query->answer.errmsg.text[0] ? REMOTE_NO_CONNECTION : REMOTE_OK;
        query->answer.subject = query->subject;
        query_finish(&query->query, &query->answer);
    }
    free(query->answer.items);
    free(query);
}

int blocking_query_start(struct query *base)
{
    struct blocking_query *query = CONTAINER_OF(base, struct blocking_query, query);
    assert(query->run);
    base->drop = give_up;
    query->work = (struct work){ .run = run_on_worker, .done = on_work_done };
    timer_start(query->loop, &query->deadline, query->timeout_ms, on_deadline);
    work_submit(query->workers, &query->work);
    return 0;
}
