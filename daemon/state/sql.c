#include "daemon/state/database.h"

static int bind_value(sqlite3_stmt *statement, int index, const struct sql_value *value)
{
    if (value->type == SQL_INTEGER)
        return sqlite3_bind_int64(statement, index, value->number);
    if (value->type == SQL_TEXT)
        return sqlite3_bind_text(statement, index, value->data, -1, SQLITE_STATIC);
    return sqlite3_bind_blob(statement, index, value->data, (int)value->number, SQLITE_STATIC);
}

int sql_query(sqlite3 *db, const char *sql, const struct sql_value *args,
              int (*read_row)(void *context, sqlite3_stmt *row), void *context)
{
    sqlite3_stmt *statement = NULL;
    int result = sqlite3_prepare_v2(db, sql, -1, &statement, NULL);

    for (int i = 0; result == SQLITE_OK && args && args[i].type != SQL_END &&
                    i < sqlite3_bind_parameter_count(statement);
         i++)
        result = bind_value(statement, i + 1, &args[i]);
    while (result == SQLITE_OK && (result = sqlite3_step(statement)) == SQLITE_ROW)
        result = read_row ? read_row(context, statement) : SQLITE_OK;
    sqlite3_finalize(statement);
    return result == SQLITE_DONE ? SQLITE_OK : result;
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
