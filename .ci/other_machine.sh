#!/usr/bin/env bash
# Builds the compiled module for another machine, and runs tests there, from Debian 12 on x86-64.
# Usage: other_machine.sh clang|aarch64|musl|windows PYTEST_ARGUMENTS...
# It works on a copy in build/machines/NAME, and keeps that machine's Python for the next run.
set -euo pipefail
cd "$(dirname "$0")/.."
machine=$1 host_python=$PWD/.venv/bin/python work=$PWD/build/machines/$1
shift
flags=(-O3 -ffp-contract=off -fno-trapping-math -fwrapv -DNDEBUG -Wall) # setup.py's, less its tuning
packages=(cachetools cloudpickle colorama fastapi flask httpx joblib msgpack pytest zstandard)
packages+=(tzdata "numpy<2") # later ones need more than Debian's wine and musl have

need() {
    dpkg --status "$@" >/dev/null 2>&1 || { echo "First install these with apt-get: $*" >&2; exit 1; }
}

# apt with lists of its own, so that the machine's are left as they are.
private_apt() {
    mkdir -p "$work/apt/lists/partial" "$work/apt/archives/partial"
    apt-get -qq -o Dir::State="$work/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$work/apt" \
        -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=/dev/null \
        -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= -o APT::Sandbox::User=root "$@"
}

use_archive() { # deb or deb-src, from the mirror that this machine uses
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
    echo "$1 $mirror bookworm main" >"$work/sources.list"
}

install_packages() { # Python's version, and the wheels' platforms
    "$host_python" -m pip install --quiet --no-compile --no-warn-conflicts --upgrade \
        --target "$work/packages" --only-binary :all: --python-version "$1" \
        $(printf -- '--platform %s ' "${@:2}") "${packages[@]}"
}

set_up_clang() {
    need clang
    include=$("$host_python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    compile=(clang -fPIC -I"$include") python=("$host_python") module=_core.so chosen=""
}

set_up_aarch64() {
    need qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
    compile=(aarch64-linux-gnu-gcc -fPIC -I"$work/root/usr/include/python3.11")
    compile+=(-idirafter "$work/root/usr/include") python=("$work/python") module=_core.so
    [ ! -e "$work/ready" ] || return 0
    arm=(-o APT::Architecture=arm64 -o APT::Architectures=arm64)
    use_archive deb
    private_apt "${arm[@]}" update
    private_apt "${arm[@]}" install -y --download-only --no-install-recommends \
        python3.11 libpython3.11-dev libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg --extract "$package" "$work/root"; done
    # The tests start sys.executable, which must therefore be this script.
    cat >"$work/python" <<END
#!/bin/sh
PYTHONHOME="$work/root/usr" exec qemu-aarch64 -cpu cortex-a72 -L "$work/root" -0 "\$0" \\
    "$work/root/usr/bin/python3.11" "\$@"
END
    chmod +x "$work/python"
    install_packages 3.11 manylinux_2_28_aarch64 manylinux2014_aarch64
}

# Debian has no Python for musl, so this builds one. It has no ctypes or ssl.
set_up_musl() {
    need musl-tools tcl
    ignored=(--ignore tests/keys/test_stored.py)
    compile=(musl-gcc -fPIC -I"$work/root/include/python3.11")
    python=("$work/root/bin/python3.11") module=_core.so
    chosen+=" and not forked_writers and not a_read_only_folder_is_read"
    [ ! -e "$work/ready" ] || return 0
    use_archive deb-src
    private_apt update
    (
        cd "$work"
        private_apt source --download-only python3.11 bzip2 sqlite3 xz-utils zlib
        for archive in *.orig.tar.*; do tar xf "$archive"; done
        export CC=musl-gcc CFLAGS="-O0 -fPIC" CPPFLAGS=-I$work/root/include LDFLAGS=-L$work/root/lib
        export PKG_CONFIG_LIBDIR=$work/root/lib/pkgconfig
        (cd zlib-*/ && ./configure --static --prefix="$work/root" && make install)
        (cd bzip2-*/ && make CC=$CC CFLAGS="$CFLAGS" PREFIX="$work/root" install)
        (cd xz-*/ && ./configure --disable-shared --prefix="$work/root" && make -C src/liblzma install)
        (cd sqlite3-*/ && ./configure --disable-shared --disable-tcl && make sqlite3.c &&
            $CC $CFLAGS -c sqlite3.c && ar rc "$work/root/lib/libsqlite3.a" sqlite3.o &&
            cp sqlite3.h "$work/root/include")
        cd Python-*/
        # musl-gcc reports glibc's multiarch name, which would bring in glibc's headers.
        sed -i 's/$CC --print-multiarch/true/' configure
        sed -i '/self.add_multiarch_paths()/d' setup.py
        # Unoptimised, it needs more than the 128 kB of stack that musl gives a thread.
        ./configure --prefix="$work/root" --without-ensurepip --disable-test-modules \
            OPT="-DNDEBUG -DTHREAD_STACK_SIZE=0x100000"
        make install COMPILEALL_OPTS=--help
    ) >"$work/python.log" 2>&1 || { tail "$work/python.log" >&2; exit 1; }
    install_packages 3.11 musllinux_1_1_x86_64
}

set_up_windows() {
    need gcc-mingw-w64-x86-64-win32 wine wine64
    compile=(x86_64-w64-mingw32-gcc -I"$work/root/include" -static-libgcc)
    libraries=("$work/root/python312.dll") python=(wine "$work/root/python.exe") module=_core.pyd
    export WINEPREFIX=$work/wine WINEDEBUG=-all WINEPATH="Z:$work/root/Library/bin"
    [ ! -e "$work/ready" ] || return 0
    micromamba create --quiet --yes --prefix "$work/root" --platform win-64 -c conda-forge python=3.12
    wine winecfg -v win10
    install_packages 3.12 win_amd64
    echo 'import _winapi; del _winapi.CopyFile2  # wine 8 lacks it' >"$work/packages/sitecustomize.py"
}

mkdir -p "$work"
libraries=() ignored=() chosen="not greenlets" # gevent has no wheels for some of these machines
"set_up_$machine"
touch "$work/ready"

tree=$work/tree
rm -rf "$tree"
mkdir "$tree"
tar c --exclude='*.so' --exclude=__pycache__ pyproject.toml wcache tests bench -C predictor wcache_predictor |
    tar x -C "$tree"
cd "$tree"
"$host_python" -m cython -X boundscheck=False,initializedcheck=False wcache/_core.pyx -o core.c
"${compile[@]}" "${flags[@]}" -shared -Iwcache core.c "${libraries[@]}" -o "wcache/$module"

export PYTHONPATH=$tree:$work/packages
[ "$machine" != windows ] || PYTHONPATH="Z:$tree;Z:$work/packages"
# Through pipes, since Python under wine cannot use every kind of standard stream.
true | "${python[@]}" -m pytest -k "$chosen" "${ignored[@]}" "$@" 2>&1 | cat
