/* What the daemon may connect to, and through which of its ports. Immutable once in use. */
#pragma once

#include "transports/remote/remote.h"

struct initiator_port {
    uint16_t id;
    uint16_t id_in_file; /* if not 0, what an [array] calls a port that keeps another @id */
    uint64_t wwpn;       /* not 0 for a Fibre Channel port, which has no name or interface */
    char name[ISCSI_NAME_SIZE];
    char interface[INTERFACE_NAME_SIZE];
};

/* Starts the name of the array that a [lun] makes of an address which no [array] covers. Its space
 * keeps a [host] from listing that array. */
#define IMPLICIT_ARRAY_PREFIX "lun at "

struct array {

    char name[ARRAY_NAME_SIZE];
    struct endpoint *portals;
    size_t portal_count;
    bool portal_is_not_iscsi; /* it has one, which a [lun] names with another protocol */
    struct network *networks;
    size_t network_count;
    uint64_t *wwpns;
    size_t wwpn_count;
    uint16_t *ports; /* none: every initiator port */
    size_t port_count;
    struct chap chap, mutual_chap;
};

/* Each pointer is to memory from malloc(), which the last fabric_unref() frees. */
struct fabric {
    struct initiator_port *ports;
    size_t port_count;
    struct array *arrays;
    size_t array_count;
    bool has_isns;
    struct endpoint isns;
    uint32_t device_timeout_ms;
    unsigned references;
    struct fabric *original; /* if it is a copy, whose arrays are that one's */
};

struct fabric *fabric_new(void);
/* A copy whose ports may be changed before it is used. NULL when out of memory. */
struct fabric *fabric_with_own_ports(struct fabric *fabric);
struct fabric *fabric_ref(struct fabric *fabric);
void fabric_unref(struct fabric *fabric);
bool fabric_has_fibre_channel(const struct fabric *fabric);
/* Both return NULL if there is none. */
const struct array *fabric_array(const struct fabric *fabric, const char *name);
const struct initiator_port *fabric_port(const struct fabric *fabric, uint16_t id);

/* Whether @port may carry traffic to @array, for a caller who named port @wanted (0 for any). */
bool array_takes_port(const struct array *array, const struct initiator_port *port,
                      uint16_t wanted);
bool array_has_wwpn(const struct array *array, uint64_t wwpn);
/* Made for a [lun], and not from an [array] section. */
bool array_is_implicit(const struct array *array);
