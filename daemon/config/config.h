/* The configuration, checked and with every default filled in. Immutable once in use. */
#pragma once

#include "aliases/fabric.h"
#include "aliases/locator.h"
#include "transports/target/target.h"

struct lun_config {
    uint16_t number;
    char *device;
    struct locator locator; /* of @device */
    uint64_t size_bytes;    /* 0 if not given, as is @block_len */
    uint32_t block_len;
    bool read_only;
    bool draft_reservations;

    /* From the state database, before the configuration is put to use. */
    uint8_t naa[NAA6_LEN];
    char *saved_reservations; /* NULL if none */
};

struct lun_grant {
    uint16_t lun;
    bool read_only;
};

struct array_grant {
    char array[ARRAY_NAME_SIZE];
    bool read_only;
};

struct host_config {
    char name[ARRAY_NAME_SIZE];
    char initiator[ISCSI_NAME_SIZE];
    struct chap chap, mutual_chap;
    struct lun_grant *luns;
    size_t lun_count;
    struct array_grant *arrays;
    size_t array_count;
};

struct config {
    char name[ISCSI_NAME_SIZE];
    char *state_path;
    char *control_path;
    size_t memory_bytes;
    struct target_port *target_ports;
    size_t target_port_count;
    struct fabric *fabric;
    /* In ascending order. LUN 0 is always there; without a medium its @device is NULL. */
    struct lun_config *luns;
    size_t lun_count;
    struct host_config *hosts;
    size_t host_count;
    unsigned references;
};

struct config *config_ref(struct config *config);
void config_unref(struct config *config);
