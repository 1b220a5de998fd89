/* The lives of I_T nexuses and I_T_L nexuses. Both are counted references: a session keeps its
 * nexus, a nexus its open I_T_L nexuses, and a command its I_T_L nexus, which keeps both nexus and
 * unit. */
#include "daemon/server/internal.h"

#include <assert.h>
#include <stdlib.h>

struct nexus *nexus_ref(struct nexus *nexus)
{
    nexus->references++;
    return nexus;
}

void nexus_unref(struct nexus *nexus)
{
    struct server *server = nexus->server;

    if (--nexus->references > 0)
        return;
    assert(nexus->lost);
    TAILQ_REMOVE(&server->nexuses, nexus, link);
    for (size_t i = 0; i < COUNT_OF(nexus->pages); i++)
        free(nexus->pages[i]);
    free(nexus);
    wait_group_leave(&server->users);
}

struct nexus *server_next_nexus(struct server *server, struct nexus *nexus)
{
    return nexus ? TAILQ_NEXT(nexus, link) : TAILQ_FIRST(&server->nexuses);
}

enum right nexus_right_to(const struct nexus *nexus, const struct unit *unit)
{
    const struct unit_table *units = &nexus->server->units;

    if (unit_table_visible(units, &nexus->rights, unit->config->number) != unit)
        return RIGHT_NONE;
    return rights_to_lun(&nexus->rights, unit->config);
}

struct unit *nexus_find_unit(const struct nexus *nexus, uint64_t lun)
{
    uint16_t number;

    if (!lun_to_number(lun, &number))
        return NULL;
    return unit_table_visible(&nexus->server->units, &nexus->rights, number);
}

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
    TAILQ_INIT(&itl->xor_results);
    itl->right = nexus_right_to(nexus, unit);
    /* A power-on would tell the host that its reservations may be gone. */
    itl_raise_attention(itl, unit->server->services->config->failover ? ASC_NEXUS_LOSS
                                                                      : ASC_POWER_ON_OR_RESET);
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
    if (unit->reservations->reserver == itl->nexus)
        unit->reservations->reserver = NULL;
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

void nexus_close_itls(struct nexus *nexus)
{
    for (size_t page = 0; page < COUNT_OF(nexus->pages); page++) {
        for (size_t i = 0; nexus->pages[page] && i < ITLS_PER_PAGE; i++) {
            if (nexus->pages[page][i])
                itl_close(nexus->pages[page][i]);
        }
    }
}
