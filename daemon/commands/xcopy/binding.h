/* Turns the operands of an operation into open devices, within the rights of the host that asks. */
#pragma once

#include "daemon/commands/xcopy/operation.h"

/* Ends the look-ups. The operation's callback still runs. */
void binding_stop(struct binding *binding);
