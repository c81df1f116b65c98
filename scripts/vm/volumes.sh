# shellcheck shell=bash
# Runs in the guest: file systems on volumes, for the cases. Each has the mount point ./mnt.
long=false

# size SHORT LONG: one or the other, as --long says.
size() { if $long; then echo "$2"; else echo "$1"; fi; }

io_errors() { dmesg | grep -E 'I/O error|(EXT4-fs|XFS).*([Ee]rror|[Cc]orrupt)|blocked for more|Out of memory|BUG:'; }
no_io_errors() { not io_errors >&2 || fail "the kernel logged the errors above"; }

# The device of nbd-client. The kernel gives a daemon in attach mode the lowest free one.
nbd=/dev/nbd15

connect() {
  start "$1"
  nbd-client -unix "$(socket "$1")" $nbd -block-size 4096 >/dev/null
}

is_free() { [[ ! -e /sys/block/${nbd#/dev/}/pid ]]; }

# Neither trims, so a volume that was full stays full.
make_ext4() { mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,nodiscard "$@"; }
make_xfs() { mkfs.xfs -qfK "$1"; }
check_ext4() { e2fsck -fn "$1" >fsck.log 2>&1; }
check_xfs() { xfs_repair -n "$1" >fsck.log 2>&1; }

# cut_off NAME: kills the daemon under the mount. What then fails says nothing of stld.
cut_off() {
  no_io_errors
  crash "$1"
  nbd-client -d $nbd >/dev/null # fails the requests in flight
  await umount mnt
  await is_free
  dmesg --clear
}

# recover NAME TYPE: starts again, lets the file system replay its journal, checks it and mounts it.
recover() {
  connect "$1"
  mount -t "$2" $nbd mnt
  umount mnt
  "check_$2" $nbd
  mount -t "$2" $nbd mnt
}

finish() {
  umount mnt
  no_io_errors
  nbd-client -d $nbd >/dev/null
  await is_free
  stop "$1"
  stlctl check --config "$1.toml" >check.log
}

# round_trip NAME TYPE: on a full volume, a file that is several times the cache outlives kill -9 and the loss of Badger.
round_trip() {
  local bytes sum
  connect "$1"
  dd if=/dev/zero of=$nbd bs=4M count=$(($(field "$1" size_bytes) >> 22)) oflag=direct status=none
  # What mkfs zeroes is trimmed: little for this ext4, and enough to need no compaction for XFS.
  if [[ $2 == ext4 ]]; then make_ext4 -J size=4 -N 64 $nbd; else make_xfs $nbd; fi
  mount -t "$2" $nbd mnt
  bytes=$(($(field "$1" cache_bytes) * $(size 5 6)))
  fio --name=round-trip --filename=mnt/data --size=$bytes --rw=randwrite --bsrange="4k-$(size 256k 64k)" --direct=1 --ioengine=libaio \
    --iodepth=16 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --end_fsync=1 --eta=never --output=fio.log
  [[ $2 == xfs ]] || (($(field "$1" zone_rewrites) > 0)) || fail "no zone was compacted"
  sum=$(md5sum <mnt/data)
  cut_off "$1"
  rm -r "$1.meta"
  recover "$1" "$2"
  [[ $(md5sum <mnt/data) == "$sum" ]] || fail "the file changed"
  finish "$1"
  step "$2 kept $((bytes >> 20)) MiB"
}

# workload MODE: starts the program files on ./mnt.
workload() {
  files "$1" mnt ledger &
  writer=$!
}

has_written() { ! kill -0 "$writer" || (($(<ledger) >= $1)); }

# progress COUNT: the workload writes that many more files, and has met no error.
progress() {
  await test -s ledger
  await has_written $(($(<ledger) + $1))
  kill -0 "$writer" || fail "the workload failed"
}

end_workload() {
  kill -TERM "$writer"
  wait "$writer"
}

remove_null_blk() { "$VM_SCRIPTS/../null-blk" remove "$1"; }
