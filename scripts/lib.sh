# shellcheck shell=bash
# What the scripts share. They run from the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

export PYTHONDONTWRITEBYTECODE=1
# Debian's own, which sees the python3-* packages.
export PYTHON=/usr/bin/python3
# So that ccache, which meson uses where it is installed, also serves another clone.
export CCACHE_BASEDIR=$PWD

has_apt() { command -v apt-get >/dev/null && command -v dpkg-query >/dev/null; }

# Installs those of the Debian packages that are missing.
need() {
  local package missing=()
  if ! has_apt; then
    echo "This system has no apt. It must have what Debian calls: $*" >&2
    return
  fi
  for package in "$@"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing ${missing[*]}" >&2
  apt_get update
  apt_get install --no-install-recommends "${missing[@]}" >/dev/null
}

# Scripts may run side by side, and apt fails rather than wait for its turn.
apt_get() {
  as_root flock /var/lib/apt env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@"
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# What the build takes, each as its name on any system and its Debian package.
BUILD_PROGRAMS=(c++:g++ meson:meson ninja:ninja-build pkg-config:pkg-config protoc:protobuf-compiler qemu-img:qemu-utils)
BUILD_LIBRARIES=(CLI11:libcli11-dev cppzmq:cppzmq-dev fmt:libfmt-dev libacl:libacl1-dev libarchive:libarchive-dev
  libcrypto:libssl-dev libcurl:libcurl4-gnutls-dev libnbd:libnbd-dev libsodium:libsodium-dev libsystemd:libsystemd-dev
  libvirt:libvirt-dev libxxhash:libxxhash-dev libzmq:libzmq3-dev libzstd:libzstd-dev
  nlohmann_json:nlohmann-json3-dev protobuf-lite:libprotobuf-dev pugixml:libpugixml-dev spdlog:libspdlog-dev
  sqlite3:libsqlite3-dev tomlplusplus:libtomlplusplus-dev zlib:zlib1g-dev)

need_compiler() {
  local entry missing=()
  if has_apt; then
    need "${BUILD_PROGRAMS[@]#*:}" "${BUILD_LIBRARIES[@]#*:}"
    return
  fi
  for entry in "${BUILD_PROGRAMS[@]}"; do
    command -v "${entry%:*}" >/dev/null || missing+=("the program ${entry%:*} (Debian's ${entry#*:})")
  done
  for entry in "${BUILD_LIBRARIES[@]}"; do
    pkg-config --exists "${entry%:*}" 2>/dev/null || missing+=("the library ${entry%:*}, with its headers (Debian's ${entry#*:})")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "This system has no apt. Install these with its own package manager, and run $0 again:" >&2
  printf '  %s\n' "${missing[@]}" >&2
  exit 1
}

# For a real guest under a libvirt of its own.
need_guest() {
  need busybox-static cpio e2fsprogs libvirt-clients libvirt-daemon libvirt-daemon-driver-qemu python3 python3-libnbd \
    qemu-system-x86 util-linux xz-utils
  # The guest's kernel is downloaded by name, which takes fresh package lists.
  [[ -e build/guest/modules/ide ]] || ! has_apt || apt_get update
}

# For the system tests that have a guest.
need_guest_tests() {
  need_guest
  need bubblewrap dbus-daemon fdisk iproute2 libnbd-bin ovmf procps python3-dbusmock python3-pytest \
    python3-pytest-xdist qemu-utils swtpm swtpm-tools virtinst
  # In Debian 12 these are parts of QEMU's and libvirt's own packages.
  grep -qx 'VERSION_ID="12"' /etc/os-release || need libvirt-daemon-driver-network libvirt-daemon-driver-storage qemu-system-modules-spice
}

# For the S3 servers of tests/support/buckets.py, and the proxy in front of them.
need_buckets() {
  need openssl python3 python3-libnbd
  # Ceph is downloaded by name, which takes fresh package lists.
  [[ -e build/buckets/ceph-$(this_system)/complete ]] || ! has_apt || apt_get update
}

# Such as debian13.
this_system() {
  # shellcheck source=/dev/null
  (source /etc/os-release && echo "${ID:-linux}${VERSION_ID:-${VERSION_CODENAME:-}}") | tr -cd 'a-z0-9.'
}

# compile FOLDER [TARGET...]
compile() {
  local folder=$1
  shift
  need_compiler
  # After an upgrade of the system, its new headers and libraries may bear older dates than what was built before.
  if [[ -e $folder/build.ninja && -e $folder/system && $(<"$folder/system") != "$(this_system)" ]]; then
    ninja -C "$folder" -t clean >/dev/null
    rm "$folder/meson-private/coredata.dat" "$folder/build.ninja" "$folder/system"
  fi
  [[ -e $folder/build.ninja ]] || meson setup "$folder" >/dev/null
  [[ -e $folder/system ]] || this_system >"$folder/system"
  flock "$folder" ninja -j "$(nproc)" -C "$folder" "$@"
}
