/* The second half of a survey, one command at a time so that it never loads an array. REPORT LUNS
 * and INQUIRY work on units that are not ready or are reserved, and consume no unit attention that
 * a copy would need to see. */
#include "aliases/resolve/survey_state.h"

#define LUN_LIST_HEADER_LEN 8
#define LUN_LIST_BYTES (LUN_LIST_HEADER_LEN + 8 * SURVEY_MAX_UNITS)
#define PAGE_HEADER_LEN 4
#define PAGE_BYTES 4096
#define PAGE_DEVICE_IDENTIFICATION 0x83

bool survey_parse_luns(struct view data, struct builder *luns)
{
    struct view header;
    struct view list;
    if (!view_take(&data, LUN_LIST_HEADER_LEN, &header) ||
        !view_take(&data, get_be32(header.data), &list))
        return false;
    for (struct view field; view_take(&list, 8, &field);) {
        uint64_t lun = get_be64(field.data);
        builder_bytes(luns, &lun, sizeof(lun));
    }
    return list.len == 0;
}

static bool names_unit(const struct designator *designator)
{
    return designator->association == ASSOCIATION_UNIT && designator->len > 0 &&
           (designator->type == DESIGNATOR_NAA || designator->type == DESIGNATOR_EUI64 ||
            designator->type == DESIGNATOR_T10 || designator->type == DESIGNATOR_NAME);
}

bool survey_parse_page(struct view page, const struct unit_place *place, struct builder *listings)
{
    struct view header;
    struct view rest;
    if (!view_take(&page, PAGE_HEADER_LEN, &header))
        return false;
    if (header.data[0] >> 5 != 0)
        return true; /* no unit is connected there */
    if (header.data[1] != PAGE_DEVICE_IDENTIFICATION ||
        !view_take(&page, get_be16(header.data + 2), &rest))
        return false;
    struct listing listing = { .place = *place };
    while (designator_take(&rest, &listing.designator))
        if (names_unit(&listing.designator))
            builder_bytes(listings, &listing, sizeof(listing));
    /* Some arrays pad the page. */
    return rest.len < PAGE_HEADER_LEN;
}

/* Returns whether @reply came with data to read. An ILLEGAL REQUEST hides nothing. */
static bool has_data(struct survey *survey, const struct remote_result *result,
                     const struct reply *reply)
{
    survey->request = NULL;
    /* Named, but not to be had at this array. */
    if (result->failure == REMOTE_NO_UNIT || result->failure == REMOTE_NO_TARGET ||
        result->failure == REMOTE_REDIRECTED)
        return false;
    if (result->failure != REMOTE_OK) {
        survey_miss(survey, "%s", result->problem.text);
        survey->next_lun = SIZE_MAX; /* the other units would only wait for the same failure */
        return false;
    }
    struct outcome outcome = reply_decode(reply);
    if (!outcome_is_good(&outcome) && outcome.key != KEY_ILLEGAL_REQUEST)
        survey_miss(survey, "a unit answered: %s", outcome_describe(&outcome).text);
    return outcome_is_good(&outcome);
}

static void on_page(void *context, const struct remote_result *result, const struct reply *reply,
                    struct view data)
{
    struct survey *survey = context;
    if (has_data(survey, result, reply) &&
        !survey_parse_page(data, &survey->place, &survey->listings))
        survey_miss(survey, "a unit's VPD page 83h is malformed");
    survey_read_units(survey);
}

static void on_luns(void *context, const struct remote_result *result, const struct reply *reply,
                    struct view data)
{
    struct survey *survey = context;
    if (result->failure == REMOTE_REFUSED) {
        survey->request = NULL;
        survey->was_refused = true;
        survey->refusal = result->problem;
    } else if (has_data(survey, result, reply)) {
        if (!survey_parse_luns(data, &survey->luns) || survey->luns.failed)
            survey_miss(survey, "the LUN list of %s is malformed or too long",
                        survey->place.target);
    } else if (result->failure == REMOTE_OK) {
        /* A target without REPORT LUNS still has LUN 0. */
        builder_zeros(&survey->luns, sizeof(uint64_t));
    }
    survey->was_admitted |= result->failure == REMOTE_OK;
    survey_read_units(survey);
}

