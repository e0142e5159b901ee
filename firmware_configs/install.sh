#!/bin/sh
# Installs Earmark as a service on Raspberry Pi OS or Debian. Running it again upgrades Earmark,
# and keeps the config and all stored events.
#
#   sudo firmware_configs/install.sh [PROFILE]                    a device
#   sudo firmware_configs/install.sh collector|dashboard|host     a part of a fleet's hub
#
# WEB=[HOST:]PORT turns a device's own page on, with clips, and ALERT_URL posts its events there.
# EXTRAS replaces the extras that are installed, and PYTHON the interpreter.
# With DESTDIR set it only lays the files out under that folder, and changes nothing else.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
choice=${1:-home}
root=${DESTDIR:-}
python=${PYTHON:-/usr/bin/python3}
venv=$root/opt/earmark
etc=$root/etc/earmark

fail() {
    echo "Error: $1" >&2
    exit 1
}

case $choice in
collector | dashboard | host)
    unit=earmark-$choice user=earmark-fleet groups='' extras=fleet packages=''
    config=$etc/$choice.toml environment=$etc/$choice.environment
    [ "$choice" != host ] || extras=host
    [ "$choice" != dashboard ] || config=
    ;;
*)
    [ -f "$here/$choice.toml" ] ||
        fail "There is no profile '$choice'. Choose from: $(cd "$here" && echo ./*.toml | sed 's|\./||g; s|\.toml||g'), or collector, dashboard or host."
    unit=earmark user=earmark groups='audio plugdev render' extras=mic
    packages='python3-dev gcc libc6-dev portaudio19-dev libsndfile1'
    config=$etc/earmark.toml environment=$etc/environment
    ;;
esac

web_host=127.0.0.1 web_port=${WEB:-}
case $web_port in *:*) web_host=$(printf %s "${web_port%:*}" | tr -d '[]') web_port=${web_port##*:} ;; esac
if [ -n "${WEB:-}${ALERT_URL:-}" ] && [ "$unit" != earmark ]; then
    fail "WEB and ALERT_URL are for a device, not for the $choice."
fi
if [ -n "${WEB:-}" ]; then
    case $web_port in '' | 0* | *[!0-9]* | ??????*) web_port=0 ;; esac
    case $web_host in '' | *[!0-9A-Za-z.:-]*) web_port=0 ;; esac
    # The service has no right to the ports below 1024.
    [ "$web_port" -ge 1024 ] && [ "$web_port" -le 65535 ] ||
        fail "WEB must be a port from 1024, such as 8751, or a host and a port, such as 0.0.0.0:8751."
fi
case ${ALERT_URL:-http://} in
*[\"\\[:space:]]*) fail "In ALERT_URL, write a quote as %22, a backslash as %5C and a space as %20." ;;
http://* | https://*) ;;
*) fail "ALERT_URL must begin with https:// or http://." ;;
esac

is_32_bit() {
    [ "$(getconf LONG_BIT)" = 32 ]
}

prepare_system() {
    [ "$(id -u)" = 0 ] || fail "Installing needs root. Run this with sudo."
    # NumPy's wheels for 32-bit ARM need OpenBLAS from the system.
    if is_32_bit; then packages="$packages libopenblas0"; fi
    if [ "$choice" = coral ]; then packages="$packages curl ca-certificates"; fi
    # shellcheck disable=SC2086
    "$here/../tools/need-packages" python3-venv $packages
    id "$user" >/dev/null 2>&1 ||
        useradd --system --user-group --home-dir "/var/lib/$user" --shell /usr/sbin/nologin "$user"
    # Only Raspberry Pi OS has this group, so the unit cannot name it.
    if [ "$unit" = earmark ] && getent group gpio >/dev/null; then groups="$groups gpio"; fi
    for group in $groups; do
        getent group "$group" >/dev/null || groupadd --system "$group"
        usermod --append --groups "$group" "$user"
    done
}

install_program() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "Earmark needs Python 3.11 or later. Upgrade to Raspberry Pi OS Bookworm."
    "$python" -m venv "$venv"
    set -- "$venv/bin/pip" install --quiet "$here/..[${EXTRAS:-$extras}]"
    if is_32_bit && [ "$(uname -m)" = aarch64 ]; then
        # pip picks the runtime by the kernel's machine. linux32 makes that armv8l, which older
        # pips take no wheels for.
        "$venv/bin/pip" install --quiet 'pip>=24.1'
        set -- linux32 "$@"
    fi
    if [ "$choice" = coral ]; then
        "$here/install-coral.sh" "$venv"
    fi
    # tflite-runtime is built against NumPy 1, and must keep it through every upgrade.
    if "$venv/bin/pip" show --quiet tflite-runtime 2>/dev/null; then
        set -- "$@" 'numpy>=1.26,<2'
    fi
    "$@"
    install -d "$root/usr/local/bin"
    ln -sf /opt/earmark/bin/earmark "$root/usr/local/bin/earmark"
}

