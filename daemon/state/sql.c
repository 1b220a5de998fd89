#include "daemon/state/database.h"

#include <assert.h>
#include <string.h>

#define SCRIPT_MAX_ARGS 13

/* In a script, each is followed by the bytes of its texts and blobs, whose @number is their size.
 */
struct script_step {
    const char *sql; /* NULL for sql_script_require_row() */
    struct sql_value args[SCRIPT_MAX_ARGS + 1];
};

static int bind_value(sqlite3_stmt *statement, int index, const struct sql_value *value)
{
    if (value->type == SQL_INTEGER)
        return sqlite3_bind_int64(statement, index, value->number);
    if (value->type == SQL_TEXT)
        return sqlite3_bind_text(statement, index, value->data, -1, SQLITE_STATIC);
    return sqlite3_bind_blob(statement, index, value->data, (int)value->number, SQLITE_STATIC);
}

static int execute(sqlite3_stmt *statement, const struct sql_value *args,
                   int (*read_row)(void *context, sqlite3_stmt *row), void *context)
{
    int result = sqlite3_reset(statement),
        count = args ? sqlite3_bind_parameter_count(statement) : 0;

    for (int i = 0; result == SQLITE_OK && i < count && args[i].type != SQL_END; i++)
        result = bind_value(statement, i + 1, &args[i]);
    while (result == SQLITE_OK && (result = sqlite3_step(statement)) == SQLITE_ROW)
        result = read_row ? read_row(context, statement) : SQLITE_OK;
    return result == SQLITE_DONE ? SQLITE_OK : result;
}

int sql_query(sqlite3 *db, const char *sql, const struct sql_value *args,
              int (*read_row)(void *context, sqlite3_stmt *row), void *context)
{
    sqlite3_stmt *statement = NULL;
    int result = sqlite3_prepare_v2(db, sql, -1, &statement, NULL);

    if (result == SQLITE_OK)
        result = execute(statement, args, read_row, context);
    sqlite3_finalize(statement);
    return result;
}

int sql_run(sqlite3 *db, const char *sql, const struct sql_value *args)
{
    return sql_query(db, sql, args, NULL, NULL);
}

static int read_integer(void *context, sqlite3_stmt *row)
{
    if (sqlite3_column_type(row, 0) != SQLITE_NULL)
        *(int64_t *)context = sqlite3_column_int64(row, 0);
    return SQLITE_OK;
}

int sql_get_integer(sqlite3 *db, const char *sql, const struct sql_value *args, int64_t *out)
{
    return sql_query(db, sql, args, read_integer, out);
}

struct text_room {
    char *text;
    size_t size;
};

static int read_text(void *context, sqlite3_stmt *row)
{
    const struct text_room *room = context;

    if (sqlite3_column_type(row, 0) == SQLITE_NULL)
        return SQLITE_OK;

    const char *text = (const char *)sqlite3_column_text(row, 0);

    if (!text)
        return SQLITE_NOMEM;
    text_copy(room->text, room->size, text);
    return SQLITE_OK;
}

int sql_get_text(sqlite3 *db, const char *sql, const struct sql_value *args, char *out, size_t size)
{
    struct text_room room = { .size = size };

    room.text = out;
    return sql_query(db, sql, args, read_text, &room);
}

static int read_page(void *set, sqlite3_stmt *row)
{
    const uint8_t *blob = sqlite3_column_blob(row, 0);
    size_t len = (size_t)sqlite3_column_bytes(row, 0);

    return extent_set_load(set, blob, len) < 0 ? SQLITE_FORMAT : SQLITE_OK;
}

int sql_get_set(sqlite3 *db, const char *sql, const struct sql_value *args, struct extent_set *set)
{
    return sql_query(db, sql, args, read_page, set);
}

void sql_script_add(struct sql_script *script, const char *sql, const struct sql_value *args)
{
    struct script_step step = { .sql = sql };

    for (size_t i = 0; args[i].type != SQL_END; i++) {
        assert(i < SCRIPT_MAX_ARGS);
        step.args[i] = args[i];
        if (args[i].type == SQL_TEXT && args[i].data)
            step.args[i].number = (int64_t)strlen(args[i].data) + 1;
    }
    builder_bytes(&script->steps, &step, sizeof(step));
    for (const struct sql_value *value = step.args; value->type != SQL_END; value++) {
        if (value->data)
            builder_bytes(&script->steps, value->data, (size_t)value->number);
    }
}

void sql_script_require_row(struct sql_script *script, const char *message)
{
    sql_script_add(script, NULL, SQL_ARGS(sql_text(message)));
}

struct page_table {
    struct sql_script *script;
    const char *delete, *insert;
    struct sql_value owner, number;
};

static void add_page(void *context, const struct extent_page *page)
{
    const struct page_table *table = context;
    struct sql_value key = sql_integer((int64_t)page->key);

    sql_script_add(table->script, table->delete,
                   SQL_ARGS(table->owner, table->number, key, sql_integer((int64_t)page->end_key)));
    if (page->blob_bytes > 0)
        sql_script_add(table->script, table->insert,
                       SQL_ARGS(table->owner, table->number, key,
                                sql_blob(page->blob, (int)page->blob_bytes)));
}

void sql_script_add_pages(struct sql_script *script, const char *delete, const char *insert,
                          struct sql_value owner, unsigned number, struct extent_set *set)
{
    extent_set_save(set, add_page,
                    &(struct page_table){ script, delete, insert, owner, sql_integer(number) });
}

/* Returns where the next step begins. */
static size_t read_step(const struct builder *steps, size_t at, struct script_step *step)
{
    memcpy(step, steps->data + at, sizeof(*step));
    at += sizeof(*step);
    for (struct sql_value *value = step->args; value->type != SQL_END; value++) {
        if (value->data) {
            value->data = steps->data + at;
            at += (size_t)value->number;
        }
    }
    return at;
}

/* A statement that is repeated is prepared once. */
int sql_script_run(const struct sql_script *script, sqlite3 *db, struct errmsg *errmsg)
{
    sqlite3_stmt *statement = NULL;
    struct script_step step = { 0 };
    int result = script->steps.failed ? SQLITE_NOMEM : SQLITE_OK;

    for (size_t at = 0; result == SQLITE_OK && at < script->steps.len;) {
        const char *prepared = step.sql;

        at = read_step(&script->steps, at, &step);
        if (step.sql && step.sql != prepared) {
            sqlite3_finalize(statement);
            result = sqlite3_prepare_v2(db, step.sql, -1, &statement, NULL);
        }
        if (step.sql && result == SQLITE_OK)
            result = execute(statement, step.args, NULL, NULL);
        else if (!step.sql && sqlite3_changes(db) != 1)
            result = errmsg_set(errmsg, SQLITE_NOTFOUND, "%s", (const char *)step.args[0].data);
    }
    sqlite3_finalize(statement);
    return result;
}
