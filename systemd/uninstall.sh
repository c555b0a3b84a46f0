#!/bin/sh
# Stops and removes the epagent service. The configuration, the state and their user stay for a later install.
#
#   uninstall.sh [--purge] [--root FOLDER]
#
# --purge deletes those too, with every baseline and lesson. Files in /var/spool/epagent always stay.
# --root removes it from an image in that folder, and stops nothing.
set -eu

root="" purge=""
while [ $# -gt 0 ]; do
    case "$1" in
        --purge) purge=yes; shift ;;
        --root) root=$(realpath -m "${2:?needs a folder}"); shift 2 ;;
        -h | --help) sed -n '2,7s/^# \{0,1\}//p' "$0"; exit 0 ;;
        *) echo "uninstall.sh: unknown argument $1; try --help" >&2; exit 2 ;;
    esac
done
[ "$(id -u)" = 0 ] || { echo "uninstall.sh: run it as root, with sudo" >&2; exit 1; }

live() { [ -z "$root" ] && [ -d /run/systemd/system ]; }
remove_if_empty() { [ ! -d "$1" ] || rmdir --ignore-fail-on-non-empty "$1"; }
home="$root/opt/epagent" units="$root/etc/systemd/system"

if live && [ "$(systemctl show --property=LoadState --value epagent)" != not-found ]; then
    systemctl stop epagent
    systemctl reset-failed epagent 2>/dev/null || true
fi
rm -f "$units"/*.wants/epagent.service "$units/epagent.service" "$root/usr/local/bin/epagent" \
    "$root/etc/sysusers.d/epagent.conf" "$root/etc/tmpfiles.d/epagent.conf" \
    "$root/etc/modules-load.d/epagent.conf" "$root/etc/udev/rules.d/60-epagent.rules"
rm -rf "$home/current" "$home"/release-*

if [ -n "$purge" ]; then
    for folder in "$root/etc/epagent" "$root/var/lib/epagent" "$units/epagent.service.d"; do
        # Emptied first, as it may be a partition of its own or a link to one.
        [ ! -d "$folder" ] || find "$folder/" -xdev -mindepth 1 -delete
        mountpoint -q "$folder" || rm -rf "$folder"
    done
    rm -f "$home/plugins.txt"
    remove_if_empty "$root/var/spool/epagent"
    # A later user or group with the same number must not inherit the files that stay.
    if grep -qs '^epagent:' "$root/etc/passwd" && [ ! -d "$root/var/spool/epagent" ]; then
        userdel ${root:+--prefix "$root"} epagent
        if grep -qs '^epagent:' "$root/etc/group"; then groupdel ${root:+--prefix "$root"} epagent; fi
    fi
fi
rm -f "$home/uninstall.sh"
remove_if_empty "$home"
if live; then
    systemctl daemon-reload
    udevadm control --reload || true
fi
sync --file-system "$root/etc"

echo "uninstall.sh: epagent is removed"
for kept in /etc/epagent /var/lib/epagent /var/spool/epagent /etc/systemd/system/epagent.service.d /opt/epagent; do
    [ ! -e "$root$kept" ] || echo "Kept: $kept"
done
if grep -qs '^epagent:' "$root/etc/passwd"; then echo "Kept: the user and the group epagent"; fi
