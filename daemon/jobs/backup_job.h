/* The kind `backup`; see job_kind.h. */
#pragma once

#include "daemon/services.h"

/* Frees what backups have left behind: each snapshot that no unfinished job has taken is released
 * if a destination holds it, and otherwise deleted. */
void backups_tidy(struct services *services);
