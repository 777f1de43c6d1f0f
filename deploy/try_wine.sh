#!/usr/bin/env bash
# Tries percogrid under a Windows Python in Wine: the kernels by MinGW, jobs, a server with a node, and the quick tests.
# The tables are compared with those of the percogrid on the PATH.
# Needs that percogrid with its `python`, micromamba, and Debian's wine, wine64 and gcc-mingw-w64-x86-64-win32.
# Give a folder to keep Python and its libraries there for the next time. Further arguments go to pytest.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
kept=${1:+$(mkdir -p "$1" && realpath "$1")}
source "$root/deploy/trial.sh"
kept=${kept:-$work}
packages=$kept/python/Lib/site-packages
export WINEPREFIX=$kept/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b" LC_ALL=C.UTF-8
trap 'wineserver --kill || true; finish' EXIT

# Prints a list from pyproject.toml, an item a line.
listed() {
    python -c "import tomllib; toml = tomllib.load(open('$root/pyproject.toml', 'rb')); print(*$1, sep='\n')"
}
# Under Wine, Python needs pipes for its standard streams.
windows() {
    true | wine "$kept/python/python.exe" "$@" 2>&1 | cat
}

[ -e "$kept/python/python.exe" ] || micromamba create -y -q -p "$kept/python" --platform win-64 -c conda-forge python=3.11 pip
[ -e "$WINEPREFIX" ] || wine winecfg -v win10
if [ ! -e "$kept/has-libraries" ]; then
    # pip judges a library's conditions by this system, so those that only Windows needs are named.
    { listed "toml['project']['dependencies']"; printf '%s\n' colorama tzdata hypothesis playwright pytest pytest-xdist pip setuptools; } > libraries.txt
    python -m pip install -q --platform win_amd64 --python-version 3.11 --only-binary=:all: --upgrade \
        --target "$packages" -r libraries.txt
    touch "$kept/has-libraries"
fi
# Dask waits until it has seen Windows's coarse clock tick, and Wine's is fine.
echo 'import time; time.time = lambda exact=time.time: exact() * 64 // 1 / 64' > "$packages/sitecustomize.py"
# Libraries written in Rust take their random bytes from a DLL that Wine 8 lacks.
x86_64-w64-mingw32-gcc -shared -x c - -o "$kept/python/bcryptprimitives.dll" -ladvapi32 <<C
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T count) { return RtlGenRandom(bytes, count); }
C

mkdir source
git -C "$root" ls-files -z --cached --others --exclude-standard | tar -C "$root" --null -T - -c | tar -C source -x
# It finds no MSVC, and installs without kernels.
windows -m pip install -q --no-index --no-deps --no-build-isolation --force-reinstall ./source > pip.log \
    || { cat pip.log; exit 1; }
mapfile -t kernels < <(listed "[word for key in ('extra-compile-args', 'sources') for word in toml['tool']['setuptools']['ext-modules'][0][key]]")
(cd source && x86_64-w64-mingw32-gcc -shared -static-libgcc -Wall -Werror -Wno-missing-braces -DMS_WIN64 "${kernels[@]}" \
    -I "$kept/python/include" -L "$kept/python/libs" -lpython3 -o "$packages/percogrid/engine/kernels/_library.pyd")

percogrid simulate -o runs --runs 4 --spectra 2000
percogrid run runs -o linux --quiet > /dev/null
windows source/deploy/windows_trial.py runs linux/runs
(cd source && windows -m pytest --quick --quiet -rfE -p no:cacheprovider "${@:2}")
echo "Under Wine the jobs give Linux's tables, and the quick tests pass."
