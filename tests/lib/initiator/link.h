/* What the files of the test initiator share. */
#pragma once

#include "tests/lib/initiator/initiator.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define LINK_PATIENCE_MS 60000
#define LINK_NO_TAG 0xffffffffU

struct link_request {
    struct link_request *next;
    uint32_t tag, cmd_sn, next_data_sn;
    struct initiator_command command;
    struct initiator_result result;
    bool answered;
    uint8_t out[];
};

struct initiator {
    int socket;
    bool ended;
    uint8_t *input; /* received, and from @input_at on not yet parsed */
    size_t input_at, input_len, input_size;
    uint8_t *segment;

    bool header_digest, data_digest, immediate_data, initial_r2t;
    uint32_t send_segment, receive_segment, first_burst, max_burst;
    uint32_t cmd_sn, max_cmd_sn, stat_sn, next_tag;
    struct link_request *requests;
    char login_text[8192], value[1024];
};

/* Whether input, or its end, is there within @timeout_ms. */
bool link_readable(struct initiator *initiator, int timeout_ms);
/* Sends @text with each '\n' as a NUL. */
void link_send_text(struct initiator *initiator, struct initiator_pdu *pdu, const char *text);
/* Appends the data of @pdu with each NUL as a '\n'. */
void link_append_text(char *text, size_t size, const struct initiator_pdu *pdu);
