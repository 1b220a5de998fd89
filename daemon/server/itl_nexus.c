/* What one nexus has on one unit, and its unit attentions (SAM-5 5.14).
 *
 * An I_T_L nexus starts with the attention for a reset, which stands for every earlier event. So a
 * unit that a host has not addressed yet needs to keep nothing for it. */
#include "daemon/commands/reservations/reservations.h"
#include "daemon/server/internal.h"

#include <stdlib.h>
#include <string.h>

struct itl_nexus *nexus_find_itl(const struct nexus *nexus, size_t number)
{
    struct itl_nexus **page = nexus->pages[number / ITLS_PER_PAGE];

    return page ? page[number % ITLS_PER_PAGE] : NULL;
}

struct itl_nexus *nexus_open_itl(struct nexus *nexus, struct unit *unit)
{
    size_t number = unit->config->number;
    struct itl_nexus ***page = &nexus->pages[number / ITLS_PER_PAGE];
    struct itl_nexus *itl = nexus_find_itl(nexus, number);

    if (itl)
        return itl;
    if (!*page)
        *page = calloc(ITLS_PER_PAGE, sizeof(struct itl_nexus *));
    itl = *page ? calloc(1, sizeof(*itl)) : NULL;
    if (!itl)
        return NULL;

    itl->nexus = nexus_ref(nexus);
    itl->unit = unit_ref(unit);
    itl->references = 1;
    itl->right = nexus_right_to(nexus, unit);
    itl_raise_attention(itl, ASC_POWER_ON_OR_RESET);
    TAILQ_INSERT_TAIL(&unit->itls, itl, link);
    (*page)[number % ITLS_PER_PAGE] = itl;
    return itl;
}

void itl_close(struct itl_nexus *itl)
{
    struct unit *unit = itl->unit;
    size_t number = unit->config->number;

    itl->nexus->pages[number / ITLS_PER_PAGE][number % ITLS_PER_PAGE] = NULL;
    TAILQ_REMOVE(&unit->itls, itl, link);
    reservations_nexus_lost(unit->reservations, itl->nexus);
    itl_unref(itl);
}

void itl_unref(struct itl_nexus *itl)
{
    if (--itl->references > 0)
        return;
    itl_forget(itl, FORGET_NEXUS);
    unit_unref(itl->unit);
    nexus_unref(itl->nexus);
    free(itl);
}

struct itl_nexus *unit_next_itl(struct unit *unit, struct itl_nexus *itl)
{
    return itl ? TAILQ_NEXT(itl, link) : TAILQ_FIRST(&unit->itls);
}

static bool reset_is_pending(const struct itl_nexus *itl)
{
    return itl->attention_count > 0 && is_reset_attention(itl->attentions[0]);
}

void itl_raise_attention(struct itl_nexus *itl, uint16_t code)
{
    uint16_t *queue = itl->attentions;
    size_t count = itl->attention_count;

    for (size_t i = 0; i < count; i++) {
        if (queue[i] == code)
            return;
    }
    /* The queue has room for each code that the daemon knows. */
    if (count == ATTENTIONS_MAX || (is_reset_attention(code) && reset_is_pending(itl)))
        return;

    size_t at = is_reset_attention(code) ? 0 : count;

    memmove(queue + at + 1, queue + at, (count - at) * sizeof(*queue));
    queue[at] = code;
    itl->attention_count++;
}

uint16_t itl_take_attention(struct itl_nexus *itl)
{
    uint16_t *queue = itl->attentions;
    uint16_t code = queue[0];

    if (itl->attention_count > 0) {
        memmove(queue, queue + 1, --itl->attention_count * sizeof(*queue));
        return code;
    }
    code = itl->nexus->luns_changed ? ASC_LUNS_CHANGED : ASC_NONE;
    itl->nexus->luns_changed = false;
    return code;
}
