#!/bin/sh
# The first process of the browsing guest. systemd's units would time out under software emulation.
export PATH=/usr/local/bin:/usr/sbin:/usr/bin
mkdir -p /dev/pts /dev/shm
mount -t devpts -o gid=5 devpts /dev/pts
for folder in /dev/shm /tmp; do mount -t tmpfs tmpfs $folder; done
ln -s /proc/self/fd /dev/fd
hostname desk
modprobe -a virtio_console virtio_gpu virtio_balloon
chrt --fifo 50 guest_helper beat >/dev/ttyS0 &
qemu-ga --daemonize --path "$(ls /dev/vport*p1)"
xinit /usr/bin/setpriv --reuid person --regid person --init-groups \
  env --chdir /home/person HOME=/home/person MOZ_AVOID_OPENGL_ALTOGETHER=1 \
  dbus-launch --exit-with-session openbox --startup person.sh -- vt7 -ac -s 0 -dpms -extension GLX >/tmp/x.log 2>&1
exec sleep infinity
