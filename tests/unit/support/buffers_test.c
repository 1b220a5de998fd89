#include "tests/lib/fixtures/fixtures.h"
#include "transports/support/buffers.h"

struct waiter {
    struct buffer_wait wait;
    struct buffer *buffer;
};

static struct loop *loop;
static struct buffer_pool *pool;

static int make_pool(void **state)
{
    (void)state;
    loop = loop_new_simulated();
    pool = buffer_pool_new(loop, 64 * MIB);
    return 0;
}

static int free_pool(void **state)
{
    (void)state;
    assert_int_equal(buffer_pool_in_use(pool), 0);
    buffer_pool_free(pool);
    loop_free(loop);
    return 0;
}

static void on_granted(struct buffer_wait *wait, struct buffer *buffer)
{
    CONTAINER_OF(wait, struct waiter, wait)->buffer = buffer;
}

static void buffers_are_aligned_and_used_again(void **state)
{
    (void)state;
    struct buffer *buffer = buffer_try(pool, SHARE_HOSTS, 4097);
    uint8_t *data = buffer->data;
    assert_int_equal(buffer->size, 8192);
    assert_int_equal((uintptr_t)data % 4096, 0);
    buffer_release(buffer);
    buffer = buffer_try(pool, SHARE_COPIES, 8192);
    assert_ptr_equal(buffer->data, data);
    buffer_release(buffer);
}

static void spares_of_a_size_that_is_out_of_use_go_back(void **state)
{
    (void)state;
    struct buffer *taken[32];
    for (size_t size = 128 * KIB; size <= MIB; size *= 2) {
        size_t count = min_u64(16 * MIB / size, COUNT_OF(taken));
        for (size_t i = 0; i < count; i++)
            assert_non_null(taken[i] = buffer_try(pool, SHARE_COPIES, size));
        for (size_t i = 0; i < count; i++)
            buffer_release(taken[i]);
    }
    assert_in_range(buffer_pool_mapped(pool), 16 * MIB, 20 * MIB);
}

static void one_share_leaves_a_quarter_to_the_other(void **state)
{
    (void)state;
    struct buffer *taken[4];
    for (size_t i = 0; i < 3; i++)
        assert_non_null(taken[i] = buffer_try(pool, SHARE_COPIES, 16 * MIB));
    assert_null(buffer_try(pool, SHARE_COPIES, 1));
    assert_non_null(taken[3] = buffer_try(pool, SHARE_HOSTS, 16 * MIB));
    assert_null(buffer_try(pool, SHARE_HOSTS, 1));
    for (size_t i = 0; i < 4; i++)
        buffer_release(taken[i]);
}

static void small_requests_do_not_overtake_a_large_one(void **state)
{
    (void)state;
    struct buffer *taken[] = { buffer_try(pool, SHARE_HOSTS, 16 * MIB),
                               buffer_try(pool, SHARE_HOSTS, 16 * MIB),
                               buffer_try(pool, SHARE_HOSTS, 8 * MIB) };
    struct waiter large = { 0 }, withdrawn = { 0 }, small = { 0 };
    buffer_await(pool, SHARE_HOSTS, 16 * MIB, &large.wait, on_granted);
    buffer_await(pool, SHARE_HOSTS, 1, &withdrawn.wait, on_granted);
    buffer_await(pool, SHARE_HOSTS, 1, &small.wait, on_granted);
    buffer_wait_cancel(&withdrawn.wait);
    loop_step(loop);
    assert_true(!large.buffer && !small.buffer && !buffer_try(pool, SHARE_HOSTS, 1));

    buffer_release(taken[0]);
    assert_null(large.buffer);
    loop_step(loop);
    assert_true(large.buffer && small.buffer && !withdrawn.buffer);
    buffer_release(taken[1]);
    buffer_release(taken[2]);
    buffer_release(large.buffer);
    buffer_release(small.buffer);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(buffers_are_aligned_and_used_again, make_pool, free_pool),
        cmocka_unit_test_setup_teardown(spares_of_a_size_that_is_out_of_use_go_back, make_pool,
                                        free_pool),
        cmocka_unit_test_setup_teardown(one_share_leaves_a_quarter_to_the_other, make_pool,
                                        free_pool),
        cmocka_unit_test_setup_teardown(small_requests_do_not_overtake_a_large_one, make_pool,
                                        free_pool),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
