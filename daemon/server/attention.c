/* Unit attentions (SAM-5 5.14): a queue on each I_T_L nexus, with a reset always first.
 *
 * An I_T_L nexus starts with the attention for a reset, which stands for every earlier event. So a
 * unit that a host has not addressed yet needs to keep nothing for it. */
#include "daemon/server/internal.h"

#include <string.h>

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

void unit_raise_attention(struct unit *unit, const struct nexus *except, uint16_t code)
{
    struct itl_nexus *itl;

    TAILQ_FOREACH (itl, &unit->itls, link) {
        if (itl->nexus != except)
            itl_raise_attention(itl, code);
    }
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
