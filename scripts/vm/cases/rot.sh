# shellcheck shell=bash
# Bytes change under one half of md RAID 1. Every file reads back right, and md repairs that half.
# Then the manual's commands find the file that a lost range belongs to, on ext4 and on XFS.

# emulated NAME ZONES: an attached volume in a file, which can be changed behind its back.
emulated() {
  stlctl emulate "$TMPDIR/$1.zoned" --zone-size 4MiB --conventional 4 --sequential "$2" >/dev/null
  volume "$1" "$TMPDIR/$1.zoned" 'block_device.attach = true'
  start "$1"
}

# rot NAME TEXT changes a byte of each copy of TEXT.
rot() {
  local offset
  stlctl flush --config "$1.toml" >/dev/null
  grep -Fabo "$2" "$TMPDIR/$1.zoned" | cut -d: -f1 >offsets
  while read -r offset; do printf '?' | dd of="$TMPDIR/$1.zoned" bs=1 seek="$offset" conv=notrunc status=none; done <offsets
}

lost_offset() { { stlctl scrub --config "$1.toml" --json || (($? == 4)); } | grep -m1 -oP '"offset_bytes": \K[0-9]+'; }

emulated left 16
emulated right 16
export MDADM_NO_UDEV=1
md=/sys/block/md0/md
modprobe raid1
echo 1000000 >/proc/sys/dev/raid/speed_limit_min
mdadm --create /dev/md0 --quiet --run --level=1 --raid-devices=2 --bitmap=none --assume-clean /dev/stld/{left,right}
make_ext4 /dev/md0
mount /dev/md0 mnt
for i in {1..8}; do { head -c 300k /dev/urandom; echo "marker $i"; head -c 300k /dev/urandom; } >"mnt/file$i"; done
md5sum mnt/file* >sums
umount mnt
rot left 'marker '
(($(wc -l <offsets) >= 8)) || fail "too few blocks were changed"
refuses 'lost: 4096 bytes' stlctl scrub --config left.toml
mount /dev/md0 mnt
md5sum --quiet --check sums
umount mnt
echo check >$md/sync_action
await grep -qx idle $md/sync_action
says '^0$' cat $md/degraded
says 'no damage' stlctl scrub --config left.toml
mdadm --quiet --stop /dev/md0
stop right
mdadm --assemble /dev/md0 --quiet --run /dev/stld/left
mount /dev/md0 mnt
md5sum --quiet --check sums
umount mnt
mdadm --quiet --stop /dev/md0
stop left
rm "$TMPDIR"/{left,right}.zoned

for type in ext4 xfs; do
  step "the file of a lost range, on $type"
  emulated $type "$([[ $type == xfs ]] && echo 88 || echo 16)"
  device=/dev/stld/$type
  "make_$type" $device
  mount -t $type $device mnt
  { head -c 64k /dev/urandom; echo 'a marker'; } >mnt/victim
  sync -f mnt
  rot $type 'a marker'
  offset=$(lost_offset $type)
  umount mnt
  if [[ $type == ext4 ]]; then
    inode=$(debugfs -R "icheck $((offset / 4096))" $device 2>/dev/null | awk 'NR == 2 {print $2}')
    says '/victim' debugfs -R "ncheck $inode" $device
  else
    block=$(xfs_db -r -c "convert daddr $((offset / 512)) fsblock" $device | cut -d' ' -f1)
    inode=$(xfs_db -r -c "blockget -b $((block))" $device | awk '/^inode/ {print $2}')
    says victim xfs_db -r -c 'blockget -n' -c "ncheck -i $inode" $device
  fi
  stop $type
  rm "$TMPDIR/$type.zoned"
done
