#!/bin/sh
# Makes root.img in the current folder: Debian 12 with what the README asks for, and the test's tools.
set -eu
mmdebstrap --variant=apt --skip=check/empty \
    --include=systemd,systemd-sysv,udev,dbus,kmod,sudo,python3-venv,python3-dev,gcc,libc6-dev,gpiod \
    --dpkgopt=force-unsafe-io \
    --dpkgopt='path-exclude=/usr/share/doc/*' \
    --dpkgopt='path-exclude=/usr/share/man/*' \
    --dpkgopt='path-exclude=/usr/share/locale/*' \
    --customize-hook='chroot "$1" useradd --create-home --groups sudo engineer' \
    bookworm tree "${EPAGENT_DEBIAN_MIRROR:-http://deb.debian.org/debian}"
mke2fs -q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 -d tree root.img 4G
rm -rf --one-file-system tree
