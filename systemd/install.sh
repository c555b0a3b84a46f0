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

say() { echo "install.sh: $*"; }
pip_install() { "$new/bin/pip" install --quiet --no-compile "$@"; }

# OPC UA needs cffi and cryptography, which have no wheels for some processors. If the configuration uses it,
# the check below fails without it.
install_epagent() {
    package=$1
    shift
    pip_install "$@" "${package}[gpio,web,modbus,s7]"
    # By its name, epagent could be taken for a package on the index, so only the extra's libraries are listed.
    sed -n 's/^Requires-Dist: \(.*\); extra == "opcua"$/\1/p' \
        "$new"/lib/python*/site-packages/epagent-*.dist-info/METADATA >"$new/opcua.txt"
    if ! problem=$(pip_install "$@" --only-binary cffi,cryptography --requirement "$new/opcua.txt" 2>&1); then
        say "OPC UA is left out; Modbus and S7 are in. pip said: $(printf '%s\n' "$problem" | grep -m 1 ERROR)"
        say "to add it, see \"Install and upgrade\" in docs/operating.md"
    fi
    # epagent asks for google-re2 only where PyPI has wheels of it. Elsewhere it may still build, or come from
    # another index. If the configuration uses `pattern`, the check below fails without it.
    if ! "$new/bin/python" -c 'import re2' 2>/dev/null && ! pip_install "$@" google-re2 >/dev/null 2>&1; then
        say "google-re2 cannot be installed here, so the key \`pattern\` is left out"
    fi
}

# A power cut leaves the old file or the new one, never an empty one, which would mask the service.
put() {
    aside="$(dirname "$root$3")/.epagent-new"
    install -D -m "$1" "$here/$2" "$aside"
    sync "$aside"
    mv -fT "$aside" "$root$3"
    sync "$(dirname "$root$3")"
}
put_link() {
    aside="$(dirname "$root$2")/.epagent-new"
    mkdir -p "$(dirname "$aside")"
    ln -sfn "$1" "$aside"
    mv -fT "$aside" "$root$2"
    sync "$(dirname "$root$2")"
}

home="$root/opt/epagent" config="$root/etc/epagent/config.toml"
mkdir -p "$home"
exec 9<"$home"
flock --nonblock 9 || { say "another install is running; wait for it to end" >&2; exit 1; }

# The running release stays in place until the new one has proved itself.
new=$(mktemp -d "$home/release-XXXXXX")
trap 'rm -rf "$new"; say "failed; the release in use is unchanged" >&2' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$new"
say "making a Python environment in $new"
"${PYTHON:-python3}" -m venv "$new"
if [ -n "$wheels" ]; then
    say "installing epagent and its libraries from $wheels"
    install_epagent epagent --no-index --find-links "$wheels"
else
    say "building epagent and fetching its libraries, which can take several minutes"
    # Built from a copy, as a build leaves files beside its source, and these would be root's.
    mkdir "$new/source"
    (cd "$here/.." && cp -R pyproject.toml setup.py MANIFEST.in README.md agent plugins "$new/source")
    rm -rf "$new"/source/*/*.egg-info
    install_epagent "$new/source"
    rm -rf "$new/source"
fi
if [ -f "$home/plugins.txt" ]; then
    say "installing the plugins in $home/plugins.txt"
    pip_install ${wheels:+--no-index --find-links "$wheels"} --requirement "$home/plugins.txt"
fi
# The service cannot write bytecode itself. The libraries' own tests would double the wait.
say "compiling the libraries, which takes a few minutes on a small gateway"
"$new/bin/python" -m compileall -qq -x '/site-packages/.*/tests/' "$new/lib" || true
"$new/bin/epagent" --version
if [ -f "$config" ]; then
    "$new/bin/epagent" check -c "$config"
fi

say "writing it to disk, with the service's files"
sync --file-system "$new"
put 644 epagent.sysusers /etc/sysusers.d/epagent.conf
put 644 epagent.tmpfiles /etc/tmpfiles.d/epagent.conf
put 644 epagent.modules /etc/modules-load.d/epagent.conf
put 644 60-epagent.rules /etc/udev/rules.d/60-epagent.rules
put 755 uninstall.sh /opt/epagent/uninstall.sh
systemd-sysusers ${root:+--root="$root"} epagent.conf
systemd-tmpfiles ${root:+--root="$root"} --create epagent.conf
sync --file-system "$root/etc/epagent" "$root/var/lib/epagent" "$root/var/spool/epagent"
put 644 epagent.service /etc/systemd/system/epagent.service
put_link ../../../opt/epagent/current/bin/epagent /usr/local/bin/epagent
# From here on the new release may be the one in use, so no failure may remove it.
trap - EXIT
put_link "${new##*/}" /opt/epagent/current

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    modprobe -aq usbserial cdc_acm || true
    { udevadm control --reload && udevadm trigger --subsystem-match=gpio; } || true
    systemctl daemon-reload
    if systemctl --quiet is-active epagent; then say "restarting the service"; fi
    systemctl try-restart epagent
fi
find "$home" -maxdepth 1 -name 'release-*' ! -name "${new##*/}" -exec rm -rf {} +
say "done; /opt/epagent/uninstall.sh removes it"
if [ ! -f "$config" ]; then
    echo "Next: sudo epagent init GOOD_CYCLES.csv -o /etc/epagent/config.toml"
    echo "For a PLC, write that file as docs/station.md shows."
    echo "To use epagent and /var/spool/epagent without sudo: sudo usermod -aG epagent ${SUDO_USER:-USER}, and log in again"
fi
