#!/usr/bin/env bash
# Sets up, then trains the Lorenz-96 closure. Arguments go to `statclosure train`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh" ""
exec statclosure train "$@"
