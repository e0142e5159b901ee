#!/bin/sh
# Makes the Home Assistant add-on in a folder. Home Assistant builds an add-on from its own folder
# alone, so that gets a copy of the source. Running this again brings the folder up to date.
#
#   firmware_configs/make-addon.sh /local_apps/earmark
set -eu

source=$(cd "$(dirname "$0")/.." && pwd)
folder=${1:-}
mark=.earmark-addon

fail() {
    echo "Error: $1" >&2
    exit 1
}

case $# in 1) ;; *) folder= ;; esac
case $folder in "" | -*) fail "Give the folder to make, such as /local_apps/earmark." ;; esac
[ -d "$(dirname "$folder")" ] ||
    fail "There is no folder $(dirname "$folder"). Home Assistant's is /local_apps, or /addons in older terminals."
if [ ! -e "$folder/$mark" ] && [ -n "$(ls -A "$folder" 2>/dev/null)" ]; then
    fail "$folder is not empty, and this script did not make it. Give a new folder."
fi

mkdir -p "$folder"
folder=$(cd "$folder" && pwd)
touch "$folder/$mark"
cd "$source"
sed -n 's/^!//p' .dockerignore | while read -r path; do
    rm -rf "${folder:?}/$path"
    mkdir -p "$(dirname "$folder/$path")"
    cp -R "$path" "$folder/$path"
done
find "$folder" -name __pycache__ -prune -exec rm -rf {} +
cp -R .dockerignore firmware_configs/addon/config.yaml firmware_configs/addon/DOCS.md \
    firmware_configs/addon/translations "$folder"
cat Dockerfile firmware_configs/addon/stage.dockerfile >"$folder/Dockerfile"
echo "The add-on is in $folder. In Home Assistant's store, choose 'Check for updates'."
