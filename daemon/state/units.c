/* Each exported disk's NAA designator.
 *
 * A designator belongs to a disk, not to a LUN number: hosts take two LUNs with one designator for
 * one disk. Nothing is written unless it has changed, so that a reload works on a full disk. */
#include "daemon/config/config.h"
#include "daemon/state/database.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

/* NAA 6, then the company identifier 02-78-63, whose local bit keeps it apart from any vendor's. */
static const uint8_t naa_prefix[] = { 0x60, 0x27, 0x86, 0x30 };

/* How the configuration names a disk. */
struct disk {
    char name[LOCATOR_PATH_SIZE]; /* a path, or a locator without its address */
    char address[HOST_NAME_SIZE + 8];
    const char *subsystem; /* the [array] that lists the address as a portal */
};

static void lower_case(char *text)
{
    for (; *text; text++)
        *text = (char)tolower((unsigned char)*text);
}

static void describe_address(const struct config *config, const struct locator *locator,
                             struct disk *disk)
{
    const struct endpoint *hint = &locator->hint;
    const struct array *array = config_array_of(config, locator);

    if (*hint->host)
        text_format(disk->address, sizeof(disk->address), "%s:%u", hint->host, hint->address.port);
    else if (hint->address.family)
        text_copy(disk->address, sizeof(disk->address), netaddr_text(&hint->address).text);
    lower_case(disk->address);
    if (array && array_lists(array, locator))
        disk->subsystem = array->name;
}

/* These spellings are stored, so they do not come from locator_format(), which is for people. */
static void describe(const struct config *config, const struct lun_config *lun, struct disk *disk)
{
    const struct locator *locator = &lun->locator;

    *disk = (struct disk){ .name = "no medium" };
    if (!lun->device)
        return;
    if (locator->kind == LOCATE_ISCSI) {
        text_format(disk->name, sizeof(disk->name), "iscsi:%s/%016jx", locator->name,
                    (uintmax_t)locator->lun);
        describe_address(config, locator, disk);
    } else if (locator->kind == LOCATE_FC) {
        text_format(disk->name, sizeof(disk->name), "fc:%016jx/%016jx", (uintmax_t)locator->wwpn,
                    (uintmax_t)locator->lun);
    } else {
        text_copy(disk->name, sizeof(disk->name), lun->device);
    }
    if (locator->kind != LOCATE_PATH)
        lower_case(disk->name);
}

static struct sql_value text_or_null(const char *text)
{
    return sql_text(text && *text ? text : NULL);
}

static bool has_naa(const struct lun_config *lun)
{
    return lun->naa[0] != 0;
}

static int read_naa(void *context, sqlite3_stmt *row)
{
    const void *naa = sqlite3_column_blob(row, 0);

    if (!naa || sqlite3_column_bytes(row, 0) != NAA6_LEN)
        return SQLITE_CORRUPT;
    memcpy(context, naa, NAA6_LEN);
    return SQLITE_OK;
}

static bool copy_column(sqlite3_stmt *row, int column, char **out)
{
    free(*out);
    *out = NULL;
    if (sqlite3_column_type(row, column) == SQLITE_NULL)
        return true;

    const char *text = (const char *)sqlite3_column_text(row, column);

    *out = text ? strdup(text) : NULL;
    return *out != NULL;
}

static int read_saved(void *context, sqlite3_stmt *row)
{
    struct lun_config *lun = context;

    return copy_column(row, 0, &lun->saved_reservations) && copy_column(row, 1, &lun->saved_disk)
               ? SQLITE_OK
               : SQLITE_NOMEM;
}

