#!/usr/bin/env bash
# Runs the engine's tests and the README's examples from the wheels of other platforms: Windows under
# Wine, and aarch64 Linux under QEMU. Checks the macOS wheel as far as that needs no Mac.
#
#   python3 run wheels && benchmarks/platforms.sh [macos] [linux] [clone] [windows] [arm]
#
# It needs x86-64 Debian with the packages wine, wine64 and qemu-user-static, micromamba, and
# macholib in .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD work=${WORK:-$PWD/build/platforms}
export NSIPM_CACHE_DIR=cache PYTHONPATH=
mkdir -p "$work"

# Into a folder, for a platform, from wheels alone.
install() {
  local pip=(.venv/bin/pip install --quiet --no-compile --upgrade --only-binary :all: --target "$1")
  local wheel && wheel=$(echo dist/*"$2".whl)
  shift 2
  [ -d "${pip[-1]}/jax" ] || "${pip[@]}" --python-version 3.11 "$@" "$wheel[cvxpy]" colorama hypothesis pytest-xdist
  "${pip[@]}" --python-version 3.11 "$@" --no-deps "$wheel"
}

# With that command for Python, in a folder that has no source of the package.
check() {
  rm -rf "$work/$platform-tests" && mkdir "$work/$platform-tests" && cd "$work/$platform-tests"
  cp -r "$root"/{tests,benchmarks,examples,pyproject.toml} .
  awk '/^```$/ {on = 0} on; /^```python/ {on = 1}' "$root/README.md" >readme.py
  "$@" -W error::UserWarning readme.py
  "$@" -m nsipm_jax solve examples/dice.cbf | grep -E 'CPU engine|optimal'
  # A process under QEMU cannot start another.
  "$@" -m pytest -q -n 0 -p no:cacheprovider tests/runtime/engine tests/linalg/test_linalg.py \
    -k 'not fronts and not each_front and not beyond_the_limit and not stays_sparse and not mutated and not fails_a_process'
}

macos() {
  .venv/bin/python benchmarks/macos_wheel.py dist/*macosx*.whl
}

# The time to a first answer, with no compiler on the path.
linux() {
  rm -rf "$work/linux" && python3 -m venv "$work/linux"
  "$work/linux/bin/pip" install --quiet --only-binary :all: "$(echo dist/*x86_64.whl)[cvxpy]"
  cd "$work/linux" && awk '/^```$/ {on = 0} on; /^```python/ {on = 1}' "$root/README.md" >readme.py
  time PATH=$PWD/bin python -W error::UserWarning readme.py
}

# An install from a git URL, with no compiler on the path.
clone() {
  rm -rf "$work/source" && python3 -m venv "$work/source" && cd "$work/source"
  ln -s "$(command -v git)" "$(command -v git-upload-pack)" bin/
  time PATH=$PWD/bin pip install --quiet --no-cache-dir "git+file://$root"
  bin/nsipm solve "$root/examples/dice.cbf" | grep 'Running on the CPU engine'
}

windows() {
  export WINEPREFIX=$work/wine WINEDEBUG=-all
  export WINEDLLOVERRIDES="ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n;mscoree,mshtml="
  [ -d "$work/windows" ] || micromamba create --quiet --yes --prefix "$work/windows" \
    --platform win-64 --channel conda-forge python=3.11
  [ -d "$WINEPREFIX" ] || WINEDLLOVERRIDES="mscoree,mshtml=" wine winecfg -v win10
  install "$work/windows/Lib/site-packages" win_amd64 --platform win_amd64
  export WINEPATH="Z:$work/windows/Library/bin"
  check wine "$work/windows/python.exe" </dev/null 2>&1 | cat
}

arm() {
  if [ ! -d "$work/arm" ]; then
    mkdir -p "$work/apt/lists/partial" && : >"$work/apt/status"
    local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root)
    apt+=(-o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt")
    "${apt[@]}" update
    "${apt[@]}" -o Dir::Cache::archives="$work/apt" install --yes --download-only \
      --no-install-recommends python3.11 libstdc++6 libgomp1
    for package in "$work"/apt/*.deb; do dpkg-deb --extract "$package" "$work/arm"; done
  fi
  install "$work/arm/packages" aarch64 --platform=manylinux_2_{28,27,24,17}_aarch64
  PYTHONPATH=$work/arm/packages check qemu-aarch64-static -cpu cortex-a72 -L "$work/arm" "$work/arm/usr/bin/python3.11"
}

for platform in ${@:-macos linux clone windows arm}; do
  echo "== $platform" && ("$platform")
done
