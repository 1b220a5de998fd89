#include "tests/integration/soak/world.h"

#include <stdlib.h>

#define IMPOSTOR_SEED 99

static void start_array(struct array *array, bool stock)
{
    array->tgt = tgt_start(&(struct tgt_options){ .stock = stock });
    array->impostor = tgt_start(&(struct tgt_options){ .name = array->tgt->name, .stock = stock });
    array->proxy = proxy_start(array->tgt->portal, free_port());
}

static struct disk add_disk(const struct array *array, uint32_t seed)
{
    struct tgt_lun lun =
        tgt_add_disk(array->tgt, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = seed });
    struct tgt_lun other = tgt_add_disk(
        array->impostor, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = IMPOSTOR_SEED });

    return (struct disk){
        .path = lun.path,
        .impostor_path = other.path,
        .url = scratch_text("iscsi://%s/%s/%u", proxy_portal(array->proxy), array->tgt->name,
                            lun.number),
    };
}

void world_start(struct world *world, uint64_t seed)
{
    const char *luns = "", *asan = getenv("ASAN_OPTIONS");

    *world = (struct world){ .dice = { seed } };
    for (size_t i = 0; i < ARRAYS; i++)
        start_array(&world->arrays[i], i == SOURCE_ARRAY);
    for (unsigned i = 0; i < DISKS; i++) {
        world->disks[i] =
            add_disk(&world->arrays[i == DESTINATION ? DESTINATION_ARRAY : SOURCE_ARRAY], i + 1);
        luns = scratch_text("%s[lun %u]\ndevice = %s\nnaa = 6%031x\n", luns, i + 1,
                            world->disks[i].url, i + 1);
    }
    /* ASan would keep 256 MiB of freed memory, which hides whether the daemon grows. */
    setenv("ASAN_OPTIONS", scratch_text("%s:quarantine_size_mb=2", asan ? asan : ""), 1);
    world->daemon =
        xcopyd_start("[daemon]\ndevice_timeout = %d\n%s", DEVICE_TIMEOUT_MS / 1000, luns);
    world_log_in(world);
}

void world_stop(struct world *world)
{
    initiator_close(world->host);
    xcopyd_stop(world->daemon);
    for (size_t i = 0; i < ARRAYS; i++)
        proxy_stop(world->arrays[i].proxy);
}

void world_log_in(struct world *world)
{
    initiator_close(world->host);
    world->host = initiator_login(&(struct initiator_options){
        .port = world->daemon->port, .target = world->daemon->name, .isid = 1 });
}

void array_lead_to(struct array *array, const struct tgt *tgt)
{
    uint16_t port = proxy_port(array->proxy);

    proxy_stop(array->proxy);
    array->proxy = proxy_start(tgt->portal, port);
}

void world_revive_arrays(struct world *world)
{
    for (size_t i = 0; i < 2 * ARRAYS; i++) {
        struct tgt *tgt = i % 2 ? world->arrays[i / 2].impostor : world->arrays[i / 2].tgt;

        if (child_running(tgt->child))
            continue;
        print_message("tgtd ended by itself with status %d\n", tgt->child->status);
        world->array_crashes++;
        tgt_restart(tgt);
    }
}

uint64_t world_traffic_bytes(const struct world *world)
{
    return proxy_counts(world->arrays[SOURCE_ARRAY].proxy).bytes_to_client +
           proxy_counts(world->arrays[DESTINATION_ARRAY].proxy).bytes_to_server;
}

void assert_impostors_untouched(const struct world *world)
{
    for (size_t i = 0; i < DISKS; i++)
        assert_image_pattern(world->disks[i].impostor_path, 0, DISK_BYTES, IMPOSTOR_SEED, 0);
}
