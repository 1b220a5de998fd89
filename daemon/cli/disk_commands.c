#include "daemon/cli/disk_commands.h"

#include "daemon/cli/contents.h"
#include "daemon/cli/device_names.h"
#include "daemon/cli/subcommands.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool is_disk(const json_t *disk)
{
    return strcmp(json_text_at(disk, "type"), "disk") == 0;
}

static void format_product(const json_t *disk, const char *key, struct cell *out)
{
    if (json_text_at(disk, key)[0])
        text_format(out->text, sizeof(out->text), "%s %s", json_text_at(disk, key),
                    json_text_at(disk, "product"));
}

static void format_contents(const json_t *disk, const char *key, struct cell *out)
{
    (void)key;
    if (is_disk(disk))
        text_copy(out->text, sizeof(out->text), disk_contents_text(disk).text);
    else if (json_object_get(disk, "type"))
        text_format(out->text, sizeof(out->text), "(%s)", json_text_at(disk, "type"));
}

static void format_exact_size(const json_t *disk, const char *key, struct cell *out)
{
    uint64_t bytes = json_count_at(disk, key);
    text_format(out->text, sizeof(out->text), "%s (%s)", text_size(bytes).text,
                text_count(bytes, "byte").text);
}

static void format_block_size(const json_t *disk, const char *key, struct cell *out)
{
    uint64_t physical = json_count_at(disk, "physical_block_size");
    text_format(out->text, sizeof(out->text), "%" PRIu64, json_count_at(disk, key));
    if (physical != json_count_at(disk, key) && !json_flag_at(disk, "file"))
        text_append(out->text, sizeof(out->text), " (physical %" PRIu64 ")", physical);
}

static void format_thin(const json_t *disk, const char *key, struct cell *out)
{
    text_copy(out->text, sizeof(out->text), json_flag_at(disk, key) ? "yes" : "no");
    if (json_is_integer(json_object_get(disk, "allocated_bytes")))
        text_append(out->text, sizeof(out->text), ", %s allocated",
                    text_size(json_count_at(disk, "allocated_bytes")).text);
}

static void format_limits(const json_t *disk, const char *key, struct cell *out)
{
    static const char *const limits[][2] = { { "max_transfer_bytes", "read or write" },
                                             { "max_zero_bytes", "zero" },
                                             { "max_unmap_bytes", "unmap" } };
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        uint64_t bytes = json_count_at(json_object_get(disk, key), limits[i][0]);
        if (bytes > 0)
            text_append(out->text, sizeof(out->text), "%s%s %s", i > 0 ? ", " : "", limits[i][1],
                        text_size(bytes).text);
    }
}

static void format_jobs(const json_t *disk, const char *key, struct cell *out)
{
    const json_t *jobs = json_object_get(disk, key);
    for (size_t i = 0; i < json_array_size(jobs); i++)
        text_append(out->text, sizeof(out->text), "%s%" PRIu64 " (as its %s)", i > 0 ? ", " : "",
                    json_count_at(json_array_get(jobs, i), "id"),
                    json_text_at(json_array_get(jobs, i), "role"));
}

static void format_signatures(const json_t *partition, const char *key, struct cell *out)
{
    append_signatures(json_object_get(partition, key), out->text, sizeof(out->text));
}

static void print_partitions(const json_t *disk)
{
    static const struct column columns[] = {
        { "PARTITION", "number", NULL },
        { "START", "offset", format_size },
        { "SIZE", "bytes", format_size },
        { "NAME", "name", NULL },
        { "HOLDS", "signatures", format_signatures },
    };
    const json_t *table = json_object_get(disk, "partition_table");
    uint64_t block_len = json_count_at(table, "block_size");
    if (json_array_size(json_object_get(table, "partitions")) > 0) {
        putchar('\n');
        print_table(json_object_get(table, "partitions"), columns, COUNT_OF(columns), NULL);
    }
    if (block_len > 0 && block_len != max_u64(json_count_at(disk, "block_size"), 512))
        print_line("The partition table is for a disk with blocks of %" PRIu64 " bytes.",
                   block_len);
}

void print_disk(const char *heading, const json_t *disk)
{
    const struct column all[] = {
        { heading, "device", NULL },
        { "product", "vendor", format_product },
        { "serial number", "serial", NULL },
        { "designators", "designators", NULL },
        { "array", "array", NULL },
        { "holds", "contents", format_contents },
        { "read error", "read_error", NULL },
        { "exported as", "exported_as", NULL },
        { "backup", "backup", NULL },
        { "in jobs", "jobs", format_jobs },
        { "reservation", "reservation", NULL },
        /* The rest is for disks. */
        { "size", "bytes", format_exact_size },
        { "block size", "block_size", format_block_size },
        { "thin", "thin", format_thin },
        { "read-only", "read_only", NULL },
        { "most at once", "limits", format_limits },
    };
    json_auto_t *shown = json_copy((json_t *)disk);
    for (size_t i = 0; i < COUNT_OF(all); i++) {
        const json_t *value = json_object_get(disk, all[i].key);
        if (json_is_array(value) && json_array_size(value) == 0 && all[i].format != format_contents)
            json_object_del(shown, all[i].key);
    }
    print_fields(shown, all, COUNT_OF(all) - (is_disk(disk) ? 0 : 5), false);
    print_partitions(disk);
}

