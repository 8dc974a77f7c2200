# Sourced by run.sh and test.sh: makes .venv, installs what is missing, and puts it on the PATH.
# Its argument is the extras to install, such as "[dev]".
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
extras=${1:-}

if [ ! -x "$venv/bin/pip" ]; then
  for python in ${PYTHON:-python3 python3.13 python3.12 python3.11} ""; do
    [ -n "$python" ] || { echo "statclosure needs Python 3.11 or later." >&2; exit 1; }
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
  done
  "$python" -m venv "$venv"
fi

wanted=$({ echo "$root"; cat "$root/pyproject.toml" "$root/scripts/constraints.txt"; } | cksum)
if [ "$(cat "$venv/installed$extras" 2>/dev/null)" != "$wanted" ]; then
  echo "Installing into $venv; this takes a few minutes, once." >&2
  (cd "$root" && "$venv/bin/python" -m pip install --quiet -c scripts/constraints.txt -e ".$extras")
  echo "$wanted" > "$venv/installed$extras"
fi
export PATH=$venv/bin:$PATH
