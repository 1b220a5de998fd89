/* REBUILD and REGENERATE: the engine streams the XOR of the sources to the disk, or, with the
 * disk's own blocks as one more source, into a result for XDREAD.
 *
 * The engine moves large pieces, and a bad block fails a whole piece. A host goes on after the
 * block that is reported, so after a medium error REBUILD closes in on it with ever shorter runs.
 */
#include "daemon/commands/block/block_limits.h"
#include "daemon/commands/xor/retained_results.h"
#include "daemon/commands/xor/xor_commands.h"

/* How far past the progress the block that failed can lie. */
#define SUSPECT_BYTES (256 * MIB)

struct rebuild {
    struct xor_operation base;
    struct source_list list;
    struct operand operands[XOR_MAX_SOURCES + 1]; /* the sources, then the unit itself */
    struct xor_result *retained;                  /* only for REGENERATE */

    struct location locations[TRANSFER_MAX_SOURCES];
    struct transfer transfer; /* the present run, which starts at @done_bytes */
    uint64_t done_bytes;
    uint64_t step_bytes, suspect_end; /* runs that start before @suspect_end are a step long */
};

static void on_ran(struct operation *operation, const struct copy_result *result);

static struct rebuild *rebuild_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct rebuild, base.operation);
}

static struct device *own_disk(const struct rebuild *rebuild)
{
    return rebuild->base.operation.command->device;
}

static void finish(struct rebuild *rebuild, struct scsi_result result, const char *reason)
{
    struct operation *operation = &rebuild->base.operation;

    xor_result_end(rebuild->retained, scsi_is_good(&result) && !operation->command->aborted);
    operation->progress.bytes_done = rebuild->done_bytes;
    operation_finish(operation, result, reason);
}

static void run(struct rebuild *rebuild)
{
    uint64_t len = rebuild->base.len_bytes - rebuild->done_bytes;

    if (rebuild->done_bytes < rebuild->suspect_end)
        len = min_u64(len, rebuild->step_bytes);
    rebuild->transfer.len_bytes = len;
    operation_run(&rebuild->base.operation, &rebuild->transfer, 1, on_ran);
}

static void advance(struct rebuild *rebuild, uint64_t len)
{
    rebuild->done_bytes += len;
    rebuild->transfer.destination.at_bytes += len;
    for (size_t i = 0; i < rebuild->transfer.source_count; i++)
        rebuild->locations[i].at_bytes += len;
}

/* Not if the failed run may have overwritten some of its own input. */
static bool repeatable(const struct rebuild *rebuild)
{
    const struct location *to = &rebuild->transfer.destination;
    uint64_t left = rebuild->base.len_bytes - rebuild->done_bytes;

    for (size_t i = 0; i < rebuild->transfer.source_count; i++) {
        const struct location *from = &rebuild->locations[i];
        if (!from->device)
            continue;
        /* The members of a set share their addresses, and on some arrays their designators too. */
        if (device_compare_ranges(from->device, from->at_bytes, left, to->device, to->at_bytes,
                                  left)
                .evidence >= (from->at_bytes == to->at_bytes ? EVIDENCE_NAME : EVIDENCE_SIZE))
            return false;
    }
    return true;
}

/* Returns false if the failure is as exactly placed as it can be. */
static bool close_in(struct rebuild *rebuild, const struct copy_result *result, uint64_t run_end)
{
    uint32_t block_len = own_disk(rebuild)->info.block_len;
    uint64_t suspect_bytes = run_end - rebuild->done_bytes;

    if (rebuild->retained || result->ending != COPY_DEVICE_FAILED ||
        result->fault != FAULT_STATUS || reply_decode(&result->reply).key != KEY_MEDIUM_ERROR ||
        suspect_bytes <= block_len || !repeatable(rebuild))
        return false;
    rebuild->suspect_end = rebuild->done_bytes + min_u64(suspect_bytes, SUSPECT_BYTES);
    rebuild->step_bytes =
        round_up(min_u64(suspect_bytes / 2, XOR_MAX_SOURCE_READ_BYTES), block_len);
    return true;
}

static struct scsi_result describe_failure(const struct rebuild *rebuild,
                                           const struct copy_result *copied)
{
    const struct device *disk = own_disk(rebuild);
    uint64_t lba = rebuild->base.request.lba + rebuild->done_bytes / disk->info.block_len;
    bool own =
        copied->device == disk && (rebuild->retained || copied->origin == ORIGIN_DESTINATION);
    struct scsi_result result;

    if (copied->ending == COPY_REFUSED)
        return scsi_bad_parameter(0, NO_BIT);
    if (copied->ending == COPY_NO_MEMORY)
        result = scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    else if (copied->ending != COPY_DEVICE_FAILED)
        result = xor_result_aborted();
    else if (own)
        result = scsi_result_from_io(copied->fault, &copied->reply);
    else
        result = xor_result_third_party(copied, lba);
    result.has_information = true;
    result.information = lba;
    return result;
}

