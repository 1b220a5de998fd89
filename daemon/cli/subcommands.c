#include "daemon/cli/subcommands.h"

#include "daemon/jobs/job_spec.h"
#include "daemon/jobs/jobs.h"

#include <assert.h>
#include <string.h>

#define AT(member) .offset = offsetof(struct options, member)
#define NOT_VIA .modes = (MODE_DAEMON | MODE_STANDALONE)
#define OWN_LOGINS .modes = (MODE_STANDALONE | MODE_VIA)

#define RANGE_OPTIONS " source-offset destination-offset length "
#define LOGIN_OPTIONS                                                            \
    " standalone initiator timeout chap-user chap-secret-file mutual-chap-user " \
    "mutual-chap-secret-file "
#define DISK_LOGIN_OPTIONS                                                          \
    LOGIN_OPTIONS "source-chap-user source-chap-secret-file destination-chap-user " \
                  "destination-chap-secret-file "
#define GUARD_OPTIONS " dry-run yes no-clobber "
#define WRITE_OPTIONS                              \
    GUARD_OPTIONS RANGE_OPTIONS DISK_LOGIN_OPTIONS \
        "verify changes salvage retries rate progress detach "
#define IMAGE_OPTIONS " source-format destination-format follow-backing "

/* clang-format off */
const struct subcommand subcommands[] = {
    { "discover", "HOST[:PORT]", LOGIN_OPTIONS, .needs_no_daemon = true, .run = run_discover,
      .summary = "list an array's LUNs, and what they hold",
      .examples = "discover 192.0.2.20\n"
                  "# As another initiator, and with a login\n"
                  "discover san1 --initiator iqn.2026-12.org.example:host1 \\\n"
                  "    --chap-user host1 --chap-secret-file host1.secret" },
    { "info", "DEVICE", LOGIN_OPTIONS, .needs_no_daemon = true, .run = run_info,
      .summary = "show what a disk is, and what it holds",
      .examples = "info iscsi://192.0.2.20/iqn.2026-12.org.example:alpha/1\ninfo lun:1 --json" },
    { "copy", "SRC DST", IMAGE_OPTIONS WRITE_OPTIONS "via batch parallel since", .run = run_copy,
      .summary = "copy a disk, or a range of it",
      .examples = "# Save a LUN to a file, with no daemon\n"
                  "copy --standalone iscsi://192.0.2.20/iqn.2026-12.org.example:alpha/1 disk.img\n"
                  "# See what would happen\n"
                  "copy --dry-run disk.img lun:2\n"
                  "# Through a pipe, and back\n"
                  "copy --standalone /dev/sdb - | zstd >disk.zst\n"
                  "zstd -dc disk.zst | xcopyctl copy --standalone - /dev/sdb\n"
                  "# Every row of a table with the columns source and destination\n"
                  "copy --batch plan.csv --parallel 2 --rate 1Gbit\n"
                  "# Copy one exported LUN to another, gently, and check the result\n"
                  "copy --verify --rate 100M lun:1 lun:2\n"
                  "# Get what can be read off a failing disk\n"
                  "copy --standalone --salvage rescue.map --retries 2 /dev/sdb rescued.img" },
    { "rebuild", "DST", WRITE_OPTIONS "from", .run = run_copy,
      .summary = "write the XOR of the --from disks",
      .examples = "# Regenerate the lost member of a parity set of four\n"
                  "rebuild --from lun:1 --from lun:2 --from lun:4 lun:3" },
    { "compare", "A B", IMAGE_OPTIONS RANGE_OPTIONS DISK_LOGIN_OPTIONS "full rate progress detach", .run = run_copy,
      .needs_no_daemon = true, .summary = "list the ranges in which two disks differ",
      .examples = "compare lun:1 lun:2\n"
                  "# Trust no map of holes\n"
                  "compare --full iscsi://192.0.2.20/iqn.2026-12.org.example:alpha/1 disk.img" },

    { "move", "lun:N DEVICE", GUARD_OPTIONS "verify rate progress detach", .run = run_move,
      .summary = "mirror a LUN that is in use to another disk, until both are equal",
      .examples = "move --verify lun:1 iscsi://192.0.2.30/iqn.2026-12.org.example:beta/1" },
    { "cutover", "ID...", "", .run = run_switch,
      .summary = "make the new disks of moves the truth, all or none",
      .examples = "cutover 12\n# The LUNs of one database\ncutover 12 13 14" },
    { "revert", "ID...", "", .run = run_switch,
      .summary = "go back to the old disks, with nothing lost", .examples = "revert 12" },
    { "commit", "ID...", "", .run = run_switch,
      .summary = "let the old disks go, and end the moves", .examples = "commit 12" },

    { "snapshot create", "NAME lun:N...", "", .run = run_snapshot_create,
      .summary = "freeze LUNs at one instant, and record their changes",
      .examples = "snapshot create monday lun:1 lun:2\ncopy lun:1@monday monday.img" },
    { "snapshot list", "", "", .run = run_snapshot_list,
      .summary = "list the snapshots", .examples = "snapshot list" },
    { "snapshot release", "NAME", "", .run = run_snapshot_end,
      .summary = "free a snapshot's data, and keep its record",
      .examples = "snapshot release monday" },
    { "snapshot delete", "NAME", "", .run = run_snapshot_end,
      .summary = "drop a snapshot and its record", .examples = "snapshot delete monday" },
    { "changes", "lun:N[@NAME]", "since", .run = run_changes,
      .summary = "list the ranges that have changed since a snapshot",
      .examples = "changes lun:1 --since monday\nchanges lun:1@tuesday --since monday --json" },
    { "backup", "lun:N DST", GUARD_OPTIONS "verify rate detach progress", .run = run_backup,
      .summary = "bring a copy of a LUN in use up to date",
      .examples = "backup lun:1 /srv/backup/lun1.img" },

    { "jobs", "[ID]", "all", .run = run_jobs,
      .summary = "list jobs, and the copies that hosts asked for", .examples = "jobs --all\n# One in full\njobs 12" },
    { "wait", "ID...", "progress ready", .run = run_wait,
      .summary = "show the progress of jobs until they end", .examples = "wait 12\nwait 12 13 14 --progress json" },
    { "pause", "ID", "", .run = run_steer,
      .summary = "stop a job at a checkpoint", .examples = "pause 12" },
    { "resume", "ID", "rate", .run = run_steer,
      .summary = "go on with a paused or failed job",
      .examples = "resume 12\n# Slow down a job that is running\nresume 12 --rate 20M" },
    { "cancel", "ID", "", .run = run_steer,
      .summary = "end a job for good", .examples = "cancel 12" },

    { "status", "", "", .run = run_report,
      .summary = "show the daemon's state and sessions", .examples = "status --json" },
    { "ports", "", "", .run = run_report,
      .summary = "list target and initiator ports", .examples = "ports" },
    { "luns", "", "", .run = run_report,
      .summary = "list the exported LUNs", .examples = "luns" },
    { "aliases", "", "", .run = run_report,
      .summary = "list the aliases that hosts have set", .examples = "aliases" },
    { "resolve", "NAME", "", .run = run_resolve,
      .summary = "show how the daemon finds a device",
      .examples = "resolve iscsi:///iqn.2026-12.org.example:alpha/1" },
    { "metrics", "", "", .run = run_report,
      .summary = "print metrics in Prometheus's text format",
      .examples = "metrics >/var/lib/prometheus/node-exporter/xcopyd.prom" },
    { "reload", "", "", .run = run_report,
      .summary = "have the daemon read its configuration again", .examples = "reload" },
    { 0 },
};

