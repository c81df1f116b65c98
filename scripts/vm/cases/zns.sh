# shellcheck shell=bash
# ext4 on a ZNS drive, which needs a cache device.
disk=$(zns_disk)
settings zns "$disk"
refuses 'cache.device' stlctl format --config zns.toml --force
cache=$(null_blk_disk ssd 4 0 "$(size 4 12)" zoned=0)
volume zns "$disk" "cache.device = '$cache'"
round_trip zns ext4
remove_null_blk ssd
