#!/usr/bin/env bash
# Runs the tests on the lowest versions that pyproject.toml admits. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${LOWEST_VENV:-build/lowest}
[ -x "$venv/bin/pip" ] || python3.11 -m venv "$venv"
"$venv/bin/python" - > "$venv/lowest.txt" <<'END'
import re, tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for each in project["dependencies"] + project["optional-dependencies"]["slurm"]:
    print("{}=={}".format(*re.match(r"(.+?)>=([^,]+)", each).groups()))
END
"$venv/bin/python" -m pip install --quiet -c "$venv/lowest.txt" -e ".[dev]"
exec "$venv/bin/python" -m pytest -n 2 --dist loadfile "$@"