/* Sends @cdb to survey->place, along the routes in the resolver's scratch space. */
static bool ask(struct survey *survey, struct view cdb, uint32_t len, remote_reply_fn *answered)
{
    struct resolver *resolver = survey->resolver;
    const struct routes *routes = &resolver->routes;
    /* A host name may have passed the address to another array meanwhile. */
    if (routes->count > 0 &&
        fabric_array(resolver->coverage.fabric, routes->each[0].array) == survey->array)
        survey->request = remote_ask(resolver->sources.pool, routes->each, routes->count,
                                     survey->place.lun, cdb, len, answered, survey);
    if (!survey->request)
        survey_miss(survey, "one of its units could not be asked");
    return survey->request != NULL;
}

static bool ask_page(struct survey *survey)
{
    uint8_t cdb[6] = { OP_INQUIRY, 0x01, PAGE_DEVICE_IDENTIFICATION };
    put_be(cdb + 3, 2, PAGE_BYTES);
    return ask(survey, (struct view){ cdb, sizeof(cdb) }, PAGE_BYTES, on_page);
}

static void route_to_target(struct survey *survey)
{
    routes_to_chassis(&survey->resolver->routes, &survey->resolver->coverage, &survey->place.portal,
                      survey->place.target, survey->port);
}

static bool ask_next_lun(struct survey *survey)
{
    survey->place.lun = ((const uint64_t *)survey->luns.data)[survey->next_lun++];
    route_to_target(survey);
    return ask_page(survey);
}

static bool ask_next_target(struct survey *survey)
{
    uint8_t cdb[12] = { OP_REPORT_LUNS };
    put_be(cdb + 6, 4, LUN_LIST_BYTES);
    survey->place = ((const struct unit_place *)survey->targets.data)[survey->next_target++];
    survey->luns.len = 0;
    survey->next_lun = 0;
    route_to_target(survey);
    return ask(survey, (struct view){ cdb, sizeof(cdb) }, LUN_LIST_BYTES, on_luns);
}

static bool ask_next_fc_path(struct survey *survey)
{
    const struct fc_path *paths = (const struct fc_path *)survey->fc_paths.data;
    const struct fc_path *path = &paths[survey->next_fc_path++];
    const struct fabric *fabric = survey->resolver->coverage.fabric;
    struct routes *routes = &survey->resolver->routes;
    survey->place = (struct unit_place){ .wwpn = path->wwpn, .lun = path->lun };
    routes->count = 0;
    routes_add_fc(routes, survey->array, fc_port_of(fabric, survey->array, path, survey->port),
                  path);
    return ask_page(survey);
}

static bool has_room(struct survey *survey)
{
    if (survey->units_seen++ < SURVEY_MAX_UNITS &&
        survey->listings.len < SURVEY_MAX_LISTINGS * sizeof(struct listing))
        return true;
    survey_miss(survey, "it has more than %d units, or %zu designators", SURVEY_MAX_UNITS,
                SURVEY_MAX_LISTINGS);
    return false;
}

void survey_read_units(struct survey *survey)
{
    bool asked = false;
    if (survey->next_lun < survey->luns.len / sizeof(uint64_t))
        asked = has_room(survey) && ask_next_lun(survey);
    else if (survey->next_target < survey->targets.len / sizeof(struct unit_place))
        asked = ask_next_target(survey);
    else if (survey->next_fc_path < survey->fc_paths.len / sizeof(struct fc_path))
        asked = has_room(survey) && ask_next_fc_path(survey);
    if (!asked)
        survey_finish(survey);
}
