/* The database finds most records by what the section says. If that has changed, and a record is
 * left whose disk is known, the disk is opened to see whether it is that one, and the database is
 * asked again. A disk that does not answer in time is taken for a new one. */
#include "daemon/luns/lun_table.h"

#include "aliases/resolver.h"
#include "daemon/luns/move.h"
#include "daemon/luns/recorded_disk.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define LOOK_MS 2000

/* A look at the disk of one section. */
struct disk_look {
    struct preparation *preparation;
    struct lookup *lookup;
    struct device *device;
};

struct preparation {
    struct lun_table *table;
    struct config *config;
    struct record_search search;
    struct timer deadline;
    size_t lookups;
    state_saved_fn *done;
    void *context;
    struct disk_look looks[];
};

struct lun_table *lun_table_new(struct services *services)
{
    struct lun_table *table = calloc(1, sizeof(*table));

    if (table)
        table->services = services;
    return table;
}

void lun_table_release(struct lun_table *table)
{
    while (table->prepared_count > 0)
        lun_unref(table->prepared[--table->prepared_count]);
    free(table->prepared);
    table->prepared = NULL;
}

void lun_table_free(struct lun_table *table)
{
    if (!table)
        return;
    while (table->preparation)
        loop_step(table->services->loop);
    assert(LIST_EMPTY(&table->in_use));
    for (size_t i = 0; i < table->prepared_count; i++)
        lun_close(table->prepared[i]);
    lun_table_release(table);
    while (!LIST_EMPTY(&table->moves))
        loop_step(table->services->loop);
    while (!devices_are_idle() && loop_step(table->services->loop))
        continue;
    free(table);
}

/* A designator that the operator gives to another disk makes a new LUN, so hosts see a reset. */
static bool goes_on_as(const struct lun *lun, const struct lun_config *line,
                       const struct lun_record *record)
{
    const struct lun_config *old = lun->config;

    if (memcmp(lun->record.naa, record->naa, NAA6_LEN) != 0 || !old->device != !line->device)
        return false;
    return !line->device || strcmp(old->device, line->device) == 0 ||
           locator_same_unit(&old->locator, &line->locator) ||
           (record->disk && lun->record.disk && strcmp(record->disk, lun->record.disk) == 0);
}

static struct lun *lun_for(struct preparation *preparation, size_t index)
{
    const struct lun_config *line = &preparation->config->luns[index];
    struct lun_record *record = &preparation->search.records[index];
    /* One for each LUN, so that the rate limit hides no new identity. */
    struct call_site own_limit = { .file = __FILE__, .line = __LINE__ };
    char naa[2 * NAA6_LEN + 1];
    struct lun *lun;

    LIST_FOREACH (lun, &preparation->table->in_use, link) {
        if (goes_on_as(lun, line, record)) {
            lun->line_names_disk = !record->moved_to && !lun->move && line->device &&
                                   strcmp(line->device, lun->config->device) != 0;
            return lun_ref(lun);
        }
    }
    text_hex(naa, sizeof(naa), record->naa, NAA6_LEN);
    if (record->is_new && line->device)
        log_write(&own_limit, LEVEL_INFO,
                  "LUN %u has the new identity naa.%s, since %s was not exported before",
                  line->number, naa, line->device);
    return lun_new(preparation->table->services, preparation->config, line, record);
}

static void finish(struct preparation *preparation, const struct errmsg *failure)
{
    static const struct errmsg no_memory = { "out of memory" };
    struct lun_table *table = preparation->table;

    for (size_t i = 0; i < preparation->config->lun_count; i++) {
        if (!failure && !(table->prepared[table->prepared_count++] = lun_for(preparation, i)))
            failure = &no_memory;
        lun_record_done(&preparation->search.records[i]);
        device_unref(preparation->looks[i].device);
    }
    table->preparation = NULL;
    preparation->done(preparation->context, failure);
    config_unref(preparation->config);
    free(preparation->search.records);
    free(preparation);
}

static bool is_disk(struct record_search *search, size_t index, const char *disk)
{
    const struct device *device =
        CONTAINER_OF(search, struct preparation, search)->looks[index].device;

    return device && recorded_disk_is(disk, &device->info);
}

static void search_again(struct timer *timer)
{
    struct preparation *preparation = CONTAINER_OF(timer, struct preparation, deadline);

    for (size_t i = 0; i < preparation->config->lun_count; i++)
        lookup_abandon(preparation->looks[i].lookup);
    preparation->search.is_disk = is_disk;
    state_find_records(preparation->table->services->state, &preparation->search);
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct disk_look *look = context;
    struct preparation *preparation = look->preparation;

    look->lookup = NULL;
    look->device = result->device;
    if (--preparation->lookups == 0)
        timer_start(preparation->table->services->loop, &preparation->deadline, 0, search_again);
}

static void searched(struct state_task *task, const struct errmsg *failure)
{
    struct preparation *preparation = CONTAINER_OF(task, struct preparation, search.task);
    struct services *services = preparation->table->services;
    bool complete = true;

    for (size_t i = 0; !failure && i < preparation->config->lun_count; i++) {
        const struct lun_config *line = &preparation->config->luns[i];
        struct disk_look *look = &preparation->looks[i];
        struct lookup_request request = {
            .locator = &line->locator,
            .options = { .block_len = line->block_len, .read_only = true },
            .done = looked_up,
            .context = look,
        };

        if (!preparation->search.records[i].needs_disk)
            continue;
        complete = false;
        look->preparation = preparation;
        look->lookup = resolver_lookup(services->resolver, &request);
        preparation->lookups += look->lookup != NULL;
    }
    if (complete)
        finish(preparation, failure);
    else
        timer_start(services->loop, &preparation->deadline, LOOK_MS, search_again);
}

