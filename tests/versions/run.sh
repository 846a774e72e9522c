#!/usr/bin/env bash
# Runs the quick control tests on another Python: `run.sh oldest` or `run.sh newest`. Further arguments go to pytest.
# Python and torch come from conda-forge, which has CPU builds of old releases, so this needs micromamba.
set -euo pipefail
cd "$(dirname "$0")/../.."

case "$1" in
oldest) from_conda="python=3.10 pytorch=2.1.2=cpu* numpy=1.26.4" pins=tests/versions/oldest.txt ;;
newest) from_conda="python=3.13 pytorch=*=cpu*" pins=/dev/null ;;
*) echo "'$1' is not known. Use oldest or newest." >&2 && exit 2 ;;
esac
venv="$PWD/.venv-$1"
recipe="$(cat "$0" "$pins" setup.py | cksum)"

if [ "$(cat "$venv/built-from" 2>/dev/null)" != "$recipe" ]; then
    rm -rf "$venv"
    set -f
    # shellcheck disable=SC2086
    micromamba create --quiet --yes --prefix "$venv" --override-channels --channel conda-forge pip $from_conda
    "$venv/bin/python" -m pip install --quiet --no-compile --constraint "$pins" --editable ".[mujoco,atari,contrib,plots]" \
        Box2D hypothesis minigrid moviepy pandas psutil pytest pytest-xdist pyyaml simpy tensorboard
    echo "$recipe" >"$venv/built-from"
fi

unset PYTHONDONTWRITEBYTECODE # the install skips bytecode, so let imports cache it
exec "$venv/bin/python" -m pytest -n 2 --dist worksteal -m "not slow" tests/ttpo_core tests/sb3_ttpo "${@:2}"
