/* Weighted fair queueing for the link from one array to another. All copies between the two share
 * one window of bytes in flight, so many copies load the arrays no more than one does. Each copy is
 * a client, which asks for room for one chunk at a time and gets a share by its priority.
 *
 * A queue outlives its copies, so that the next one starts with what the tuner has learnt. */
#pragma once

#include "copyengine/pipeline/tuner.h"
#include "copyengine/plan.h"

struct fair_queue;

struct fair_queues {
    struct loop *loop;
    TAILQ_HEAD(queue_list, fair_queue) all; /* most recently used first */
    size_t count;
};

/* A copy, as the queues see it. Zero it, then set the first two. */
struct fair_client {
    unsigned weight;
    void (*admitted)(struct fair_client *);

    struct fair_queue *queue;
    TAILQ_ENTRY(fair_client) link;
    uint64_t flight_bytes, wanted_bytes;
    uint64_t generation;   /* of the request that was admitted last, for fair_queue_release() */
    uint64_t virtual_time; /* the queue's virtual time at which its latest request is served */
    bool waiting, counted;
};

void fair_queues_init(struct fair_queues *queues, struct loop *loop);
void fair_queues_done(struct fair_queues *queues);

/* Returns a reference, or NULL when out of memory. Either location may be memory. */
struct fair_queue *fair_queue_between(struct fair_queues *queues, const struct location *from,
                                      const struct location *to);
struct fair_queue *fair_queue_ref(struct fair_queue *queue);
/* Accepts NULL. */
void fair_queue_unref(struct fair_queue *queue);
struct tuning fair_queue_tuning(const struct fair_queue *queue);

/* Asks for @bytes of the window. client->admitted runs when it has them, perhaps from inside this
 * call, and must not call back into the queues. */
void fair_queue_acquire(struct fair_queue *queue, struct fair_client *client, uint64_t bytes);
void fair_queue_release(struct fair_queue *queue, struct fair_client *client, uint64_t bytes,
                        uint64_t generation);
/* Withdraws the request that is waiting, if there is one. */
void fair_client_withdraw(struct fair_client *client);
/* Once nothing of its is in flight. */
void fair_client_done(struct fair_client *client);
