/* What every stage does with the copy managers. */
#include "daemon/cli/via/via.h"

struct errmsg via_explain(const struct via *via, const struct manager *manager, const struct io *io)
{
    if (io->fault != FAULT_STATUS)
        return io_describe(manager->peer.device, io);
    struct scsi_result scsi_result = reply_decode(&io->reply);
    return explain_result(&scsi_result, manager->peer.name, via->disks[LOGIN_SOURCE].peer.name,
                          via->disks[LOGIN_DESTINATION].peer.name);
}

struct manager *via_first_manager(struct via *via)
{
    for (size_t i = 0; i < via->manager_count; i++) {
        if (via->managers[i].state != MANAGER_GONE)
            return &via->managers[i];
    }
    return NULL;
}

void via_retire(struct via *via, struct manager *manager, const struct errmsg *why)
{
    if (manager->state == MANAGER_GONE)
        return;
    manager->state = MANAGER_GONE;
    manager->peer.errmsg = *why;
    if (via->failed)
        return;
    via->errmsg = manager->peer.errmsg;
    via->failed = !via_first_manager(via);
    if (!via->failed)
        say("%s; its share goes to the others", via->errmsg.text);
}
