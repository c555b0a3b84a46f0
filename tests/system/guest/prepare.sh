#!/bin/sh
# Runs once in the guest, with the kernel's modules on the second disk.
set -eu
tar -xf /dev/vdb -C /
depmod
echo gateway > /etc/hostname
echo '127.0.0.1 localhost gateway' > /etc/hosts
echo 'engineer ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/engineer
systemctl mask getty.target timers.target e2scrub_reap.service systemd-logind.service

cat > /usr/local/sbin/make-chip <<'SCRIPT'
#!/bin/sh
set -eu
modprobe gpiosim
mountpoint -q /sys/kernel/config || mount -t configfs configfs /sys/kernel/config
chip=/sys/kernel/config/gpio-sim/board
mkdir -p $chip/bank
echo 8 > $chip/bank/num_lines
echo 1 > $chip/live
SCRIPT
chmod +x /usr/local/sbin/make-chip
cat > /etc/systemd/system/chip.service <<'UNIT'
[Unit]
Before=epagent.service shell.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/usr/local/sbin/make-chip
[Install]
WantedBy=multi-user.target
UNIT
systemctl enable --now chip
gpiodetect
