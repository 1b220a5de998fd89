/* The device server: logical units, nexuses and their task sets, behind the iSCSI target. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/services.h"

struct command_table;
struct server;
struct unit;

/* It has no unit and no port until server_configure(). @table is borrowed for its life. */
struct server *server_new(struct services *services, const struct command_table *table);
/* Puts services->config to use, with the LUNs that lun_table_prepare() has made for it, or on
 * failure changes nothing. Raises the unit attentions, and stops every command whose rights or
 * units are gone. Disks open in the background. The daemon's
 * name must be the same each time. */
int server_configure(struct server *server, struct errmsg *errmsg);
/* Calls @settled, later, once each unit's first attempt to open its disk has ended. */
void server_await_units(struct server *server, void (*settled)(void *context), void *context);
/* @changed hears whenever a unit's reservations, write protection or disk may have changed, other
 * than by server_configure(). There is one listener; NULL removes it. */
void server_listen(struct server *server, void (*changed)(void *context), void *context);
/* Stops every command, closes sessions and disks, frees @server, and calls @closed, later. */
void server_close(struct server *server, void (*closed)(void *context), void *context);
