/* The login phase (RFC 7143 6.3), as a function from each request to its response. */
#pragma once

#include "transports/target/login/authentication.h"
#include "transports/target/login/keys.h"
#include "transports/target/pdu.h"

/* The longest data segment of a login PDU, in either direction. */
#define LOGIN_MAX_SEGMENT (8 * KIB)

enum login_status {
    LOGIN_OK = 0x0000,
    LOGIN_INITIATOR_ERROR = 0x0200,
    LOGIN_AUTHENTICATION_FAILED = 0x0201,
    LOGIN_FORBIDDEN = 0x0202,
    LOGIN_NO_TARGET = 0x0203,
    LOGIN_BAD_VERSION = 0x0205,
    LOGIN_TOO_MANY_CONNECTIONS = 0x0206,
    LOGIN_MISSING_KEY = 0x0207,
    LOGIN_BAD_SESSION_TYPE = 0x0209,
    LOGIN_NO_SESSION = 0x020a,
    LOGIN_WRONG_PDU = 0x020b,
    LOGIN_OUT_OF_RESOURCES = 0x0302,
};

enum login_stage {
    STAGE_SECURITY = 0,
    STAGE_OPERATIONAL = 1,
    STAGE_FULL_FEATURE = 3
};

struct login {
    /* Set these before the first step, with the port and the peer in @info, and zero the rest. */
    const char *target_name;
    const struct target_ops *ops; /* only admit() is used */
    void *server;
    struct session_info info;

    bool started, admitted, discovery, declared;
    enum login_stage stage;
    uint32_t tag;
    uint16_t tsih, cid;
    struct negotiation negotiation;
    struct authentication auth;
    struct builder request;

    /* The response to the latest step. */
    enum login_status status;
    const char *refusal; /* the status in words */
    uint8_t flags;
    struct builder answer;
};

/* The login is over once @status is not LOGIN_OK, or @stage is STAGE_FULL_FEATURE. */
void login_step(struct login *login, const uint8_t header[PDU_HEADER_LEN], struct view data);
/* Turns the response into a refusal. Returns false. */
bool login_refuse(struct login *login, enum login_status status, const char *why);
/* Whether admit() still answers as it did. */
bool login_still_admitted(const struct login *login);
void login_done(struct login *login);
