/* What the database holds of a move: a text in its LUN's placement, and a write-intent log. */
#pragma once

#include "daemon/luns/move.h"

#define MOVE_LOG_NAME_SIZE 32

enum move_step {
    MOVE_STAY,
    MOVE_SWITCH,
    MOVE_END
};

/* The LUN's placement after @step. Returns false when out of memory. */
bool move_placement(const struct move *move, enum move_step step, struct lun_record *out);
/* Takes on what a placement says of the move. Returns false, and changes nothing, if @text is
 * damaged or memory is short. */
bool move_read_record(struct move *move, const char *text);

void move_name_log(int64_t job, char name[MOVE_LOG_NAME_SIZE]);
void move_drop_log(struct state *state, int64_t job);
