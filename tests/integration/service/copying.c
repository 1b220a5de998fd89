#include "tests/integration/service/copying.h"

#include <string.h>

struct copy_rig copy_rig_new(void)
{
    struct copy_rig rig = { .array = tgt_start(NULL) };

    rig.spare = tgt_add_disk(rig.array, (struct tgt_disk){ .size_bytes = MIB });
    rig.source =
        tgt_add_disk(rig.array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    rig.destination = tgt_add_disk(
        rig.array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = PREFILL_SEED });
    rig.luns = scratch_text("[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n", rig.source.url,
                            rig.destination.url);
    return rig;
}

static bool copy_is_running(struct xcopyd *xcopyd)
{
    return strstr(XCOPYCTL_OK(xcopyd, "metrics"), "\nxcopyd_copy_commands_running 1") != NULL;
}

uint32_t start_stalled_copy(struct copy_rig *rig, struct initiator *host)
{
    assert_scsi_good(initiator_clear_attentions(host, 2));
    assert_scsi_good(initiator_clear_attentions(host, 3));
    struct copy_list list = host_list_between(host, 2, 3, COPY_BYTES / BLOCK);

    tgt_freeze(rig->array);

    uint32_t tag = host_send_list(host, 2, &list);

    WAIT_UNTIL(copy_is_running(rig->xcopyd));
    return tag;
}
