#!/bin/sh
# Makes vmlinuz, initrd and modules.tar in the current folder, from Debian's kernel and with gpio-sim added.
set -eu
image=$(apt-cache depends linux-image-amd64 | awk '/Depends:/ { print $2; exit }')
release=${image#linux-image-}
series=$(echo "$release" | cut -d. -f1,2)
mkdir work
cd work
apt-get download -qq "$image" "linux-headers-$release" "linux-headers-${release%-amd64}-common" \
    "linux-kbuild-$series" "linux-source-$series" busybox-static
for package in *.deb; do dpkg-deb --extract "$package" all; done
all=$PWD/all
modules=$all/lib/modules/$release
cp "$all/boot/vmlinuz-$release" ../vmlinuz

# Debian builds neither gpio-sim nor the irq_sim that it needs. A module cannot call irq_to_desc.
mkdir sim
tar -xf "$all/usr/src/linux-source-$series.tar.xz" -C sim --transform 's,.*/,,' --occurrence \
    "linux-source-$series/drivers/gpio/gpio-sim.c" "linux-source-$series/drivers/gpio/gpiolib.h" \
    "linux-source-$series/kernel/irq/irq_sim.c"
sed -i 's/handle_simple_irq(irq_to_desc(irqnum))/generic_handle_irq(irqnum)/' sim/irq_sim.c
printf 'obj-m := gpiosim.o\ngpiosim-y := gpio-sim.o irq_sim.o\n' > sim/Kbuild
headers=$all/usr/src/linux-headers-$release
sed -i "s, /usr/src/, $all/usr/src/," "$headers/Makefile"
make -s -C "$headers" M="$PWD/sim" CONFIG_DEBUG_INFO_BTF_MODULES= modules
strip --strip-debug -o "$modules/kernel/gpiosim.ko" sim/gpiosim.ko

busybox=$all/bin/busybox
"$busybox" depmod -b "$all" "$release"
# Copies the named modules, and those that they need, into a tree.
copy_modules() {
    tree=$1/lib/modules/$release
    shift
    mkdir -p "$tree"
    for name; do
        grep "/$name.ko:" "$modules/modules.dep" | tr -d : | (cd "$modules" && xargs cp --parents -t "$tree")
    done
    cp "$modules"/modules.builtin* "$modules/modules.order" "$tree"
}
copy_modules "$PWD/root/usr" gpiosim configfs xhci-pci ftdi_sio cdc-acm virtio_console autofs4
tar -cf ../modules.tar -C root usr/lib/modules

copy_modules "$PWD/initrd" virtio_pci virtio_blk virtio_console crc32c_generic ext4
"$busybox" depmod -b initrd "$release"
mkdir initrd/dev initrd/root
cp "$busybox" initrd/
cat > initrd/init <<'INIT'
#!/busybox sh
/busybox mount -t devtmpfs dev /dev
/busybox modprobe -a virtio_pci virtio_blk virtio_console crc32c_generic ext4
/busybox mount -t ext4 /dev/vda /root
exec /busybox switch_root /root /sbin/init
INIT
chmod +x initrd/init
(cd initrd && find . | "$busybox" cpio -o -H newc) > ../initrd
