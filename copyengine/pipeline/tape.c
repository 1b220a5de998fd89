#include "copyengine/pipeline/tape.h"

#include <string.h>

#define RECORD_TIMEOUT_MS (15U * 60 * 1000)

static uint32_t count_unit(const struct location *tape)
{
    return tape->fixed_block_len ? tape->fixed_block_len : 1;
}

void tape_request(struct io *io, const struct location *tape, bool writing, uint8_t *data)
{
    *io = (struct io){
        .op = IO_COMMAND,
        .command = {
            .cdb = { writing ? OP_WRITE_6 : OP_READ_6, tape->fixed_block_len > 0 },
            .cdb_len = 6,
            .sends_data = writing,
            .len_bytes = tape->record_bytes,
            .timeout_ms = RECORD_TIMEOUT_MS,
            /* After a reset or a change of medium the tape is no longer where the host left it. */
            .keeps_attention = true,
        },
    };
    io->data = data;
    put_be(io->command.cdb + 2, 3, tape->record_bytes / count_unit(tape));
}

/* INFORMATION is what was asked for less what moved, and negative for a record that was longer. */
static uint64_t moved_by_sense(const struct scsi_result *sense, const struct location *tape,
                               bool writing)
{
    bool warning = sense->key == KEY_NO_SENSE || sense->key == KEY_RECOVERED_ERROR;
    bool stopped = sense->filemark || sense->wrong_length || sense->end_of_medium ||
                   sense->key == KEY_BLANK_CHECK;
    if (sense->status != STATUS_CHECK_CONDITION || sense->deferred || !stopped)
        return 0;
    if (!sense->has_information)
        return writing && warning && sense->end_of_medium ? tape->record_bytes : 0;
    uint64_t asked = tape->record_bytes / count_unit(tape);
    bool part_of_a_record = !tape->fixed_block_len && !(warning && !sense->filemark);
    if (sense->information > asked || part_of_a_record)
        return 0;
    return (asked - sense->information) * count_unit(tape);
}

uint64_t tape_settle(struct io *io, const struct location *tape)
{
    if (io->fault == FAULT_NONE && io->done_bytes < tape->record_bytes)
        io->fault = FAULT_UNDERRUN;
    if (io->fault != FAULT_STATUS)
        return io->fault == FAULT_NONE ? tape->record_bytes : 0;
    struct scsi_result sense = reply_decode(&io->reply);
    uint64_t moved = moved_by_sense(&sense, tape, io->command.sends_data);
    return io->command.sends_data || moved <= io->done_bytes ? moved : 0;
}

enum tape_object tape_object_read(const struct io *io, uint64_t moved_bytes)
{
    if (io->fault == FAULT_NONE)
        return TAPE_RECORD;
    struct scsi_result sense = reply_decode(&io->reply);
    if (io->fault != FAULT_STATUS || sense.status != STATUS_CHECK_CONDITION || sense.deferred)
        return TAPE_FAULT;
    if (sense.key == KEY_BLANK_CHECK ||
        (sense.key == KEY_MEDIUM_ERROR && sense.end_of_medium && sense.code == ASC_END_OF_MEDIUM))
        return TAPE_END;
    if (sense.key != KEY_NO_SENSE && sense.key != KEY_RECOVERED_ERROR)
        return TAPE_FAULT;
    if (sense.filemark)
        return TAPE_FILEMARK;
    return moved_bytes > 0 ? TAPE_RECORD : TAPE_FAULT;
}

void tape_write_filemarks(struct step *step, uint32_t count, bool immediate)
{
    memset(&step->command, 0, sizeof(step->command));
    step->command.cdb[0] = OP_WRITE_FILEMARKS;
    step->command.cdb[1] = immediate;
    put_be(step->command.cdb + 2, 3, count);
    step->command.cdb_len = 6;
    step->command.moves_tape = true;
}
