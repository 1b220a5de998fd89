/* Questions to name services. Whoever asks one that is already under way shares its answer, and
 * one that nobody waits for any more is dropped.
 *
 * An asker is whoever wants answers, a query is one question under way, and an ask joins the two.
 */
#pragma once

#include "transports/remote/remote.h"
#include "transports/support/workers.h"

#include <stdatomic.h>

#define QUERY_KEY_SIZE 800

/* Valid during the callback. The type of @items depends on the question. */
struct answer {
    enum remote_failure failure;
    struct errmsg errmsg;
    struct endpoint subject; /* the name that was resolved, or the server that was asked */
    const char *initiator;   /* that asked for SendTargets */
    uint16_t port;           /* and its port */
    void *items;
    size_t count;
};

struct ask;
struct asker;

/* The open questions of one owner. Start from { 0 }. */
struct asker {
    LIST_HEAD(, ask) asks;
};

/* Runs once, later, unless the asker is cancelled. It may cancel or free the asker. */
typedef void answer_fn(struct asker *asker, const struct answer *answer);

void asker_cancel(struct asker *asker);
bool asker_is_waiting(const struct asker *asker);

/* Start from { 0 }. */
struct query_table {
    void *root;
};

/* The first member of a source's own state. */
struct query {
    char key[QUERY_KEY_SIZE];
    /* Sends the question. Returns 0 or -ENOMEM. */
    int (*start)(struct query *query);
    /* Nobody is waiting any more: stop, and free the query. */
    void (*drop)(struct query *query);

    struct query_table *table; /* NULL once it takes no more askers */
    TAILQ_HEAD(, ask) asks;
};

/* Waits for the query with the key of @model. If none is under way, it starts a copy of @model,
 * which begins an object of @size bytes, in memory from malloc(). Returns 0 or -ENOMEM. */
int query_ask(struct query_table *table, const struct query *model, size_t size,
              struct asker *asker, answer_fn *answered);
/* Answers every asker. The caller then frees @query. */
void query_finish(struct query *query, const struct answer *answer);

/* A query that a worker answers, or a deadline if the worker is stuck. Its model has @run,
 * @subject, @loop, @workers and @timeout_ms set, and this for query.start. */
int blocking_query_start(struct query *base);
struct blocking_query {
    struct query query;
    /* On the worker. Fills in the items of @answer, which are passed to free() afterwards, or fails
     * by setting its message. */
    void (*run)(struct blocking_query *query);
    struct answer answer;
    atomic_bool given_up; /* a hint to @run that it may stop */

    struct endpoint subject;
    struct loop *loop;
    struct workers *workers;
    uint64_t timeout_ms;
    struct work work;
    struct timer deadline;
};