install_settings() {
    install -d "$etc"
    # Passwords end up in these, so others cannot read them.
    [ -e "$environment" ] || install -m 640 /dev/null "$environment"
    if [ "$unit" = earmark ]; then
        [ -e "$config" ] || install -m 640 "$here/$choice.toml" "$config"
        install -D -m 644 "$here/99-coral.rules" "$root/etc/udev/rules.d/99-coral.rules"
    elif [ -n "$config" ] && [ ! -e "$config" ]; then
        install -m 640 /dev/null "$config"
        printf 'format_version = 1\n\n[broker]\nurl = "mqtt://localhost"\n' >"$config"
    fi
    install -D -m 644 "$here/$unit.service" "$root/etc/systemd/system/$unit.service"
}

# set_key SECTION KEY VALUE: in the config, whose other lines stay as they are
set_key() {
    changed=$(SECTION=$1 KEY=$2 VALUE=$3 awk '
        BEGIN { line = ENVIRON["KEY"] " = " ENVIRON["VALUE"] }
        /^[ \t]*\[/ { inside = tolower($0) ~ "^[ \t]*\\[[ \t]*" ENVIRON["SECTION"] "[ \t]*\\]"; print }
        /^[ \t]*\[/ { if (inside) { print line; found = 1 }; next }
        !(inside && tolower($0) ~ "^[ \t]*" ENVIRON["KEY"] "[ \t]*=") { print }
        END { if (!found) print "\n[" ENVIRON["SECTION"] "]\n" line }' "$config")
    printf '%s\n' "$changed" | "$python" -c 'import sys, tomllib; tomllib.load(sys.stdin.buffer)' 2>/dev/null ||
        fail "Cannot set $1.$2 in $config. Set it there by hand."
    printf '%s\n' "$changed" >"$config"
}

turn_on_options() {
    [ -z "${ALERT_URL:-}" ] || set_key alerts url "\"$ALERT_URL\""
    [ -n "${WEB:-}" ] || return 0
    set_key web host "\"$web_host\""
    set_key web port "$web_port"
    set_key clips enabled true
    case $web_host in 127.* | ::1 | localhost) return 0 ;; esac
    grep -q '^EARMARK_WEB_TOKEN=' "$environment" ||
        printf '\nEARMARK_WEB_TOKEN=%s\n' "$("$python" -c 'import secrets; print(secrets.token_hex(16))')" >>"$environment"
}

start_service() {
    chgrp "$user" "$environment" ${config:+"$config"}
    # `earmark check` reads it as the service's user.
    chmod g+r "$environment"
    install -d -o "$user" -g "$user" -m 750 "/var/lib/$user"
    systemctl enable "$unit.service"
    # Not while an image is being built in a chroot.
    if [ -d /run/systemd/system ]; then
        if [ -e /run/udev/control ]; then udevadm control --reload-rules; fi
        systemctl daemon-reload
        systemctl restart --no-block "$unit.service"
    fi
}

umask 022
[ -n "$root" ] || prepare_system
install_program
install_settings
turn_on_options
[ -n "$root" ] || start_service
if [ -n "${WEB:-}" ]; then
    case $web_host in 0.0.0.0 | ::) web_host=$(uname -n) ;; *:*) web_host="[$web_host]" ;; esac
    echo "Installed. The device's page is at http://$web_host:$web_port/, and its config is $config"
    if grep -q '^EARMARK_WEB_TOKEN=' "$environment"; then
        echo "The page asks for a token. To see it, run: sudo grep WEB_TOKEN $environment"
    fi
elif [ -n "$config" ]; then
    echo "Installed. Set the broker in $config, then run: sudo systemctl restart $unit"
else
    echo "Installed. The dashboard is at http://127.0.0.1:8750/"
fi
