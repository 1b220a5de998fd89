/* The host's end of a socket pair, whose other end a target serves on the same thread. */
#pragma once

#include "transports/target/pdu.h"

#define WIRE_TARGET_NAME "iqn.a:target"

struct wire {
    struct loop *loop;
    int fd;
    bool closed; /* by the other end */
    struct builder received;
    uint8_t last_data[1024]; /* how the latest data segment began */
};

struct wire wire_open(struct loop *loop, struct target *target);
void wire_close(struct wire *wire);
/* One turn of the loop, which never waits. Returns whether anything arrived. */
bool wire_turn(struct wire *wire);
/* Waits for the loop's next event, unless something has arrived already. */
void wire_wait(struct wire *wire);
void wire_send(struct wire *wire, struct view bytes);
/* Adds the data segment's length and padding. */
void wire_send_pdu(struct wire *wire, uint8_t header[PDU_HEADER_LEN], struct view data);
/* Waits for a whole PDU. Returns false if the other end closed first. */
bool wire_receive_pdu(struct wire *wire, uint8_t header[PDU_HEADER_LEN]);
/* As iqn.a:host, with the next CmdSN 0. @keys has a space after each pair. */
void wire_log_in(struct wire *wire, uint8_t isid, const char *keys);
