#!/usr/bin/env bash
# Runs Python for aarch64 under emulation, with this script's arguments. It needs Debian or a system
# like it, and unpacks Debian's Arm packages and PyPI's Arm wheels into build/arm on first use.
set -euo pipefail
cd "$(dirname "$0")/.."
root=${ARM_ROOT:-$PWD/build/arm}

if ! command -v qemu-aarch64 >/dev/null; then
  echo "qemu-aarch64 is missing. Install it with: sudo apt-get install qemu-user" >&2
  exit 1
fi

unpack_python() {
  # With a state of its own, apt fetches every dependency and leaves the system alone.
  local apt=(
    apt-get -qq -o Dir::State="$root/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$root/apt"
    -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o APT::Sandbox::User="$(id -un)"
  )
  mkdir -p "$root"/apt/{lists,archives}/partial
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libstdc++6
  for package in "$root"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
  # Newer systems keep the dynamic loader under /usr only.
  [ -e "$root/lib" ] || ln -s usr/lib "$root/lib"
  # Tests start `sys.executable`, so that must name this wrapper.
  cat >"$root/python" <<WRAPPER
#!/bin/sh
export PYTHONHOME="$root/usr"
exec qemu-aarch64 -cpu neoverse-n1 -L "$root" -0 "\$0" "$root/usr/bin/python3" "\$@"
WRAPPER
  chmod +x "$root/python"
}

unpack_wheels() {
  local version requirements
  version=$("$root/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
  # pip would judge a requirement's marker by this machine, so those with one are left out.
  mapfile -t requirements < <(sed -n '/^dependencies = /,/^]/s/^ *"\([^;]*\)",$/\1/p' pyproject.toml)
  "${PYTHON:-python3}" -m pip install --quiet --upgrade --only-binary :all: \
    --target "$root/usr/lib/python3/dist-packages" --python-version "$version" \
    --platform=manylinux{2014,_2_27,_2_28,_2_34}_aarch64 \
    "${requirements[@]}" chex hypothesis pytest pytest-xdist
}

if [ ! "$root/ready" -nt pyproject.toml ]; then
  unpack_python
  unpack_wheels
  touch "$root/ready"
fi
exec "$root/python" "$@"