/* Gives the row of lun->naa to @lun, for the rest of this run through the configuration. */
static int claim(sqlite3 *db, struct lun_config *lun, const struct disk *disk)
{
    struct sql_value naa = sql_blob(lun->naa, NAA6_LEN);
    int result = sql_run(db, "INSERT INTO claimed VALUES (?1)", SQL_ARGS(naa));

    if (result == SQLITE_OK)
        result = sql_run(db,
                         "INSERT INTO luns (naa, line_name, line_address, line_array, number)"
                         " VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (naa) DO UPDATE"
                         " SET line_name = ?2, line_address = ifnull(?3, line_address),"
                         "  line_array = iif(?3 IS NULL, line_array, ?4), number = ?5,"
                         "  disk = iif(line_name = ?2, disk, NULL)"
                         " WHERE line_name != ?2 OR number != ?5"
                         "  OR (?3 NOT NULL AND (line_address IS NOT ?3 OR line_array IS NOT ?4))",
                         SQL_ARGS(naa, sql_text(disk->name), text_or_null(disk->address),
                                  text_or_null(disk->subsystem), sql_integer(lun->number)));
    if (result == SQLITE_OK)
        result = sql_query(db, "SELECT reservations, disk FROM luns WHERE naa = ?1", SQL_ARGS(naa),
                           read_saved, lun);
    return result;
}

/* Every LUN has its turn at one rule before any gets to the next, so that a loose match cannot take
 * the row of an exact one. Two servers can have one target name, so a name alone does not do if
 * both sides give an address. */
enum rule {
    RULE_GIVEN,
    RULE_SAME_LUN,
    RULE_SAME_ADDRESS,
    RULE_SAME_SUBSYSTEM,
    RULE_NEW,
    RULES
};

static int find_naa(sqlite3 *db, struct lun_config *lun, const struct disk *disk, enum rule rule)
{
    return sql_query(db,
                     "SELECT naa FROM luns WHERE line_name = ?1 AND naa NOT IN claimed"
                     " AND (?5 OR number = ?4) AND (line_address IS ?2 OR ?6 AND"
                     "  (line_address IS NULL OR ?2 IS NULL OR line_array = ?3 COLLATE NOCASE))"
                     " ORDER BY number != ?4, rowid DESC LIMIT 1",
                     SQL_ARGS(sql_text(disk->name), text_or_null(disk->address),
                              text_or_null(disk->subsystem), sql_integer(lun->number),
                              sql_integer(rule >= RULE_SAME_ADDRESS),
                              sql_integer(rule >= RULE_SAME_SUBSYSTEM)),
                     read_naa, lun->naa);
}

/* Not libcrypto's generator, which would leave its state behind on the database's thread. */
static int invent_naa(struct lun_config *lun)
{
    const size_t len = NAA6_LEN - sizeof(naa_prefix);

    memcpy(lun->naa, naa_prefix, sizeof(naa_prefix));
    return getrandom(lun->naa + sizeof(naa_prefix), len, 0) == (ssize_t)len ? SQLITE_OK
                                                                            : SQLITE_INTERNAL;
}

static int try_rule(sqlite3 *db, const struct config *config, struct lun_config *lun,
                    enum rule rule)
{
    struct disk disk;
    int result = SQLITE_OK;

    describe(config, lun, &disk);
    if (rule == RULE_NEW)
        result = invent_naa(lun);
    else if (rule != RULE_GIVEN)
        result = find_naa(db, lun, &disk, rule);
    return result == SQLITE_OK && has_naa(lun) ? claim(db, lun, &disk) : result;
}

int identify_units(sqlite3 *db, struct config *config, bool *is_new)
{
    int result = sql_run(db, "CREATE TEMP TABLE claimed (naa BLOB PRIMARY KEY)", NULL);

    for (enum rule rule = 0; rule < RULES; rule++) {
        for (size_t i = 0; result == SQLITE_OK && i < config->lun_count; i++) {
            struct lun_config *lun = &config->luns[i];

            if (rule == RULE_GIVEN && !lun->naa_given)
                memset(lun->naa, 0, NAA6_LEN);
            else if (rule == RULE_GIVEN || !has_naa(lun)) {
                is_new[i] = rule == RULE_NEW;
                result = try_rule(db, config, lun, rule);
            }
        }
    }
    return result == SQLITE_OK ? sql_run(db, "DROP TABLE claimed", NULL) : result;
}
