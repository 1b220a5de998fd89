/* The second half of a scan, one command at a time so that it never loads an array. REPORT LUNS
 * and INQUIRY work on units that are not ready or are reserved, and consume no unit attention that
 * a copy would need to see.
 *
 * Each target is read through whichever initiator port works first, and then through each other
 * port, to which the array may show other units. A port that fails then hides nothing that could
 * be used. */
#include "aliases/resolve/scan_state.h"

#define LUN_LIST_HEADER_LEN 8
#define LUN_LIST_BYTES (LUN_LIST_HEADER_LEN + 8 * SCAN_MAX_UNITS)
#define PAGE_HEADER_LEN 4
#define PAGE_BYTES 4096
#define PAGE_DEVICE_IDENTIFICATION 0x83

bool scan_parse_luns(struct view data, struct builder *luns)
{
    struct view list;
    if (!lun_list_body(data, &list))
        return false;
    for (struct view field; view_take(&list, 8, &field);) {
        uint64_t lun = get_be64(field.data);
        builder_bytes(luns, &lun, sizeof(lun));
    }
    return true;
}

bool scan_parse_page(struct view page, const struct unit_address *where, struct builder *listings)
{
    struct view rest;
    if (page.len >= PAGE_HEADER_LEN && page.data[0] >> 5 != 0)
        return true; /* no unit is connected there */
    if (!vpd_page_body(page, PAGE_DEVICE_IDENTIFICATION, &rest))
        return false;
    struct listing listing = { .where = *where };
    while (designator_take(&rest, &listing.designator))
        if (designator_rank(&listing.designator) > 0 ||
            designator_is_vendor_specific(&listing.designator))
            builder_bytes(listings, &listing, sizeof(listing));
    /* Some arrays pad the page. */
    return rest.len < PAGE_HEADER_LEN;
}

/* Returns whether @reply came with data to read. An ILLEGAL REQUEST hides nothing. */
static bool has_data(struct scan *scan, const struct remote_result *result,
                     const struct reply *reply)
{
    scan->request = NULL;
    /* Named, but not to be had at this array. */
    if (result->failure == REMOTE_NO_UNIT || result->failure == REMOTE_NO_TARGET ||
        result->failure == REMOTE_REDIRECTED)
        return false;
    if (result->failure != REMOTE_OK) {
        if (scan->where.port == 0)
            scan_miss(scan, "%s", result->errmsg.text);
        scan->next_lun = SIZE_MAX; /* the other units would only wait for the same failure */
        return false;
    }
    struct scsi_result answer = reply_decode(reply);
    if (!scsi_is_good(&answer) && answer.key != KEY_ILLEGAL_REQUEST)
        scan_miss(scan, "a unit answered: %s", scsi_describe(&answer).text);
    return scsi_is_good(&answer);
}

static void on_page(void *context, const struct remote_result *result, const struct reply *reply,
                    struct view data)
{
    struct scan *scan = context;
    if (has_data(scan, result, reply) && !scan_parse_page(data, &scan->where, &scan->listings))
        scan_miss(scan, "a unit's VPD page 83h is malformed");
    scan_read_units(scan);
}

static void on_luns(void *context, const struct remote_result *result, const struct reply *reply,
                    struct view data)
{
    struct scan *scan = context;
    if (result->failure == REMOTE_REFUSED) {
        scan->request = NULL;
        scan->was_refused = true;
        scan->refusal = result->errmsg;
    } else if (has_data(scan, result, reply)) {
        if (!scan_parse_luns(data, &scan->luns) || scan->luns.failed)
            scan_miss(scan, "the LUN list of %s is malformed or too long", scan->where.target);
    } else if (result->failure == REMOTE_OK) {
        /* A target without REPORT LUNS still has LUN 0. */
        builder_zeros(&scan->luns, sizeof(uint64_t));
    }
    if (result->failure == REMOTE_OK && scan->where.port == 0)
        scan->first_port = result->route->port;
    scan->was_admitted |= result->failure == REMOTE_OK;
    scan_read_units(scan);
}

