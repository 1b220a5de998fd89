#include "aliases/sources/sources.h"

#include <errno.h>
#include <stdlib.h>

struct discovery {
    struct query query;
    struct remote_pool *pool;
    const struct route *route; /* only until it has started */
    struct remote_request *request;
};

static void drop_discovery(struct query *query)
{
    struct discovery *discovery = CONTAINER_OF(query, struct discovery, query);
    remote_abandon(discovery->request);
    free(discovery);
}

static void on_targets(void *context, const struct remote_result *result,
                       const struct remote_target *targets, size_t count)
{
    struct discovery *discovery = context;
    struct answer answer = {
        .failure = result->failure,
        .errmsg = result->errmsg,
        .subject.address = result->route->portal,
        .initiator = result->route->initiator,
        .port = result->route->port,
        .items = (void *)targets,
        .count = count,
    };
    query_finish(&discovery->query, &answer);
    free(discovery);
}

static int start_discovery(struct query *query)
{
    struct discovery *discovery = CONTAINER_OF(query, struct discovery, query);
    discovery->request = remote_discover(discovery->pool, discovery->route, on_targets, discovery);
    return discovery->request ? 0 : -ENOMEM;
}

int ask_send_targets(struct sources *sources, const struct route *route, struct asker *asker,
                     answer_fn *answered)
{
    struct discovery model = { .query = { .start = start_discovery, .drop = drop_discovery },
                               .pool = sources->pool,
                               .route = route };
    text_format(model.query.key, QUERY_KEY_SIZE, "targets %u %s %s", route->port,
                netaddr_text(&route->portal).text, route->array);
    return query_ask(&sources->queries, &model.query, sizeof(model), asker, answered);
}
