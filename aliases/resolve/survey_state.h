/* Shared by the two halves of a survey: finding the targets, and reading their units. */
#pragma once

#include "aliases/resolve/survey.h"

struct survey {
    struct resolver *resolver;
    const struct array *array;
    uint16_t port;
    survey_done_fn *done;
    void *context;
    struct deferred step;
    bool incomplete;
    struct problem problem; /* the first reason why it is */
    struct builder listings;

    struct asker portals, isns, fc;
    struct timer grace;
    bool portal_answered, isns_answered;
    struct problem portal_problem, isns_problem;
    struct builder targets;  /* struct unit_place, each with LUN 0 */
    struct builder fc_paths; /* struct fc_path, one for each unit */

    size_t next_target, next_lun, next_fc_path, units_seen;
    struct builder luns; /* of the current target */
    struct unit_place place;
    bool was_admitted, was_refused;
    struct problem refusal;
    struct remote_request *request;
};

PRINTF_LIKE(2) void survey_miss(struct survey *survey, const char *format, ...);
/* Starts the second half. */
void survey_read_units(struct survey *survey);
void survey_finish(struct survey *survey);
