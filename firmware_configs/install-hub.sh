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
# The dashboard comes first since it needs no config, and it brings the program that makes one.
if [ ! -e $units/earmark-dashboard.service ] || ! /usr/local/bin/earmark join --help >/dev/null 2>&1; then
    "$here/install.sh" dashboard
fi
install -d -m 755 $etc
/usr/local/bin/earmark join --folder $etc -- "$bundle" >/dev/null

chown -R mosquitto: $etc/broker
ln -sf $etc/broker/earmark.conf $link
for role in collector host; do
    for file in $etc/$role.toml $etc/$role.pem $etc/$role-ca.crt; do
        [ -e "$file" ] || continue
        chgrp earmark-fleet "$file"
        chmod 640 "$file"
    done
done
[ -e $units/earmark-collector.service ] || "$here/install.sh" collector >/dev/null

# Not a reload: that leaves revoked certificates connected, and stops the queue of an absent client.
systemctl restart mosquitto
for role in collector host; do
    [ ! -e $units/earmark-$role.service ] || systemctl restart earmark-$role
done
echo "The hub is up to date, and the broker has restarted."
