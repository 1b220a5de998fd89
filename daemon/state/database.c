/* Opens the database file, or says why it must not be used.
 *
 * A new database is built under another name and then moved into place. So a file that is there
 * but empty has been damaged, and is never taken as a reason to make new identities. */
#include "daemon/state/database.h"
#include "daemon/config/paths.h"
#include "transports/support/files.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_MAGIC "SQLite format 3"
#define FILE_HEADER_LEN 100
#define APPLICATION_ID_AT 68
#define PATH_ROOM (LOCATOR_PATH_SIZE + 16)
#define LOCK_TRIES 20
#define LOCK_PAUSE_US 50000
#define DAMAGE_ADVICE "restore it, or move it away to start with new identities"

static int fail_damaged(const struct database *database, const char *how, struct errmsg *errmsg)
{
    return errmsg_set(errmsg, -EBADMSG, "the state database %s is damaged (%s); " DAMAGE_ADVICE,
                      database->path, how);
}

static int fail_system(const struct database *database, const char *verb, int error,
                       struct errmsg *errmsg)
{
    return errmsg_set(errmsg, -error, "cannot %s the state database %s: %s", verb, database->path,
                      strerror(error));
}

int database_errmsg(const struct database *database, int result, struct errmsg *errmsg)
{
    sqlite3 *db = database->db;
    bool from_library = db && sqlite3_errcode(db) == result;
    const char *cause = from_library ? sqlite3_errmsg(db) : sqlite3_errstr(result);
    int error = from_library ? sqlite3_system_errno(db) : 0;

    if (result == SQLITE_CORRUPT || result == SQLITE_NOTADB)
        return fail_damaged(database, cause, errmsg);
    if (result == SQLITE_FULL)
        return errmsg_set(errmsg, -ENOSPC, "cannot write the state database %s: the disk is full",
                          database->path);
    if ((result == SQLITE_IOERR || result == SQLITE_CANTOPEN) && error)
        return errmsg_set(errmsg, -error, "the state database %s failed: %s: %s", database->path,
                          cause, strerror(error));
    return errmsg_set(errmsg, result == SQLITE_NOMEM ? -ENOMEM : -EIO,
                      "the state database %s failed: %s", database->path, cause);
}

static bool has_log(const struct database *database)
{
    char path[PATH_ROOM];
    struct stat status;

    text_format(path, sizeof(path), "%s-wal", database->path);
    return stat(path, &status) == 0 && status.st_size > 0;
}

static int build_empty(struct database *database, const char *path, struct errmsg *errmsg)
{
    int result = sqlite3_open_v2(path, &database->db, SQLITE_OPEN_READWRITE, NULL);

    if (result == SQLITE_OK)
        result = sql_run(database->db, "PRAGMA journal_mode = MEMORY", NULL);
    if (result == SQLITE_OK)
        result = schema_migrate(database->db, 0);

    int error = result == SQLITE_OK ? 0 : database_errmsg(database, result, errmsg);

    sqlite3_close(database->db);
    database->db = NULL;
    return error;
}

/* Losing a race with another daemon is no failure here: the lock settles who runs. */
static int move_into_place(struct database *database, const char *draft, struct errmsg *errmsg)
{
    database->created =
        renameat2(AT_FDCWD, draft, AT_FDCWD, database->path, RENAME_NOREPLACE) == 0 ||
        (errno != EEXIST && link(draft, database->path) == 0);
    if (!database->created && errno != EEXIST)
        return fail_system(database, "make", errno, errmsg);

    int error = sync_folder_of(database->path);

    return error ? fail_system(database, "make", -error, errmsg) : 0;
}

static int create_file(struct database *database, struct errmsg *errmsg)
{
    char draft[PATH_ROOM];

    if (has_log(database))
        return errmsg_set(errmsg, -EBADMSG,
                          "the state database %s is missing, but its -wal file is there; restore "
                          "it, or remove that too to start with new identities",
                          database->path);

    int error = path_make_parents(database->path, 0700);

    if (error)
        return fail_system(database, "make the folder of", -error, errmsg);
    text_format(draft, sizeof(draft), "%s.XXXXXX", database->path);

    int fd = mkostemp(draft, O_CLOEXEC);

    if (fd < 0)
        return fail_system(database, "make", errno, errmsg);
    close(fd);
    error = build_empty(database, draft, errmsg);
    if (!error)
        error = move_into_place(database, draft, errmsg);
    unlink(draft);
    return error;
}

/* A lock does not say whose it is, so its holder says so in a file beside the database. That file
 * serves only the message, and no failure to write or read it matters. */
static bool find_holder_file(const char *database_path, char out[PATH_ROOM])
{
    char real[PATH_MAX];

    return realpath(database_path, real) && text_format(out, PATH_ROOM, "%s" HOLDER_SUFFIX, real);
}

static void name_holder(struct database *database)
{
    char path[PATH_ROOM], host[HOST_NAME_MAX + 1] = "";

    if (!find_holder_file(database->path, path))
        return;

    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);

    if (fd < 0)
        return;
    (void)gethostname(host, sizeof(host) - 1);
    (void)dprintf(fd, "process %jd on %s\n", (intmax_t)getpid(), host);
    close(fd);
    database->names_holder = true;
}

struct errmsg database_holder(const char *path)
{
    char holder_path[PATH_ROOM], line[128];
    struct errmsg holder = { "which has left no name" };

    if (find_holder_file(path, holder_path) && read_attribute("", holder_path, line, sizeof(line)))
        text_escape(holder.text, sizeof(holder.text), line);
    return holder;
}

