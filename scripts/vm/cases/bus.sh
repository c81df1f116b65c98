# shellcheck shell=bash
# A disk, and then a cache device, leave the bus under a daemon.

# leaves NAME: status tells of /dev/sda's removal before any I/O, and after it.
leaves() {
  start "$1"
  stlctl write --config "$1.toml" <<<early &>write.log
  echo 1 >/sys/block/sda/device/delete
  for _ in before after; do
    stlctl status --config "$1.toml" --json >status.log || true
    says '"health": "failed"' cat status.log
    says '/dev/sda has left the bus' cat status.log
    # The journal may carry a small write without the cache device, but a drain needs both devices.
    stlctl write --config "$1.toml" --offset 1MiB <<<late &>write.log || true
    refuses 'has left the bus' stlctl flush --config "$1.toml"
  done
  says 'has left the bus' cat "$1.log"
  not grep -i 'no space' status.log "$1.log"
  crash "$1"
  await modprobe -r scsi_debug
}

volume smr "$(scsi_disk 4 4 256)"
leaves smr

modprobe scsi_debug dev_size_mb=64
volume cached "$(null_blk_disk smr 4 4 28)" "cache.device = '$(await_device /dev/sda)'"
leaves cached
remove_null_blk smr
