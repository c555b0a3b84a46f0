#!/bin/sh
# Installs or upgrades epagent as a service. The configuration and the state are left as they are.
#
#   install.sh [--wheels FOLDER] [--root FOLDER]
#
# From a checkout it builds epagent. From a folder made by `make wheels`, or with --wheels, it needs no
# network. --root installs into an image in that folder, and starts nothing.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
root="" wheels=""
[ -f "$here/../pyproject.toml" ] || wheels="$here/.."
while [ $# -gt 0 ]; do
    case "$1" in
        --wheels) wheels=${2:?needs a folder}; shift 2 ;;
        --root) root=$(realpath -m "${2:?needs a folder}"); shift 2 ;;
        -h | --help) sed -n '2,7s/^# \{0,1\}//p' "$0"; exit 0 ;;
        *) echo "install.sh: unknown argument $1; try --help" >&2; exit 2 ;;
    esac
done
[ "$(id -u)" = 0 ] || { echo "install.sh: run it as root, with sudo" >&2; exit 1; }
umask 022

# The running release stays in place until the new one has proved itself.
home="$root/opt/epagent" config="$root/etc/epagent/config.toml"
mkdir -p "$home"
new=$(mktemp -d "$home/release-XXXXXX")
trap 'rm -rf "$new"; echo "install.sh: failed; the release in use is unchanged" >&2' EXIT
chmod 755 "$new"
"${PYTHON:-python3}" -m venv "$new"
if [ -n "$wheels" ]; then
    "$new/bin/pip" install --quiet --no-index --find-links "$wheels" "epagent[gpio,web]"
else
    "$new/bin/pip" install --quiet "$here/..[gpio,web]"
fi
if [ -f "$home/plugins.txt" ]; then
    "$new/bin/pip" install --quiet ${wheels:+--no-index --find-links "$wheels"} --requirement "$home/plugins.txt"
fi
"$new/bin/epagent" --version
if [ -f "$config" ]; then
    "$new/bin/epagent" check -c "$config"
fi

install -D -m 644 "$here/epagent.service" "$root/etc/systemd/system/epagent.service"
install -D -m 644 "$here/epagent.sysusers" "$root/etc/sysusers.d/epagent.conf"
install -D -m 644 "$here/epagent.tmpfiles" "$root/etc/tmpfiles.d/epagent.conf"
install -D -m 644 "$here/epagent.modules" "$root/etc/modules-load.d/epagent.conf"
install -D -m 644 "$here/60-epagent.rules" "$root/etc/udev/rules.d/60-epagent.rules"
systemd-sysusers ${root:+--root="$root"} epagent.conf
systemd-tmpfiles ${root:+--root="$root"} --create epagent.conf
mkdir -p "$root/usr/local/bin"
ln -sfn ../../../opt/epagent/current/bin/epagent "$root/usr/local/bin/epagent"
ln -sfn "${new##*/}" "$home/current"
trap - EXIT

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    modprobe -aq usbserial cdc_acm || true
    { udevadm control --reload && udevadm trigger --subsystem-match=gpio; } || true
    systemctl daemon-reload
    systemctl try-restart epagent
fi
find "$home" -maxdepth 1 -name 'release-*' ! -name "${new##*/}" -exec rm -rf {} +
[ -f "$config" ] || echo "Next: sudo epagent init GOOD_CYCLES.csv -o /etc/epagent/config.toml"
