#!/bin/sh
# Installs Earmark as a service on Raspberry Pi OS or Debian. Running it again upgrades Earmark,
# and goes back if the new version does not come up. docs/upgrading.md says how.
#
#   sudo firmware_configs/install.sh [PROFILE]                    a device
#   sudo firmware_configs/install.sh NAME.tar                     what a bundle is for, except a broker
#   sudo firmware_configs/install.sh collector|dashboard|host     a part of a fleet's hub
#   sudo firmware_configs/install-hub.sh hub.tar                  a whole hub, with its broker
#
# WEB=[HOST:]PORT turns a device's own page on, with clips.
# ALERT_URL is the address that gets a notice of each urgent sound, as docs/notices.md says.
# EXTRAS names the extras to install, and PYTHON the interpreter. TRIAL_S is the trial's length.
# FRESH=1 takes no package from the version in use. OFFLINE=1 lets a trial pass without the
# broker. REPLACE=1 takes the bundle of another fleet or device, or an older one.
# With DESTDIR set it only lays the files out under that folder, and changes nothing else.
set -eu

release=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-/usr/bin/python3}

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "Error: Earmark needs Python 3.11 or later. Upgrade to Raspberry Pi OS Bookworm." >&2
    exit 1
fi
exec "$python" -I -B -c '
import runpy, sys
sys.path.insert(0, sys.argv[2] + "/tools")
runpy.run_module("earmark_installer")' install "$release" "$@"
