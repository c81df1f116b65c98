# shellcheck shell=bash
# Runs in the guest: the kernel tests of zbd, on every kind of zoned device.
set -euo pipefail
# shellcheck source=scripts/vm/devices.sh
source "$VM_SCRIPTS/devices.sh"

null=$(null_blk_disk zoned 4 4 28 zone_max_open=4 cache_size=8)
# More zones than one report holds, and a short last one.
paged=$(null_blk_disk paged 2 4 2100 size=4207 zone_max_open=6 zone_max_active=8)
scsi=$(scsi_disk)
zns=$(zns_disk)
for device in "$null" "$paged" "$scsi" "$zns"; do
  echo "== $device"
  STLD_TEST_DEVICE=$device ./zbd.test -test.v -test.run '^TestDrive'
done

plain=$(null_blk_disk plain 4 0 16 zoned=0)
STLD_TEST_PLAIN_DEVICE=$plain ./zbd.test -test.v -test.run '^TestPlainDevice|^TestFullFileSystem'

# refuses TEXT ARGUMENT...: scripts/null-blk fails, and says TEXT.
refuses() {
  local message
  if message=$("$VM_SCRIPTS/../null-blk" "${@:2}" 2>&1) || [[ $message != *"$1"* ]]; then
    echo "null-blk ${*:2}: got '$message', want a refusal with '$1'"
    return 1
  fi
}
mkdir "$TMPDIR/mounted"
mount "$plain" "$TMPDIR/mounted"
refuses 'in use' remove plain
umount "$plain"
refuses exists create plain
refuses 'power of two' create bad 3 1 1
refuses colour=red create bad 4 1 1 colour=red
refuses 'no null_blk device' remove bad

for name in zoned paged plain; do
  "$VM_SCRIPTS/../null-blk" remove $name
  [[ ! -e /dev/$name ]]
done