/* Rows that the same commands take stand together, as --help gives each such run a heading. */
const struct option_row option_rows[] = {
    { "config", "FILE", VALUE_TEXT, AT(config), "the daemon's configuration file", .common = true },
    { "control", "PATH", VALUE_TEXT, AT(control), "the daemon's control socket", .common = true },
    { "json", NULL, VALUE_NONE, AT(json), "print JSON", .common = true },
    { "help", NULL, VALUE_NONE, AT(help), "print this help", .common = true },
    { "version", NULL, VALUE_NONE, AT(version), "print the version", .common = true },

    { "all", NULL, VALUE_NONE, AT(all), "list the whole history, not only its end" },
    { "ready", NULL, VALUE_NONE, AT(ready), "for a move, only until it can be cut over" },
    { "from", "SRC", VALUE_LIST, AT(from), "a surviving member; give one for each",
      .max = MAX_LISTED, .abbreviation = "f" },
    { "via", "URL", VALUE_LIST, AT(via), "send EXTENDED COPY to this manager; may be repeated",
      .max = MAX_LISTED },
    { "batch", "FILE", VALUE_TEXT, AT(batch), "take the disks from a table, instead of SRC and DST",
      NOT_VIA },
    { "parallel", "COUNT", VALUE_NUMBER, AT(parallel), "how many of its rows at once; by default 4",
      .max = JOBS_MAX_PARALLEL },

    { "dry-run", NULL, VALUE_NONE, AT(dry_run), "make the checks, print the plan, write nothing" },
    { "yes", NULL, VALUE_NONE, AT(yes), "overwrite what the destination holds, unasked" },
    { "no-clobber", NULL, VALUE_NONE, AT(no_clobber), "refuse a destination that holds something" },

    { "verify", "[=allocated]", VALUE_CHOICE, AT(verify),
      "read back and compare everything, or all but common holes" },
    { "changes", NULL, VALUE_NONE, AT(changes), "read both sides, and write only what differs",
      NOT_VIA },
    { "salvage", "MAPFILE", VALUE_TEXT, AT(salvage), "go on past bad blocks, and keep a ddrescue map",
      NOT_VIA },
    { "retries", "COUNT", VALUE_NUMBER, AT(retries), "further passes over the bad blocks", NOT_VIA,
      .may_be_zero = true, .max = JOB_MAX_RETRIES },
    { "since", "SNAPSHOT", VALUE_TEXT, AT(since), "only what has changed since this snapshot",
      .modes = MODE_DAEMON },
    { "full", NULL, VALUE_NONE, AT(full), "also read what both disks report as holes" },

    { "source-offset", "SIZE", VALUE_OFFSET, AT(source_at), "where to start reading" },
    { "destination-offset", "SIZE", VALUE_OFFSET, AT(destination_at), "where to start writing" },
    { "length", "SIZE", VALUE_SIZE, AT(len_bytes), "how much; by default all the rest" },
    { "detach", NULL, VALUE_NONE, AT(detach), "print the job's ID and do not wait",
      .modes = MODE_DAEMON },
    { "rate", "RATE", VALUE_RATE, AT(rate_bytes), "the most to move in a second: 100M, 800Mbit",
      .abbreviation = "r" },
    { "progress", "json", VALUE_CHOICE, AT(progress), "print a line each second on standard error" },

    { "standalone", NULL, VALUE_NONE, AT(standalone), "run here, with no daemon",
      .modes = MODE_STANDALONE },
    { "source-format", "FORMAT", VALUE_TEXT, AT(source_format),
      "the source is an image: qcow2, vmdk, vhdx, vdi...", .modes = MODE_STANDALONE },
    { "destination-format", "FORMAT", VALUE_TEXT, AT(destination_format),
      "the destination is one, or is to be made one", .modes = MODE_STANDALONE },
    { "follow-backing", NULL, VALUE_NONE, AT(follow_backing),
      "also open the files that an image names", .modes = MODE_STANDALONE },
    { "initiator", "NAME", VALUE_TEXT, AT(initiator), "the iSCSI name to log in with", OWN_LOGINS },
    { "timeout", "SECONDS", VALUE_NUMBER, AT(timeout_s), "how long a peer may stay unreachable",
      OWN_LOGINS, .max = 3600 },
    { "chap-user", "NAME", VALUE_TEXT, AT(chap.user),
      "for the --via managers, or all --standalone disks", OWN_LOGINS },
    { "chap-secret-file", "FILE", VALUE_TEXT, AT(chap.secret_file), "and its secret", OWN_LOGINS },
    { "mutual-chap-user", "NAME", VALUE_TEXT, AT(mutual_chap.user),
      "as whom those targets must authenticate", OWN_LOGINS },
    { "mutual-chap-secret-file", "FILE", VALUE_TEXT, AT(mutual_chap.secret_file), "and its secret",
      OWN_LOGINS },
    { "source-chap-user", "NAME", VALUE_TEXT, AT(source_chap.user), "for the sources alone",
      OWN_LOGINS },
    { "source-chap-secret-file", "FILE", VALUE_TEXT, AT(source_chap.secret_file), "and its secret",
      OWN_LOGINS },
    { "destination-chap-user", "NAME", VALUE_TEXT, AT(destination_chap.user),
      "for the destination alone", OWN_LOGINS },
    { "destination-chap-secret-file", "FILE", VALUE_TEXT, AT(destination_chap.secret_file),
      "and its secret", OWN_LOGINS },
    { 0 },
};
/* clang-format on */

static_assert(COUNT_OF(option_rows) <= MAX_OPTION_ROWS, "raise MAX_OPTION_ROWS");

bool subcommand_takes(const struct subcommand *command, const struct option_row *option)
{
    const char *names = command->options;
    size_t len = strlen(option->name);
    for (const char *at = names; (at = strstr(at, option->name)); at += len) {
        if ((at == names || at[-1] == ' ') && (at[len] == ' ' || at[len] == '\0'))
            return true;
    }
    return option->common;
}

struct errmsg subcommands_taking(const struct option_row *option)
{
    struct errmsg list = { "" };
    const char *last = NULL;
    for (const struct subcommand *command = subcommands; command->name; command++) {
        if (!subcommand_takes(command, option))
            continue;
        if (last)
            text_append(list.text, sizeof(list.text), "%s%s", list.text[0] ? ", " : "", last);
        last = command->name;
    }
    assert(last);
    text_append(list.text, sizeof(list.text), "%s%s", list.text[0] ? " and " : "", last);
    return list;
}
