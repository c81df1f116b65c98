# shellcheck shell=bash
# The kernel tests of zbd, on every kind of zoned device, and scripts/null-blk itself.
null=$(null_blk_disk zoned 4 4 28 zone_max_open=4 cache_size=8)
# More zones than one report holds, and a short last one.
paged=$(null_blk_disk paged 2 4 2100 size=4207 zone_max_open=6 zone_max_active=8)
scsi=$(scsi_disk 4 6 256)
zns=$(zns_disk)
for device in "$null" "$paged" "$scsi" "$zns"; do
  STLD_TEST_DEVICE=$device says '--- PASS' zbd.test -test.v -test.run '^TestDrive'
done

plain=$(null_blk_disk plain 4 0 16 zoned=0)
STLD_TEST_PLAIN_DEVICE=$plain says '--- PASS' zbd.test -test.v -test.run '^TestPlainDevice|^TestFullFileSystem'

mount "$plain" mnt
refuses 'in use' remove_null_blk plain
umount mnt
refuses exists null_blk_disk plain
refuses 'power of two' null_blk_disk bad 3 1 1
refuses colour=red null_blk_disk bad 4 1 1 colour=red
refuses 'no null_blk device' remove_null_blk bad

for name in zoned paged plain; do
  remove_null_blk $name
  [[ ! -e /dev/$name ]]
done
await modprobe -r scsi_debug
