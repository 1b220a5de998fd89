#include "tests/unit/moves/snapshot_fakes.h"

#include "daemon/state/snapshot_rows.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNFLUSHED_TAG 0x7ffffffe

struct store_file {
    char name[64];
    uint32_t tags[LUN_SECTORS];
    bool is_flushed;
};

struct snapshot_store {
    char name[64];
    size_t *count, in_flight;
    bool closed, removes_files;
};

struct store_request {
    struct timer timer;
    struct snapshot_store_io *io;
};

struct snapshot_save {
    json_t *document, *ids;
    struct stored_set sets[COUNT_OF(machine.sets)];
    size_t set_count;
    state_saved_fn *saved;
    void *context;
};

struct snapshot_fakes snapshot_fakes;

static struct store_file files[32];

static struct store_file *find_file(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        if (strcmp(files[i].name, name) == 0)
            return &files[i];
    }
    return NULL;
}

size_t store_file_count(void)
{
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(files); i++)
        count += files[i].name[0] != '\0';
    return count;
}

void snapshot_fakes_reset(void)
{
    json_decref(snapshot_fakes.document);
    snapshot_fakes = (struct snapshot_fakes){ 0 };
    memset(files, 0, sizeof(files));
}

static int carry_out(const struct snapshot_store_io *io)
{
    struct store_file *file = find_file(io->op == SNAPSHOT_STORE_CREATE ? "" : io->store->name);

    if (!file || machine.is_off || snapshot_fakes.stores_fail)
        return -EIO;
    text_copy(file->name, sizeof(file->name), io->store->name);
    for (size_t i = 0; io->op == SNAPSHOT_STORE_OPEN && !file->is_flushed && i < LUN_SECTORS; i++)
        file->tags[i] = UNFLUSHED_TAG;
    if (io->op == SNAPSHOT_STORE_SYNC || io->op == SNAPSHOT_STORE_WRITE)
        file->is_flushed = io->op == SNAPSHOT_STORE_SYNC;
    for (uint64_t at = 0; at < io->len_bytes; at += SECTOR_BYTES) {
        uint32_t *tag = &file->tags[(io->at_bytes + at) / SECTOR_BYTES];

        if (io->op == SNAPSHOT_STORE_WRITE)
            *tag = sector_tag(io->data + at);
        else
            sector_fill(io->data + at, *tag);
    }
    return 0;
}

static void close_if_idle(struct snapshot_store *store)
{
    struct store_file *file = find_file(store->name);

    if (!store->closed || store->in_flight > 0)
        return;
    if (file && store->removes_files && !machine.is_off)
        *file = (struct store_file){ 0 };
    --*store->count;
    free(store);
}

static void answer(struct timer *timer)
{
    struct store_request *request = CONTAINER_OF(timer, struct store_request, timer);
    struct snapshot_store_io *io = request->io;
    struct snapshot_store *store = io->store;

    free(request);
    io->error = carry_out(io);
    io->done(io);
    store->in_flight--;
    close_if_idle(store);
}

static bool is_listed(const json_t *ids, const char *name)
{
    for (size_t i = 0; i < json_array_size(ids); i++) {
        if (strstr(name, json_string_value(json_array_get(ids, i))))
            return true;
    }
    return false;
}

static void commit(void *context)
{
    const struct snapshot_save *save = context;

    for (size_t i = 0; i < save->set_count; i++)
        database_store_set(&save->sets[i]);
    if (!save->document)
        return;
    json_decref(snapshot_fakes.document);
    snapshot_fakes.document = json_incref(save->document);
    for (size_t i = 0; i < COUNT_OF(machine.sets); i++) {
        char *name = machine.sets[i].name;

        if (strstr(name, SNAPSHOT_SET_PREFIX) && !is_listed(save->ids, name))
            name[0] = '\0';
    }
}

static void committed(void *context, const struct errmsg *errmsg)
{
    struct snapshot_save *save = context;

    save->saved(save->context, errmsg);
    json_decref(save->document);
    json_decref(save->ids);
    free(save);
}

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
__typeof__(snapshot_store_new) __wrap_snapshot_store_new;
__typeof__(snapshot_store_submit) __wrap_snapshot_store_submit;
__typeof__(snapshot_store_close) __wrap_snapshot_store_close;
__typeof__(snapshot_store_sweep) __wrap_snapshot_store_sweep;
__typeof__(snapshot_save_new) __wrap_snapshot_save_new;
__typeof__(snapshot_save_document) __wrap_snapshot_save_document;
__typeof__(snapshot_save_set) __wrap_snapshot_save_set;
__typeof__(state_save_snapshots) __wrap_state_save_snapshots;
__typeof__(state_load_snapshots) __wrap_state_load_snapshots;
__typeof__(state_isid_qualifier) __wrap_state_isid_qualifier;

struct snapshot_store *__wrap_snapshot_store_new(struct loop *loop, const char *folder,
                                                 const char *name, uint64_t size_bytes,
                                                 size_t *count)
{
    struct snapshot_store *store = calloc(1, sizeof(*store));

    (void)loop;
    (void)folder;
    assert_int_equal(size_bytes, LUN_BYTES);
    text_copy(store->name, sizeof(store->name), name);
    store->count = count;
    ++*count;
    return store;
}

void __wrap_snapshot_store_submit(struct snapshot_store *store, struct snapshot_store_io *io)
{
    struct store_request *request = calloc(1, sizeof(*request));

    assert_false(store->closed);
    io->store = store;
    request->io = io;
    store->in_flight++;
    timer_start(machine.services.loop, &request->timer,
                snapshot_fakes.store_delay_ms + dice_up_to(&machine.rig.world.dice, 3), answer);
}

void __wrap_snapshot_store_close(struct snapshot_store *store, bool removes_files)
{
    if (!store)
        return;
    store->closed = true;
    store->removes_files = removes_files;
    close_if_idle(store);
}

void __wrap_snapshot_store_sweep(const char *folder, const char *prefix,
                                 bool (*is_wanted)(void *context, const char *rest), void *context)
{
    (void)folder;
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        if (files[i].name[0] && !is_wanted(context, files[i].name + strlen(prefix)))
            files[i] = (struct store_file){ 0 };
    }
}

struct snapshot_save *__wrap_snapshot_save_new(void)
{
    return calloc(1, sizeof(struct snapshot_save));
}

void __wrap_snapshot_save_document(struct snapshot_save *save, json_t *document, json_t *ids)
{
    save->document = document;
    save->ids = ids;
}

void __wrap_snapshot_save_set(struct snapshot_save *save, const char *name, struct extent_set *set)
{
    assert_true(save->set_count < COUNT_OF(save->sets));
    save->sets[save->set_count++] = stored_set_of(name, set);
}

void __wrap_state_save_snapshots(struct state *state, struct snapshot_save *save,
                                 state_saved_fn *saved, void *context)
{
    (void)state;
    save->saved = saved;
    save->context = context;
    database_submit(commit, committed, save);
}

int __wrap_state_load_snapshots(struct state *state, json_t **out, struct errmsg *errmsg)
{
    (void)state;
    (void)errmsg;
    *out = json_incref(snapshot_fakes.document);
    return 0;
}

uint16_t __wrap_state_isid_qualifier(const struct state *state)
{
    (void)state;
    return 1;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
