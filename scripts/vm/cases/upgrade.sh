# shellcheck shell=bash
# The first release is killed under a busy mount. This one takes the device over, and migrates the volume.
current=$PATH
released=$(dirname "$(command -v stld)")/../released:$PATH
disk=$(null_blk_disk smr 4 4 44)
PATH=$released
volume smr "$disk" 'block_device.attach = true'
start smr
make_ext4 /dev/stld/smr
mount /dev/stld/smr mnt
workload buffered
progress 60
size_bytes=$(field smr size_bytes)
crash smr
PATH=$current
start smr
says 'migrated the volume' cat smr.log
says 'took over' cat smr.log
progress 30
end_workload
umount mnt
(($(field smr size_bytes) == size_bytes && $(field smr unchecked_bytes) > 0)) || fail "the size has changed, or nothing was migrated"
says 'no damage' stlctl scrub --config smr.toml --add-checksums
(($(field smr unchecked_bytes) == 0)) || fail "some data still has no checksums"
check_ext4 /dev/stld/smr
mount /dev/stld/smr mnt
files verify mnt ledger
umount mnt
no_io_errors
stop smr
PATH=$released refuses 'newer format' stld --config smr.toml
remove_null_blk smr
