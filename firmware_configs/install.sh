#!/bin/sh
# Installs Earmark as a service on Raspberry Pi OS or Debian. Running it again upgrades Earmark,
# and keeps the config and all stored events.
#
#   sudo firmware_configs/install.sh [PROFILE]
#
# With DESTDIR set it only lays the files out under that folder, and changes nothing else.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
profile=${1:-home}
root=${DESTDIR:-}

fail() {
    echo "Error: $1" >&2
    exit 1
}

if [ ! -f "$here/$profile.toml" ]; then
    fail "There is no profile '$profile'. Choose from: $(cd "$here" && echo ./*.toml | sed 's|\./||g; s|\.toml||g')."
fi

if [ -z "$root" ]; then
    [ "$(id -u)" = 0 ] || fail "Installing needs root. Run this with sudo."
    apt-get update
    # NumPy's wheels for 32-bit ARM need OpenBLAS from the system.
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-venv python3-dev gcc libc6-dev portaudio19-dev libsndfile1 libopenblas0
    getent group plugdev >/dev/null || groupadd --system plugdev
    id earmark >/dev/null 2>&1 ||
        useradd --system --user-group --groups audio,plugdev --home-dir /var/lib/earmark \
            --shell /usr/sbin/nologin earmark
fi

python=${PYTHON:-/usr/bin/python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Earmark needs Python 3.11 or later. Upgrade to Raspberry Pi OS Bookworm."
umask 022
"$python" -m venv "$root/opt/earmark"
"$root/opt/earmark/bin/pip" install --quiet "$here/..[${EXTRAS:-mic}]"

install -d "$root/etc/earmark" "$root/usr/local/bin"
config=$root/etc/earmark/earmark.toml
# A camera's password may end up in it, so others cannot read it.
[ -e "$config" ] || install -m 640 "$here/$profile.toml" "$config"
install -D -m 644 "$here/earmark.service" "$root/etc/systemd/system/earmark.service"
install -D -m 644 "$here/99-coral.rules" "$root/etc/udev/rules.d/99-coral.rules"
ln -sf /opt/earmark/bin/earmark "$root/usr/local/bin/earmark"

if [ -z "$root" ]; then
    chgrp earmark "$config"
    install -d -o earmark -g earmark -m 750 /var/lib/earmark
    systemctl enable earmark.service
    # Not while an image is being built in a chroot.
    if [ -d /run/systemd/system ]; then
        udevadm control --reload-rules
        systemctl daemon-reload
        systemctl restart --no-block earmark.service
    fi
fi
echo "Installed. Set the broker in $config, then run: sudo systemctl restart earmark"
