#!/usr/bin/env bash
# Build .venv-lowest, with the oldest versions that the package allows. Does nothing when it is up to date.
set -euo pipefail
cd "$(dirname "$0")/../.."

venv=.venv-lowest
wanted=$(cat tests/lowest/install.sh tests/lowest/constraints.txt pyproject.toml | cksum)
if [[ -f $venv/installed && $(<$venv/installed) == "$wanted" ]]; then
    exit 0
fi

"${PYTHON:-python3}" -m venv $venv
# On x86-64 Linux this torch comes with CUDA's libraries: about 8 GB on the disk.
$venv/bin/pip install --quiet --no-compile --constraint tests/lowest/constraints.txt --editable ".[dev]"
echo "$wanted" >$venv/installed
