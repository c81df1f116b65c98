# shellcheck shell=bash
# Runs in the guest: the kernel tests of zbd, on every kind of zoned device.
set -euo pipefail
# shellcheck source=scripts/vm/devices.sh
source "$VM_SCRIPTS/devices.sh"

null=$(null_blk_disk zoned 4 4 28 zone_max_open=4)
# More zones than one report holds, and a short last one.
paged=$(null_blk_disk paged 2 4 2100 size=4207)
scsi=$(scsi_disk)
zns=$(zns_disk)
for device in "$null" "$paged" "$scsi" "$zns"; do
  echo "== $device"
  STLD_TEST_DEVICE=$device ./zbd.test -test.v -test.run '^TestDrive'
done

plain=$(null_blk_disk plain 4 0 16 zoned=0)
STLD_TEST_PLAIN_DEVICE=$plain ./zbd.test -test.v -test.run '^TestPlainDevice|^TestFullFileSystem'

for name in zoned paged plain; do
  "$VM_SCRIPTS/../null-blk" remove $name
  [[ ! -e /dev/$name ]]
done