static void on_ran(struct operation *operation, const struct copy_result *result)
{
    struct rebuild *rebuild = rebuild_of(operation);
    uint64_t run_end = rebuild->done_bytes + rebuild->transfer.len_bytes;

    advance(rebuild, round_down(result->progress.bytes_done, own_disk(rebuild)->info.block_len));
    if (result->ending == COPY_DONE && rebuild->done_bytes == rebuild->base.len_bytes)
        finish(rebuild, scsi_good(), NULL);
    else if (operation->stopping)
        finish(rebuild, xor_result_aborted(), "aborted");
    else if (result->ending == COPY_DONE || close_in(rebuild, result, run_end))
        run(rebuild);
    else
        finish(rebuild, describe_failure(rebuild, result), result->errmsg.text);
}

static struct scsi_result make_transfer(struct rebuild *rebuild)
{
    struct location own = block_location(own_disk(rebuild), rebuild->base.request.lba);
    uint8_t *list = rebuild->base.operation.command->task->data_out;
    size_t count = 0;

    for (; count < rebuild->list.count; count++) {
        const struct xor_address *source = &rebuild->list.sources[count];
        struct device *device = rebuild->operands[count].device;
        struct scsi_result result =
            xor_check_operand(source, FIELD_IN_LIST, device, rebuild->base.len_bytes);
        if (!scsi_is_good(&result))
            return result;
        rebuild->locations[count] = block_location(device, source->lba);
    }
    if (rebuild->base.request.has_intermediate)
        rebuild->locations[count++] =
            (struct location){ .memory = list + rebuild->list.intermediate_at };
    if (rebuild->retained) {
        rebuild->locations[count++] = own;
        rebuild->transfer.destination.memory = xor_result_data(rebuild->retained);
    } else {
        rebuild->transfer.destination = own;
    }
    rebuild->transfer.sources = rebuild->locations;
    rebuild->transfer.source_count = count;
    return scsi_good();
}

static void on_bound(struct operation *operation, const struct bind_failure *failure)
{
    struct rebuild *rebuild = rebuild_of(operation);

    operation_record(operation, rebuild->retained ? "regenerate" : "rebuild",
                     rebuild->base.len_bytes);
    if (failure) {
        struct scsi_result result = failure->result;
        if (failure->operand < rebuild->list.count)
            result = scsi_with_field_pointer(
                result, FIELD_IN_LIST, rebuild->list.sources[failure->operand].name_field, NO_BIT);
        finish(rebuild, result, failure->errmsg.text);
        return;
    }
    struct scsi_result result = make_transfer(rebuild);
    if (scsi_is_good(&result))
        run(rebuild);
    else
        finish(rebuild, result, scsi_describe(&result).text);
}

static struct scsi_result prepare(struct rebuild *rebuild, struct command *command)
{
    bool regenerates = !command->type->writes_disk;
    const struct xor_request *request = &rebuild->base.request;
    struct source_list_form form = {
        .long_sources = request->long_sources,
        .intermediate_len = request->has_intermediate ? rebuild->base.len_bytes : 0,
        .with_fibre_channel = fabric_has_fibre_channel(command->services->config->fabric),
    };
    struct scsi_result result = source_list_parse(command_data_out(command), form, &rebuild->list);
    if (!scsi_is_good(&result))
        return result;

    /* The XOR of nothing would wipe the range. */
    if (!regenerates && rebuild->list.count == 0 && !request->has_intermediate)
        return scsi_bad_parameter(0, NO_BIT);
    if (regenerates) {
        rebuild->retained = xor_result_reserve(command, request->lba, request->blocks);
        if (!rebuild->retained)
            return scsi_illegal_request(ASC_BUFFER_FULL);
    }
    for (size_t i = 0; i < rebuild->list.count; i++)
        rebuild->operands[i] = xor_operand(&rebuild->list.sources[i], false);
    rebuild->operands[rebuild->list.count] =
        (struct operand){ .unit = command->unit, .write = !regenerates };
    operation_set_operands(&rebuild->base.operation, rebuild->operands, rebuild->list.count + 1);
    return result;
}

void rebuild_run(struct command *command)
{
    struct rebuild *rebuild = xor_operation_new(command, sizeof(*rebuild));
    if (!rebuild)
        return;

    struct scsi_result result = prepare(rebuild, command);
    if (scsi_is_good(&result))
        operation_bind(&rebuild->base.operation, on_bound);
    else
        finish(rebuild, result, NULL);
}