static bool says_the_same(const struct lun_config *a, const struct lun_config *b)
{
    return b && b->device && strcmp(a->device, b->device) == 0 && a->block_len == b->block_len;
}

static bool loses_its_array(const struct lun *lun, const struct config *config, const char *name)
{
    struct locator locator;

    return locator_parse(name, &locator, NULL) == 0 && locator.kind != LOCATE_PATH &&
           config_array_of(lun->config_owner, &locator) && !config_array_of(config, &locator);
}

/* The section of a LUN that has moved may still name the disk that it has left. */
static bool is_out_of_date(const struct lun_list *luns, const struct lun_config *line)
{
    const struct lun *lun;

    LIST_FOREACH (lun, luns, link) {
        if (lun->config->number == line->number)
            return lun->record.moved_to && says_the_same(lun->config, line);
    }
    return false;
}

/* @line is the section of another LUN. */
static int check_other_line(const struct move *move, const struct lun_config *line,
                            struct errmsg *errmsg)
{
    const struct lun *lun = move->lun;

    if (line->naa_given && memcmp(line->naa, lun->record.naa, NAA6_LEN) == 0)
        return errmsg_set(errmsg, -EBUSY,
                          "LUN %u would take the naa of LUN %u, which job %" PRId64 " is moving",
                          line->number, lun->config->number, move->job);
    if (line->device && !is_out_of_date(lun->peers, line) &&
        (strcmp(line->device, move->second_name) == 0 ||
         strcmp(line->device, lun_disk_name(lun)) == 0))
        return errmsg_set(errmsg, -EBUSY,
                          "LUN %u would export %s, which job %" PRId64 " uses to move LUN %u",
                          line->number, line->device, move->job, lun->config->number);
    return 0;
}

static int check_lun(const struct lun *lun, const struct config *config, struct errmsg *errmsg)
{
    const struct lun_config *line = NULL;
    unsigned number = lun->config->number;
    const struct move *move = lun->move && !lun->move->ended ? lun->move : NULL;

    for (size_t i = 0; i < config->lun_count; i++) {
        if (config->luns[i].number == number)
            line = &config->luns[i];
        else if (move && check_other_line(move, &config->luns[i], errmsg) < 0)
            return -EBUSY;
    }

    bool is_kept = says_the_same(lun->config, line) &&
                   (!line->naa_given || memcmp(line->naa, lun->record.naa, NAA6_LEN) == 0);

    if (move && (!is_kept || line->size_bytes > lun->config->size_bytes))
        return errmsg_set(errmsg, -EBUSY,
                          "job %" PRId64 " is moving LUN %u; leave [lun %u] as it was until the "
                          "move is committed or cancelled",
                          move->job, number, number);

    const char *needed[] = { is_kept ? lun->record.moved_to : NULL,
                             move ? move->second_name : NULL };

    for (size_t i = 0; i < COUNT_OF(needed); i++) {
        if (needed[i] && loses_its_array(lun, config, needed[i]))
            return errmsg_set(errmsg, -EBUSY, "no [array] would cover %s, which LUN %u needs",
                              needed[i], number);
    }
    return 0;
}

int lun_table_check(const struct lun_table *table, const struct config *config,
                    struct errmsg *errmsg)
{
    const struct lun *lun;
    int error = 0;

    LIST_FOREACH (lun, &table->in_use, link) {
        if (!error && (lun->move || lun->record.moved_to))
            error = check_lun(lun, config, errmsg);
    }
    return error;
}

int lun_table_prepare(struct lun_table *table, struct config *config, state_saved_fn *done,
                      void *context)
{
    size_t count = config->lun_count;
    struct preparation *preparation =
        calloc(1, sizeof(*preparation) + count * sizeof(struct disk_look));
    struct lun_record *records = calloc(count, sizeof(*records));

    assert(!table->preparation);
    lun_table_release(table);
    table->prepared = calloc(count, sizeof(struct lun *));
    if (!preparation || !records || !table->prepared) {
        free(preparation);
        free(records);
        return -ENOMEM;
    }
    *preparation = (struct preparation){
        .table = table,
        .config = config_ref(config),
        .search = { .task.done = searched, .config = config, .records = records },
        .done = done,
        .context = context,
    };
    table->preparation = preparation;
    state_find_records(table->services->state, &preparation->search);
    return 0;
}

/* Of two LUNs with one disk, the watches of the other hear of each write. */
struct lun *lun_table_find(const struct lun_table *table, const struct device *found)
{
    const struct device_info *info = &found->info;
    struct lun *lun, *best = NULL;

    LIST_FOREACH (lun, &table->in_use, link) {
        if (lun->disk->block_len == info->block_len && lun->disk->blocks == info->blocks &&
            lun->disk->blocks > 0 && (!lun->disk->read_only || info->read_only) &&
            lun_compare(lun, found).answer == DISKS_SAME && (!best || lun_is_ready(lun)))
            best = lun;
    }
    return best;
}
