# shellcheck shell=bash
# md RAID 1 over two volumes outlives one daemon, and resyncs.
for name in left right; do
  disk=$(null_blk_disk $name 4 4 32)
  volume $name "$disk" 'block_device.attach = true' "block_device.hold = '2s'"
  start $name
done
export MDADM_NO_UDEV=1
md=/sys/block/md0/md
modprobe raid1
echo 1000000 >/proc/sys/dev/raid/speed_limit_min
# With no bitmap, the resync copies all of it.
mdadm --create /dev/md0 --quiet --run --level=1 --raid-devices=2 --size=80M --bitmap=none --assume-clean /dev/stld/{left,right}
make_ext4 /dev/md0
mount /dev/md0 mnt
workload fsync
progress 30

step "one daemon is lost"
crash right
# As stld-device@.service does when systemd gives up.
stlctl detach right >/dev/null
await grep -qx 1 $md/degraded
progress 30
await mdadm --quiet /dev/md0 --remove failed

step "it comes back"
start right
mdadm --quiet /dev/md0 --add /dev/stld/right
progress 10
end_workload
await grep -qx 0 $md/degraded
umount mnt
mdadm --quiet --stop /dev/md0

step "the resynced half alone has the files"
stop left
dmesg --clear
mdadm --assemble /dev/md0 --quiet --run /dev/stld/right
check_ext4 /dev/md0
mount /dev/md0 mnt
files verify mnt ledger
umount mnt
mdadm --quiet --stop /dev/md0
no_io_errors
stop right
remove_null_blk left
remove_null_blk right
