/* Finds a Fibre Channel unit by its port's name, its N_Port ID, or both. */
#include "aliases/resolve/lookup.h"

#include <errno.h>
#include <inttypes.h>

#define SOURCE "Fibre Channel"

/* The array that lists @wwpn, if this look-up may use it. Otherwise NULL, and a note says why. */
static const struct array *admit_wwpn(struct lookup *lookup, uint64_t wwpn)
{
    const struct array *array = fc_owner(lookup_fabric(lookup), wwpn);
    if (array && lookup_may_use(lookup, array))
        return array;
    if (array)
        lookup_note(lookup, WEIGHT_LOCATION_FAILED, SOURCE,
                    "%s is in array %s, which the caller may not use", wwpn_text(wwpn).text,
                    array->name);
    else
        lookup_note(lookup, WEIGHT_LOCATION_FAILED, SOURCE, "no [array] lists %s",
                    wwpn_text(wwpn).text);
    return NULL;
}

static bool id_fits(const struct locator *locator, const struct fc_path *path)
{
    return !locator->has_n_port_id || locator->n_port_id == path->n_port_id;
}

/* Whether the port that @path stands for is the one meant, and may be used through that HBA. */
static bool port_fits(struct lookup *lookup, const struct fc_path *path)
{
    const struct locator *locator = &lookup->locator;
    if (locator->wwpn == 0 && !id_fits(locator, path))
        return false;
    const struct array *array = admit_wwpn(lookup, path->wwpn);
    if (!array)
        return false;
    if (!fc_port_of(lookup_fabric(lookup), array, path, locator->port)) {
        lookup_note(lookup, WEIGHT_LOCATION_FAILED, SOURCE,
                    "HBA %s sees the port, but is not the [port] to use for it",
                    wwpn_text(path->hba_wwpn).text);
        return false;
    }
    bool fits = id_fits(locator, path);
    lookup_note(lookup, fits ? WEIGHT_NONE : WEIGHT_REFUSED, SOURCE,
                "HBA %s sees %s with N_Port ID 0x%06" PRIx32, wwpn_text(path->hba_wwpn).text,
                wwpn_text(path->wwpn).text, path->n_port_id);
    return fits;
}

/* Returns the name of the one port that is meant, or fails the look-up. An ID is unique within one
 * fabric only, and each HBA may be on another. */
static uint64_t choose_port(struct lookup *lookup, const struct fc_path *paths, size_t count)
{
    uint64_t wwpn = 0;
    for (size_t i = 0; i < count && !lookup->ended; i++) {
        if (paths[i].sg_path[0] != '\0' || !port_fits(lookup, &paths[i]))
            continue;
        if (wwpn != 0 && wwpn != paths[i].wwpn) {
            lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                        "both %s and %s have this N_Port ID; name an initiator port",
                        wwpn_text(wwpn).text, wwpn_text(paths[i].wwpn).text);
            lookup->result.error = -ENOTUNIQ;
            lookup_fail(lookup, "several ports have this N_Port ID");
        }
        wwpn = paths[i].wwpn;
    }
    if (wwpn == 0)
        lookup_fail(lookup, "no HBA sees this port online");
    return wwpn;
}

static void on_opened(void *context, const struct remote_result *result)
{
    struct lookup *lookup = context;
    lookup->opening = NULL;
    lookup_conclude(lookup, SOURCE, result);
}

static void open_unit(struct lookup *lookup, uint64_t wwpn, const struct fc_path *paths,
                      size_t count)
{
    const struct locator *locator = &lookup->locator;
    const struct fabric *fabric = lookup_fabric(lookup);
    const struct array *array = fc_owner(fabric, wwpn);
    struct routes *routes = &lookup->resolver->routes;
    routes->count = 0;
    for (size_t i = 0; i < count; i++) {
        const struct fc_path *path = &paths[i];
        if (path->wwpn != wwpn || path->sg_path[0] == '\0' || !lun_same(path->lun, locator->lun))
            continue;
        const struct initiator_port *port = fc_port_of(fabric, array, path, locator->port);
        if (!port || !id_fits(locator, path))
            continue;
        routes_add_fc(routes, array, port, path);
        lookup_note(lookup, WEIGHT_NONE, SOURCE, "the LUN is %s through port %u", path->sg_path,
                    port->id);
    }
    if (routes->count == 0) {
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE,
                    "the kernel has no SG device for this LUN; is the sg module loaded, and has "
                    "the HBA been scanned?");
        lookup_fail(lookup, "no such LUN");
        return;
    }
    lookup->opening = remote_open(lookup->resolver->sources.pool, routes->each, routes->count,
                                  locator->lun, on_opened, lookup);
    lookup_check(lookup, lookup->opening ? 0 : -ENOMEM);
}

static void on_paths(struct asker *asker, const struct answer *answer)
{
    struct lookup *lookup = lookup_of(asker);
    if (answer->failure != REMOTE_OK)
        lookup_note(lookup, WEIGHT_DECISIVE, SOURCE, "sysfs: %s", answer->errmsg.text);
    uint64_t wwpn = choose_port(lookup, answer->items, answer->count);
    if (!lookup->ended)
        open_unit(lookup, wwpn, answer->items, answer->count);
}

static void start(struct lookup *lookup)
{
    const struct locator *locator = &lookup->locator;
    if (!fabric_has_fibre_channel(lookup_fabric(lookup)))
        lookup_fail(lookup, "no Fibre Channel [port] is configured");
    else if (locator->wwpn != 0 ? !admit_wwpn(lookup, locator->wwpn) : !locator->has_n_port_id)
        lookup_fail(lookup, "no port is named");
    else
        lookup_check(lookup, ask_fc_ports(&lookup->resolver->sources, locator->wwpn, &lookup->asker,
                                          on_paths));
}

const struct finder fc_finder = { .start = start };
