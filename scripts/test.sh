#!/usr/bin/env bash
# Sets up, a browser included, then runs the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh" "[dev]"

has_browser() {
  [ -n "${STATCLOSURE_BROWSER:-}$(type -P chromium chromium-browser google-chrome)" ]
}
if ! has_browser; then
  as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo -n)
  { "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium; } >/dev/null ||
    echo "Could not install Chromium, so the browser tests will be skipped." \
      "Install it, or set STATCLOSURE_BROWSER to the path of Chromium or Chrome." >&2
fi

cd "$root"
exec python -m pytest -n 2 --dist loadfile "$@"
