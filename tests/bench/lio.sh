#!/usr/bin/env bash
# lio.sh BENCH BYTES ROUNDS: the half of the lio case that runs in the guest.
set -euo pipefail
source "$XCOPYD_SOURCE/tests/lib/kernel.sh"

truncate -s "$2" /dev/shm/lio0 /dev/shm/lio1
lio_export /dev/shm/lio0 /dev/shm/lio1
XCOPYD_LIO_URL=$LIO_URL "$1" --size="$2" --rounds="$3" lio
