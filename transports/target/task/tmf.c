/* Task management requests (RFC 7143 11.5, RFC 7144). The server does the work; what is left here
 * are the tasks that it cannot see, and the functions that end sessions. */
#include "transports/target/task/target_task.h"

#include <stdlib.h>

#define TMF_TASK_REASSIGN 8
#define TMF_NO_REASSIGNMENT 4

struct tmf_request {
    struct tmf tmf;
    struct session *session;
    uint32_t tag;
    bool found_here; /* the task to abort was one that the server cannot see */
};

static void respond(struct tmf_request *request, uint8_t response)
{
    uint8_t header[PDU_HEADER_LEN] = { PDU_TMF_RESPONSE, PDU_FINAL, response };
    put_be(header + AT_TAG, 4, request->tag);
    if (request->session->phase == PHASE_RUNNING)
        sender_message(request->session, header, (struct view){ 0 });
    free(request);
}

static bool aborts(const struct tmf *tmf, const struct task *scsi)
{
    switch (tmf->function) {
    case TMF_ABORT_TASK:
        return scsi->lun == tmf->lun && scsi->tag == tmf->task_tag;
    case TMF_ABORT_TASK_SET:
    case TMF_CLEAR_TASK_SET:
    case TMF_LUN_RESET:
        return scsi->lun == tmf->lun;
    case TMF_WARM_RESET:
        return true;
    default:
        return false;
    }
}

/* These wait for data that the host, having aborted them, need not send. */
static bool discard_answered(const struct tmf_request *request)
{
    struct target_task *task = LIST_FIRST(&request->session->tasks);
    bool found = false;

    while (task) {
        struct target_task *next = LIST_NEXT(task, link);
        if (task->state == TASK_ANSWERED && aborts(&request->tmf, &task->scsi)) {
            target_task_discard(task);
            found = true;
        }
        task = next;
    }
    return found;
}

/* A host that numbered a command and then did not send it fills the gap by aborting it. */
static bool skip_unsent_command(struct session *session, const uint8_t *header)
{
    struct window *window = &session->window;
    uint32_t cmd_sn = get_be32(header + AT_REF_CMD_SN);

    if (cmd_sn != window->exp_cmd_sn || serial_before(window->max_cmd_sn, cmd_sn) ||
        !serial_before(cmd_sn, get_be32(header + AT_CMD_SN)))
        return false;
    window->exp_cmd_sn++;
    return true;
}

void tmf_take_request(struct session *session, struct view data)
{
    const uint8_t *header = session->framer.header;
    uint8_t function = header[AT_FLAGS] & 0x7f;

    (void)data;
    if (!window_take_slot(session, header))
        return;
    struct tmf_request *request = calloc(1, sizeof *request);
    if (!request) {
        session_fail(session, "out of memory");
        return;
    }
    request->session = session;
    request->tag = get_be32(header + AT_TAG);
    if (function == TMF_TASK_REASSIGN) {
        respond(request, TMF_NO_REASSIGNMENT);
    } else if (function < TMF_ABORT_TASK || function > TMF_QUERY_ASYNC_EVENT) {
        respond(request, TMF_NOT_SUPPORTED);
    } else {
        request->tmf = (struct tmf){
            .function = function,
            .lun = get_be64(header + AT_LUN),
            .task_tag = get_be32(header + AT_REFERENCED_TAG),
        };
        request->found_here = discard_answered(request) ||
                              (function == TMF_ABORT_TASK && skip_unsent_command(session, header));
        session->with_server++;
        session->target->ops->manage(session->nexus, &request->tmf);
    }
}

static void close_other_sessions(const struct session *session)
{
    struct session *other;
    TAILQ_FOREACH (other, &session->target->sessions, link) {
        if (other != session)
            session_lost(other, "another host reset the target");
    }
}

void tmf_complete(struct tmf *tmf, enum tmf_response response)
{
    struct tmf_request *request = CONTAINER_OF(tmf, struct tmf_request, tmf);
    struct session *session = request->session;
    enum tmf_function function = tmf->function;

    if (response == TMF_NO_TASK && request->found_here)
        response = TMF_COMPLETE;
    session_handed_back(session);
    respond(request, (uint8_t)response);
    if (response != TMF_COMPLETE || (function != TMF_COLD_RESET && function != TMF_NEXUS_RESET))
        return;
    if (function == TMF_COLD_RESET)
        close_other_sessions(session);
    if (session->phase == PHASE_RUNNING)
        session_wind_down(session, PHASE_DRAINING);
}
