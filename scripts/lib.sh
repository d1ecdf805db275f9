# shellcheck shell=bash
# What the scripts share. They run from the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

export PYTHONDONTWRITEBYTECODE=1
# Debian's own, which sees the python3-* packages.
export PYTHON=/usr/bin/python3

# Installs those of the Debian packages that are missing.
need() {
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing ${missing[*]}" >&2
  as_root apt-get -qq update
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

need_compiler() {
  need g++ meson ninja-build pkg-config protobuf-compiler cppzmq-dev libacl1-dev libcli11-dev libfmt-dev libnbd-dev \
    libprotobuf-dev libpugixml-dev libsodium-dev libspdlog-dev libsqlite3-dev libsystemd-dev \
    libtomlplusplus-dev libvirt-dev libxxhash-dev libzmq3-dev libzstd-dev nlohmann-json3-dev doctest-dev librapidcheck-dev qemu-utils
}

# For a real guest under a libvirt of its own.
need_guest() {
  need busybox-static cpio e2fsprogs libvirt-clients libvirt-daemon libvirt-daemon-driver-qemu python3 python3-libnbd \
    qemu-system-x86 util-linux xz-utils
  # The guest's kernel is downloaded by name, which takes fresh package lists.
  [[ -e build/guest/vmlinuz ]] || as_root apt-get -qq update
}

# compile FOLDER [TARGET...]
compile() {
  local folder=$1
  shift
  need_compiler
  [[ -e $folder/build.ninja ]] || meson setup "$folder" >/dev/null
  ninja -j "$(nproc)" -C "$folder" "$@"
}