/* Sends @cdb to scan->where. The route to a Fibre Channel unit is in the resolver's scratch space.
 */
static bool ask(struct scan *scan, struct view cdb, uint32_t len, remote_reply_fn *answered)
{
    struct resolver *resolver = scan->resolver;
    struct routes *routes = &resolver->routes;
    const struct unit_address *where = &scan->where;
    if (where->wwpn == 0)
        routes_to_subsystem(routes, &resolver->coverage, &where->portal, where->target,
                            where->port ? where->port : scan->port);
    /* A host name may have passed the address to another array meanwhile. */
    if (routes->count > 0 &&
        fabric_array(resolver->coverage.fabric, routes->each[0].array) == scan->array)
        scan->request = remote_ask(resolver->sources.pool, routes->each, routes->count,
                                   scan->where.lun, cdb, len, answered, scan);
    if (!scan->request)
        scan_miss(scan, "one of its units could not be asked");
    return scan->request != NULL;
}

static bool ask_page(struct scan *scan)
{
    uint8_t cdb[6] = { OP_INQUIRY, 0x01, PAGE_DEVICE_IDENTIFICATION };
    put_be(cdb + 3, 2, PAGE_BYTES);
    return ask(scan, (struct view){ cdb, sizeof(cdb) }, PAGE_BYTES, on_page);
}

static bool ask_luns(struct scan *scan)
{
    uint8_t cdb[12] = { OP_REPORT_LUNS };
    put_be(cdb + 6, 4, LUN_LIST_BYTES);
    scan->where.lun = 0;
    scan->luns.len = 0;
    scan->next_lun = 0;
    return ask(scan, (struct view){ cdb, sizeof(cdb) }, LUN_LIST_BYTES, on_luns);
}

/* Returns false if the current target has been read through every port. */
static bool take_next_port(struct scan *scan)
{
    const uint16_t *ports = (const uint16_t *)scan->ports.data;
    while (scan->first_port != 0 && scan->next_port < scan->ports.len / sizeof(*ports)) {
        scan->where.port = ports[scan->next_port++];
        if (scan->where.port != scan->first_port)
            return true;
    }
    return false;
}

static bool ask_next_fc_path(struct scan *scan)
{
    const struct fc_path *paths = (const struct fc_path *)scan->fc_paths.data;
    const struct fc_path *path = &paths[scan->next_fc_path++];
    const struct fabric *fabric = scan->resolver->coverage.fabric;
    struct routes *routes = &scan->resolver->routes;
    scan->where = (struct unit_address){ .wwpn = path->wwpn, .lun = path->lun };
    routes->count = 0;
    routes_add_fc(routes, scan->array, fc_port_of(fabric, scan->array, path, scan->port), path);
    return ask_page(scan);
}

static bool has_room(struct scan *scan)
{
    size_t views = max_u64(scan->ports.len / sizeof(uint16_t), 1);
    if (scan->units_seen++ < views * SCAN_MAX_UNITS &&
        scan->listings.len < views * SCAN_MAX_LISTINGS * sizeof(struct listing))
        return true;
    scan_miss(scan, "it has more than %d units, or %zu designators", SCAN_MAX_UNITS,
              SCAN_MAX_LISTINGS);
    return false;
}

void scan_read_units(struct scan *scan)
{
    bool asked = false;
    if (scan->next_lun < scan->luns.len / sizeof(uint64_t)) {
        scan->where.lun = ((const uint64_t *)scan->luns.data)[scan->next_lun++];
        asked = has_room(scan) && ask_page(scan);
    } else if (take_next_port(scan)) {
        asked = ask_luns(scan);
    } else if (scan->next_target < scan->targets.len / sizeof(struct unit_address)) {
        scan->where = ((const struct unit_address *)scan->targets.data)[scan->next_target++];
        scan->first_port = 0;
        scan->next_port = 0;
        asked = ask_luns(scan);
    } else if (scan->next_fc_path < scan->fc_paths.len / sizeof(struct fc_path)) {
        asked = has_room(scan) && ask_next_fc_path(scan);
    }
    if (!asked)
        scan_finish(scan);
}
