#!/bin/sh
# Makes this machine a fleet's hub, with Mosquitto, a collector and the dashboard. Running it again
# with a later bundle brings the broker up to date, and installs no software.
#
#   sudo firmware_configs/install-hub.sh hub.tar
set -eu

here=$(cd "$(dirname "$0")" && pwd)
bundle=${1:-}
etc=/etc/earmark
units=/etc/systemd/system
link=/etc/mosquitto/conf.d/earmark.conf

fail() {
    echo "Error: $1" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || fail "Installing needs root. Run this with sudo."
[ -f "$bundle" ] || fail "Give the path of the fleet's hub.tar, which 'earmark fleet init' made."
tar -t <"$bundle" 2>/dev/null | grep -qx crl.pem ||
    fail "$bundle is not a hub's bundle. Give the fleet's hub.tar."
if [ -e "$link" ] && [ ! -L "$link" ]; then
    fail "The broker was set up by hand, and its logins would stop working. To replace it, move $link away."
fi

"$here/../tools/need-packages" mosquitto
if [ -L $link ]; then
    # The installer would also upgrade, and take a revocation back if the upgrade failed.
    /usr/local/bin/earmark join --folder $etc -- "$bundle" >/dev/null
else
    BROKER_FOLLOWS=1 "$here/install.sh" "$bundle"
    ln -s $etc/broker/earmark.conf $link
fi

# Each device takes a file descriptor, and systemd allows 1,024 by default.
install -d $units/mosquitto.service.d
printf '[Service]\nLimitNOFILE=65536\n' >$units/mosquitto.service.d/earmark.conf
sync --file-system $units
systemctl daemon-reload

# Not a reload: that leaves revoked certificates connected, and stops the queue of an absent client.
systemctl restart mosquitto
for role in collector host; do
    [ ! -e $units/earmark-$role.service ] || systemctl restart earmark-$role
done
echo "The broker and the collector have restarted."
