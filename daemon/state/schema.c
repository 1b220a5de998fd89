/* The tables. A released entry of migrations[] never changes: a change is a new entry. */
#include "daemon/state/database.h"

/* Entry N takes a database from version N to version N + 1. */
static const char *const migrations[] = {
    "CREATE TABLE daemon ("
    " id INTEGER PRIMARY KEY CHECK (id = 1),"
    " isid_qualifier INTEGER NOT NULL CHECK (isid_qualifier BETWEEN 1 AND 65535),"
    " automatic_name TEXT);"
    "INSERT INTO daemon (id, isid_qualifier) VALUES (1, 1 + (random() & 0xffffffff) % 65535);"

    "CREATE TABLE units ("
    " naa BLOB PRIMARY KEY NOT NULL CHECK (length(naa) = 16),"
    " disk TEXT NOT NULL, address TEXT, chassis TEXT, lun INTEGER NOT NULL,"
    " reservations TEXT, disk_identity TEXT);"
    "CREATE INDEX units_by_disk ON units (disk);"

    "CREATE TABLE ports (number INTEGER PRIMARY KEY, role TEXT NOT NULL);"

    "CREATE TABLE names ("
    " name TEXT PRIMARY KEY NOT NULL COLLATE NOCASE,"
    " portal TEXT NOT NULL, expires_unix_s INTEGER NOT NULL);"

    "CREATE TABLE copies ("
    " id INTEGER PRIMARY KEY, kind TEXT NOT NULL, state TEXT NOT NULL,"
    " requester TEXT NOT NULL, source TEXT NOT NULL, destination TEXT NOT NULL,"
    " bytes_done INTEGER NOT NULL, bytes_total INTEGER NOT NULL,"
    " started_unix_ms INTEGER NOT NULL, elapsed_us INTEGER NOT NULL,"
    " method TEXT NOT NULL, error TEXT, job TEXT);"
    "CREATE INDEX copies_that_are_jobs ON copies (id) WHERE job IS NOT NULL;"
    "CREATE INDEX copies_that_are_commands ON copies (id) WHERE job IS NULL;",

    /* @line_* is how the configuration names the disk, and @disk is the disk that was found. */
    "ALTER TABLE units RENAME TO luns;"
    "ALTER TABLE luns RENAME lun TO number;"
    "ALTER TABLE luns RENAME disk TO line_name;"
    "ALTER TABLE luns RENAME address TO line_address;"
    "ALTER TABLE luns RENAME chassis TO line_array;"
    "ALTER TABLE luns RENAME disk_identity TO disk;"
    "UPDATE luns SET disk = json_object('key', '', 'chassis', '', 'mark', '',"
    " 'designators', iif(disk = 'local', '', disk)) WHERE disk NOT NULL;"
    "DROP INDEX units_by_disk;"
    "CREATE INDEX luns_by_line_name ON luns (line_name);"
    /* See struct lun_record. */
    "ALTER TABLE luns ADD moved_to TEXT;"
    "ALTER TABLE luns ADD geometry TEXT;"
    "ALTER TABLE luns ADD move TEXT;"
    "ALTER TABLE luns ADD other_disk TEXT;"
    "ALTER TABLE luns ADD origin INTEGER NOT NULL DEFAULT 0;"

    "CREATE TABLE set_pages ("
    " name TEXT NOT NULL, page INTEGER NOT NULL, extents BLOB NOT NULL, UNIQUE (name, page));"

    "CREATE TABLE snapshots (id INTEGER PRIMARY KEY CHECK (id = 1), document TEXT NOT NULL);"

    "CREATE TABLE job_extents ("
    " job INTEGER NOT NULL, set_number INTEGER NOT NULL, page INTEGER NOT NULL,"
    " extents BLOB NOT NULL, UNIQUE (job, set_number, page));"
    "CREATE TRIGGER job_is_dropped AFTER DELETE ON copies WHEN old.job NOT NULL BEGIN"
    " DELETE FROM job_extents WHERE job = old.id; END;",
};

int schema_version(void)
{
    return (int)COUNT_OF(migrations);
}

int schema_migrate(sqlite3 *db, int from)
{
    char finish[128];

    if (from == schema_version())
        return SQLITE_OK;
    text_format(finish, sizeof(finish),
                "PRAGMA application_id = %d; PRAGMA user_version = %d; COMMIT", APPLICATION_ID,
                schema_version());

    int result = sqlite3_exec(db, "BEGIN IMMEDIATE", NULL, NULL, NULL);

    for (int version = from; result == SQLITE_OK && version < schema_version(); version++)
        result = sqlite3_exec(db, migrations[version], NULL, NULL, NULL);
    return result == SQLITE_OK ? sqlite3_exec(db, finish, NULL, NULL, NULL) : result;
}