int lock_patiently(int fd, int operation)
{
    for (int tries = 1; flock(fd, operation | LOCK_NB) < 0; tries++) {
        if (errno != EWOULDBLOCK || tries == LOCK_TRIES)
            return -errno;
        usleep(LOCK_PAUSE_US);
    }
    return 0;
}

/* flock() does not meet SQLite's own locks, and follows the file under any name. */
static int lock_file(struct database *database, struct errmsg *errmsg)
{
    database->lock_fd = open(database->path, O_RDWR | O_CLOEXEC | O_NOCTTY);
    if (database->lock_fd < 0)
        return fail_system(database, "open", errno, errmsg);

    int error = lock_patiently(database->lock_fd, LOCK_EX);

    if (error != -EWOULDBLOCK)
        return error ? fail_system(database, "lock", -error, errmsg) : 0;
    return errmsg_set(errmsg, -EBUSY,
                      "the state database %s is in use by another xcopyd, %s; stop that one first",
                      database->path, database_holder(database->path).text);
}

/* Before SQLite sees the file, since merely opening another program's database can change it. */
static int check_header(const struct database *database, struct errmsg *errmsg)
{
    uint8_t header[FILE_HEADER_LEN];
    ssize_t len = pread(database->lock_fd, header, sizeof(header), 0);

    if (len < 0)
        return fail_system(database, "read", errno, errmsg);
    if (len == 0)
        return fail_damaged(database, "the file is empty", errmsg);
    if (len < FILE_HEADER_LEN || memcmp(header, FILE_MAGIC, sizeof(FILE_MAGIC)) != 0)
        return fail_damaged(database, "the file is not a database", errmsg);
    if (get_be32(header + APPLICATION_ID_AT) != APPLICATION_ID)
        return errmsg_set(errmsg, -EBADMSG,
                          "%s is another program's database, not the state of xcopyd",
                          database->path);
    return 0;
}

static int check_content(const struct database *database, int64_t *version, struct errmsg *errmsg)
{
    char report[128] = "no report";
    int result = sql_get_integer(database->db, "PRAGMA user_version", NULL, version);

    if (result != SQLITE_OK)
        return database_errmsg(database, result, errmsg);
    if (*version > schema_version())
        return errmsg_set(errmsg, -EPROTONOSUPPORT,
                          "the state database %s is of version %jd, from a newer release; this "
                          "one reads up to version %d",
                          database->path, (intmax_t)*version, schema_version());
    if (*version < 1)
        return fail_damaged(database, "it has no version", errmsg);
    result = sql_get_text(database->db, "PRAGMA integrity_check(1)", NULL, report, sizeof(report));
    if (result != SQLITE_OK)
        return database_errmsg(database, result, errmsg);

    const char *last_line = strrchr(report, '\n');

    if (strcmp(report, "ok") != 0)
        return fail_damaged(database, last_line ? last_line + 1 : report, errmsg);
    return 0;
}

static int put_to_use(struct database *database, int version, struct errmsg *errmsg)
{
    char mode[16] = "";
    int64_t qualifier = 0;
    int result = sql_get_text(database->db, "PRAGMA journal_mode = WAL", NULL, mode, sizeof(mode));

    if (result == SQLITE_OK)
        result = sqlite3_exec(database->db,
                              "PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;"
                              "PRAGMA journal_size_limit = 8388608",
                              NULL, NULL, NULL);
    if (result == SQLITE_OK)
        result = schema_migrate(database->db, version);
    if (result == SQLITE_OK)
        result =
            sql_get_integer(database->db, "SELECT isid_qualifier FROM daemon", NULL, &qualifier);
    if (result != SQLITE_OK)
        return database_errmsg(database, result, errmsg);
    if (strcmp(mode, "wal") != 0)
        return errmsg_set(errmsg, -ENOTSUP, "the file system of %s allows no write-ahead log",
                          database->path);
    if (qualifier < 1 || qualifier > UINT16_MAX)
        return fail_damaged(database, "the daemon's own row is missing", errmsg);
    database->isid_qualifier = (uint16_t)qualifier;
    return 0;
}

static int connect_to_file(struct database *database, struct errmsg *errmsg)
{
    bool had_log = has_log(database);
    int64_t version = 0;
    int result = sqlite3_open_v2(database->path, &database->db,
                                 SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL);

    if (result != SQLITE_OK)
        return database_errmsg(database, result, errmsg);
    sqlite3_busy_timeout(database->db, 2000);
    sqlite3_db_config(database->db, SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0, NULL);

    int error = check_content(database, &version, errmsg);

    /* Closing would otherwise merge the log into a file that we have refused. */
    if (error && had_log)
        sqlite3_db_config(database->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
    return error ? error : put_to_use(database, (int)version, errmsg);
}

int database_open(struct database *database, const char *path, struct errmsg *errmsg)
{
    struct stat status;
    int error = 0;

    *database = (struct database){ .path = strdup(path), .lock_fd = -1 };
    if (!database->path)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    if (lstat(path, &status) < 0 && errno == ENOENT)
        error = create_file(database, errmsg);
    if (!error)
        error = lock_file(database, errmsg);
    if (!error)
        error = check_header(database, errmsg);
    if (!error) {
        name_holder(database);
        error = connect_to_file(database, errmsg);
    }
    if (error)
        database_close(database);
    return error;
}

/* Closing any descriptor of the file drops SQLite's locks on it, so ours goes last. */
void database_close(struct database *database)
{
    char holder_path[PATH_ROOM];

    sqlite3_close(database->db);
    if (database->names_holder && find_holder_file(database->path, holder_path))
        unlink(holder_path);
    if (database->lock_fd >= 0)
        close(database->lock_fd);
    free(database->path);
    *database = (struct database){ .lock_fd = -1 };
}
