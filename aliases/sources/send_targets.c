#include "aliases/sources/sources.h"

#include <errno.h>
#include <stdlib.h>

struct discovery {
    struct query query;
    struct netaddr portal;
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
        .subject.address = discovery->portal,
        .initiator = result->route->initiator,
        .port = result->route->port,
        .items = (void *)targets,
        .count = count,
    };
    query_finish(&discovery->query, &answer);
    free(discovery);
}

int ask_send_targets(struct sources *sources, const struct route *route, struct asker *asker,
                     answer_fn *answered)
{
    char key[QUERY_KEY_SIZE];
    text_format(key, sizeof(key), "targets %u %s %s", route->port,
                netaddr_text(&route->portal).text, route->array);
    int error = query_join(&sources->queries, key, asker, answered);
    if (error != -ENOENT)
        return error;

    struct discovery *discovery = calloc(1, sizeof(*discovery));
    if (!discovery)
        return -ENOMEM;
    discovery->query.drop = drop_discovery;
    discovery->portal = route->portal;
    discovery->request = remote_discover(sources->pool, route, on_targets, discovery);
    if (!discovery->request) {
        free(discovery);
        return -ENOMEM;
    }
    error = query_begin(&sources->queries, &discovery->query, key, asker, answered);
    if (error < 0)
        drop_discovery(&discovery->query);
    return error;
}
