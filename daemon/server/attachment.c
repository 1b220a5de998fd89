/* What one nexus has on one unit, and its unit attentions (SAM-5 5.14).
 *
 * An attachment starts with the attention for a reset, which stands for every earlier event. So a
 * unit that a host has not addressed yet needs to keep nothing for it. */
#include "daemon/reservations/reservations.h"
#include "daemon/server/internal.h"

#include <stdlib.h>
#include <string.h>

struct attachment *nexus_attachment(const struct nexus *nexus, size_t number)
{
    struct attachment **page = nexus->pages[number / ATTACHMENTS_PER_PAGE];

    return page ? page[number % ATTACHMENTS_PER_PAGE] : NULL;
}

struct attachment *nexus_attach(struct nexus *nexus, struct unit *unit)
{
    size_t number = unit->config->number;
    struct attachment ***page = &nexus->pages[number / ATTACHMENTS_PER_PAGE];
    struct attachment *attachment = nexus_attachment(nexus, number);

    if (attachment)
        return attachment;
    if (!*page)
        *page = calloc(ATTACHMENTS_PER_PAGE, sizeof(struct attachment *));
    attachment = *page ? calloc(1, sizeof(*attachment)) : NULL;
    if (!attachment)
        return NULL;

    attachment->nexus = nexus_ref(nexus);
    attachment->unit = unit_ref(unit);
    attachment->references = 1;
    attachment->right = nexus_right_to(nexus, unit);
    attachment_raise_attention(attachment, ASC_POWER_ON_OR_RESET);
    TAILQ_INSERT_TAIL(&unit->attachments, attachment, link);
    (*page)[number % ATTACHMENTS_PER_PAGE] = attachment;
    return attachment;
}

void attachment_detach(struct attachment *attachment)
{
    struct unit *unit = attachment->unit;
    size_t number = unit->config->number;

    attachment->nexus->pages[number / ATTACHMENTS_PER_PAGE][number % ATTACHMENTS_PER_PAGE] = NULL;
    TAILQ_REMOVE(&unit->attachments, attachment, link);
    reservations_nexus_lost(unit->reservations, attachment->nexus);
    attachment_unref(attachment);
}

void attachment_unref(struct attachment *attachment)
{
    if (--attachment->references > 0)
        return;
    attachment_forget(attachment, FORGET_NEXUS);
    unit_unref(attachment->unit);
    nexus_unref(attachment->nexus);
    free(attachment);
}

struct attachment *unit_next_attachment(struct unit *unit, struct attachment *attachment)
{
    return attachment ? TAILQ_NEXT(attachment, link) : TAILQ_FIRST(&unit->attachments);
}

static bool reset_is_pending(const struct attachment *attachment)
{
    return attachment->attention_count > 0 && is_reset_attention(attachment->attentions[0]);
}

void attachment_raise_attention(struct attachment *attachment, uint16_t code)
{
    uint16_t *queue = attachment->attentions;
    size_t count = attachment->attention_count;

    for (size_t i = 0; i < count; i++) {
        if (queue[i] == code)
            return;
    }
    /* The queue has room for each code that the daemon knows. */
    if (count == ATTENTIONS_MAX || (is_reset_attention(code) && reset_is_pending(attachment)))
        return;

    size_t at = is_reset_attention(code) ? 0 : count;

    memmove(queue + at + 1, queue + at, (count - at) * sizeof(*queue));
    queue[at] = code;
    attachment->attention_count++;
}

uint16_t attachment_take_attention(struct attachment *attachment)
{
    uint16_t *queue = attachment->attentions;
    uint16_t code = queue[0];

    if (attachment->attention_count > 0) {
        memmove(queue, queue + 1, --attachment->attention_count * sizeof(*queue));
        return code;
    }
    code = attachment->nexus->luns_changed ? ASC_LUNS_CHANGED : ASC_NONE;
    attachment->nexus->luns_changed = false;
    return code;
}
