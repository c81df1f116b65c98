# shellcheck shell=bash
# Devices that must be refused, and what stlctl probe says of them.
plain=$(null_blk_disk plain 4 0 16 zoned=0)
disk=$(null_blk_disk smr 4 4 28)
settings plain "$plain"
settings smr "$disk"
settings rival "$disk"
daemon() { timeout 60 stld --config "$1.toml"; }

refuses 'not a zoned device' stlctl format --config plain.toml
refuses 'not a zoned device' daemon plain
refuses 'stlctl format' daemon smr
says "$disk.*usable" stlctl probe
stlctl format --config smr.toml >/dev/null
says "$disk.*formatted" stlctl probe
refuses '--force' stlctl format --config smr.toml

start smr
says "$disk.*served" stlctl probe
refuses 'in use' daemon rival
refuses 'in use' stlctl format --config rival.toml --force
stop smr
stlctl check --config smr.toml >check.log

# btrfs runs on a zoned disk as it is.
remove_null_blk smr
disk=$(null_blk_disk smr 16 4 28)
modprobe btrfs
mkfs.btrfs -q -d single -m single "$disk" >/dev/null
mount -t btrfs "$disk" mnt
echo kept >mnt/file
refuses 'mounted' daemon smr
refuses 'mounted' stlctl format --config smr.toml --force
says "$disk.*(mounted|in use)" stlctl probe
umount mnt
refuses '--force' stlctl format --config smr.toml
mount -t btrfs "$disk" mnt
says kept cat mnt/file
umount mnt
remove_null_blk smr
remove_null_blk plain
