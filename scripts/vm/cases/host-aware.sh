# shellcheck shell=bash
# A host-aware drive is refused. Linux reports its zones only before 6.8.
modprobe -a sd_mod
modprobe scsi_debug zbc=aware zone_size_mb=4 zone_nr_conv=4 dev_size_mb=256
disk=$(await_device /dev/sda)
settings aware "$disk"
# Later kernels cannot imitate one either: scsi_debug then makes an ordinary disk.
reason='not a zoned device'
if grep -q host-aware /sys/block/sda/device/scsi_disk/*/zoned_cap; then reason='host-aware.*not need stld'; fi
refuses "$reason" stlctl format --config aware.toml --force
refuses "$reason" stlctl init aware "$disk" --force --yes
says '"state": "unsuitable"' stlctl probe "$disk" --json
says "$reason" stlctl probe "$disk" --json
await modprobe -r scsi_debug
