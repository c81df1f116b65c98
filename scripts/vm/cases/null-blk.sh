# shellcheck shell=bash
# ext4 on null_blk.
disk=$(null_blk_disk smr 4 "$(size 4 10)" "$(size 40 92)" zone_max_open=8)
volume smr "$disk"
round_trip smr ext4
remove_null_blk smr
