#include "daemon/luns/move_record.h"

#include "daemon/state/identity_json.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

void move_name_log(int64_t job, char name[MOVE_LOG_NAME_SIZE])
{
    text_format(name, MOVE_LOG_NAME_SIZE, "move %" PRId64, job);
}

static char *move_text(const struct move *move, const char *name, const char *disk, bool switched)
{
    /* clang-format off */
    json_t *json = json_pack("{sI so ss? sb sb sb}",
                             "job", (json_int_t)move->job,
                             "name", json_exact(name),
                             "disk", disk,
                             "switched", switched,
                             "had_geometry", move->had_geometry,
                             "verified", move->verified);
    /* clang-format on */
    char *text = json_dumps(json, JSON_COMPACT);

    json_decref(json);
    return text;
}

static bool copy_text(char **out, const char *text)
{
    *out = text ? strdup(text) : NULL;
    return *out || !text;
}

bool move_placement(const struct move *move, enum move_step step, struct lun_record *out)
{
    const struct lun *lun = move->lun;
    const struct lun_record *now = &lun->record;
    bool switches = step == MOVE_SWITCH, ends = step == MOVE_END;
    const char *name = switches ? move->second_name : lun_disk_name(lun);
    struct geometry geometry = move->mirror->geometry;

    *out = (struct lun_record){ 0 };
    memcpy(out->naa, now->naa, NAA6_LEN);
    if (switches)
        geometry.disk_bytes = move->second_identity.size_bytes;

    bool has_geometry = !ends || move->switched || move->had_geometry;
    bool complete =
        copy_text(&out->disk, switches ? move->second_disk : now->disk) &&
        copy_text(&out->moved_to, strcmp(name, lun->config->device) != 0 ? name : NULL) &&
        copy_text(&out->other_disk, ends ? move->second_disk : NULL) &&
        (!has_geometry || (out->geometry = geometry_text(&geometry))) &&
        (ends ||
         (out->move = switches
                          ? move_text(move, lun_disk_name(lun), now->disk, !move->switched)
                          : move_text(move, move->second_name, move->second_disk, move->switched)));

    if (!complete)
        lun_record_done(out);
    return complete;
}

static void learn_second_identity(struct move *move)
{
    json_t *json = move->second_disk ? json_loads(move->second_disk, 0, NULL) : NULL;

    if (!identity_from_json(json, &move->second_identity))
        move->second_identity = (struct identity){ 0 };
    json_decref(json);
}

bool move_read_record(struct move *move, const char *text)
{
    json_t *json = json_loads(text, 0, NULL);
    char *name = json_exact_text(json_object_get(json, "name"));
    char *disk = strdup(json_text_at(json, "disk"));
    bool complete = name && disk;

    free(complete ? move->second_name : name);
    free(complete ? move->second_disk : disk);
    if (complete) {
        move->job = (int64_t)json_count_at(json, "job");
        move->second_name = name;
        move->second_disk = disk;
        move->switched = json_flag_at(json, "switched");
        move->had_geometry = json_flag_at(json, "had_geometry");
        move->verified = json_flag_at(json, "verified");
        learn_second_identity(move);
    }
    json_decref(json);
    return complete;
}

void move_drop_log(struct state *state, int64_t job)
{
    char name[MOVE_LOG_NAME_SIZE], full_name[STORED_SET_NAME_SIZE];

    move_name_log(job, name);
    text_format(full_name, sizeof(full_name), INTENT_LOG_PREFIX "%s", name);
    state_drop_set(state, full_name);
}
