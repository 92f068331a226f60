#!/usr/bin/env bash
# The tests that are too long for `.ci/run`, which must have run first. They take about an hour.
set -euo pipefail
cd "$(dirname "$0")/.."

.venv/bin/pytest -q -m long

# Every method, every cone and the promises, on XLA.
NSIPM_NATIVE=0 .venv/bin/pytest -q --dist load tests/methods tests/program/test_{every_cone,claims}.py \
  -k 'test_methods or (planted and True and not natural) or (test_claims and not planted) or planted_problems[1]'
NSIPM_NATIVE=0 .venv/bin/pytest -q --dist load tests/test_models.py tests/cones/test_natural.py \
  -k 'nearest_correlation or hermitian_projections or matrix_completion'
NSIPM_NATIVE=0 .venv/bin/pytest -q --dist load tests/program/test_as_written.py tests/prepare/test_means.py

PYTHONPATH="$PWD/build/lowest" .venv/bin/pytest -q -p no:platformdirs
.venv/bin/pip install --quiet --target build/torch "torch==$(grep -oP 'torch>=\K[0-9.]+' pyproject.toml)"
PYTHONPATH="$PWD/build/torch" .venv/bin/pytest -q tests/torch

build/newest/bin/pip install --quiet --editable '.[test]'
build/newest/bin/pytest -q
