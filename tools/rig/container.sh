#!/bin/sh
# Boots systemd on a root of its own, with this machine's /usr read-only. The root is in memory,
# unless DISK is an ext4 image. container.py runs it, in new namespaces:
#
#   container.sh ROOT DISK [OUTSIDE:INSIDE]...
set -eu

root=$1 disk=$2
shift 2
[ $$ = 1 ] || { echo "Not in namespaces of its own" >&2; exit 1; }
umask 022

share() { # OUTSIDE INSIDE
    mkdir -p "$root$2"
    mount --bind -o ro "$1" "$root$2"
}

if [ -n "$disk" ]; then
    # With no timed commits, the image gets little more than what programs flush.
    mount -o loop,commit=600,noauto_da_alloc "$disk" "$root"
else
    mount -t tmpfs -o mode=755 tmpfs "$root"
fi
cd "$root"
mkdir -p dev etc/systemd/system proc run sys tmp var/tmp var/log root home old local
chmod 1777 tmp var/tmp
for name in bin sbin lib lib64; do ln -sfn "usr/$name" "$name"; done
for folder in /usr /etc/alternatives /var/lib/dpkg; do share "$folder" "$folder"; done
for pair in "$@"; do share "${pair%%:*}" "${pair#*:}"; done
mount --bind local usr/local
mount -t tmpfs -o mode=755 tmpfs run

if [ ! -e etc/machine-id ]; then
    cp /etc/ld.so.cache /etc/os-release /etc/debian_version /etc/login.defs etc/
    cp /usr/share/base-passwd/passwd.master etc/passwd
    cp /usr/share/base-passwd/group.master etc/group
    echo "127.0.0.1 localhost" >etc/hosts
    systemd-id128 new >etc/machine-id
    sync --file-system .
fi

# Of the system's units only the journal is kept, so nothing sets up hardware or the kernel.
mount -t tmpfs tmpfs usr/lib/systemd/system-generators
units=usr/lib/systemd/system
mount -t tmpfs -o mode=755 tmpfs $units
cp /$units/systemd-journald.service /$units/systemd-journald.socket $units
for target in sysinit basic multi-user; do
    printf '[Unit]\nWants=systemd-journald.service\nAfter=systemd-journald.service\n' >$units/$target.target
done
printf '[Journal]\nReadKMsg=no\n' >etc/systemd/journald.conf

mount -t tmpfs -o mode=755 tmpfs dev
mkdir -m 1777 dev/shm
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=0666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
mknod -m 666 dev/null c 1 3
mknod -m 666 dev/zero c 1 5
mknod -m 666 dev/full c 1 7
mknod -m 666 dev/random c 1 8
mknod -m 666 dev/urandom c 1 9
mknod -m 666 dev/tty c 5 0
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

pivot_root . old
cd /
umount --lazy /old
exec setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio \
    env -i container=earmark-test /usr/lib/systemd/systemd --unit=multi-user.target
