#include "tests/integration/server/rig.h"

struct xcopyd *xcopyd;
struct initiator *host, *other;

struct tgt *array;
struct tgt_lun remote;
const char *file;

const char *create_two_luns(uint32_t file_seed, uint32_t remote_seed)
{
    array = tgt_start(NULL);
    remote = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB, .seed = remote_seed });
    file = new_image(MIB, file_seed);
    return scratch_text("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n", file, remote.url);
}

int stop_daemon(void **state)
{
    (void)state;
    initiator_close(host);
    initiator_close(other);
    host = other = NULL;
    xcopyd_stop(xcopyd);
    return 0;
}