int run_info(const struct options *options)
{
    struct errmsg errmsg;
    struct inspector inspector;
    char *name;
    if (device_name_check_slip(options->operands[0], &errmsg) < 0)
        return fail(options, EXIT_FAILED, "%s", errmsg.text);
    if (device_name_complete(options->operands[0], &name, &errmsg) < 0)
        return fail(options, EXIT_USAGE, "%s", errmsg.text);
    json_auto_t *disk = NULL;
    int status = inspector_open(&inspector, options);
    if (status == EXIT_DONE &&
        disk_probe(&inspector, name, LOGIN_SOURCE, PROBE_DETAILS, &disk, &errmsg) < 0)
        status = fail(options, EXIT_FAILED, "%s", errmsg.text);
    json_object_del(disk, "identity");
    if (disk && options->json)
        print_json(disk);
    else if (disk)
        print_disk("device", disk);
    inspector_close(&inspector);
    free(name);
    return status;
}

/* Appends the target's LUNs to @luns. One that cannot be opened is listed with its "error". */
static int probe_target(struct inspector *inspector, const json_t *target, json_t *luns,
                        struct errmsg *errmsg)
{
    const json_t *devices = json_object_get(target, "devices");
    if (json_text_at(target, "error")[0])
        say("%s: %s", json_text_at(target, "name"), json_text_at(target, "error"));
    for (size_t i = 0; i < json_array_size(devices); i++) {
        const char *name = json_string_value(json_array_get(devices, i));
        json_t *lun = NULL;
        int error = disk_probe(inspector, name, LOGIN_SOURCE, PROBE_DETAILS, &lun, errmsg);
        if (error == -ECANCELED)
            return error;
        if (error < 0)
            lun = json_pack("{so si si so}", "device", json_shown(name), "bytes", 0, "block_size",
                            0, "error", json_shown(errmsg->text));
        json_object_del(lun, "identity");
        json_object_set(lun, "target", json_object_get(target, "name"));
        json_array_append_new(luns, lun);
    }
    return 0;
}

static void format_if_disk(const json_t *lun, const char *key, struct cell *out)
{
    if (is_disk(lun) && strcmp(key, "bytes") == 0)
        format_size(lun, key, out);
    else if (is_disk(lun))
        text_format(out->text, sizeof(out->text), "%" PRIu64, json_count_at(lun, key));
}

static void print_lun_error(const json_t *lun)
{
    if (json_text_at(lun, "error")[0])
        print_line("    %s", json_text_at(lun, "error"));
}

static void print_discovered(const struct options *options, const json_t *luns,
                             const char *initiator)
{
    static const struct column columns[] = {
        { "DEVICE", "device", NULL },
        { "SIZE", "bytes", format_if_disk },
        { "BLOCK", "block_size", format_if_disk },
        { "PRODUCT", "vendor", format_product },
        { "HOLDS", "contents", format_contents },
    };
    if (!options->json) {
        print_table(luns, columns, COUNT_OF(columns), print_lun_error);
        putchar('\n');
        print_line("Asked as %s. An array may show other initiators other LUNs.", initiator);
        return;
    }
    json_auto_t *disks = json_array();
    for (size_t i = 0; i < json_array_size(luns); i++) {
        json_t *lun = json_array_get(luns, i);
        json_object_set_new(lun, "initiator", json_shown(initiator));
        if (is_disk(lun) || json_object_get(lun, "error"))
            json_array_append(disks, lun);
    }
    print_json(disks);
}

static int discover(struct inspector *inspector, const char *host)
{
    const struct options *options = inspector->options;
    struct errmsg errmsg;
    struct cell initiator = { "" };
    json_auto_t *found = NULL;
    json_auto_t *luns = json_array();
    int error = inspector_discover(inspector, host, &found, &errmsg);
    const json_t *targets = json_object_get(found, "targets");
    format_plain(found, "initiators", &initiator);
    for (size_t i = 0; error == 0 && i < json_array_size(targets); i++)
        error = probe_target(inspector, json_array_get(targets, i), luns, &errmsg);

    if (error < 0)
        return status_of_error(options, error, &errmsg);
    if (json_array_size(luns) == 0)
        return fail(options, EXIT_FAILED,
                    "%s shows no %s to %s; admit that name on the array, or give another with "
                    "--initiator, or a login with --chap-user and --chap-secret-file",
                    host, json_array_size(targets) > 0 ? "LUN" : "target", initiator.text);
    print_discovered(options, luns, initiator.text);
    return EXIT_DONE;
}

int run_discover(const struct options *options)
{
    char host[HOST_NAME_SIZE + 8];
    const char *text = options->operands[0];
    text += strncasecmp(text, "iscsi://", 8) == 0 ? 8 : 0;
    text_format(host, sizeof(host), "%.*s", (int)strcspn(text, "/"), text);
    struct inspector inspector;
    int status = inspector_open(&inspector, options);
    if (status == EXIT_DONE)
        status = discover(&inspector, host);
    inspector_close(&inspector);
    return status;
}
