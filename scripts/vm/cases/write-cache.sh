# shellcheck shell=bash
# probe and status warn of a drive whose write cache is off, and the fix that they give works.
status() { stlctl status --config v.toml --json; }
# obey COMMAND...: runs the fix that its JSON gives.
obey() { eval "$("$@" | sed -n 's/\\u003e/>/; s/.*and run: \([^"]*\)".*/\1/p')"; }

step "a device that has no volatile cache"
disk=$(null_blk_disk nocache 4 4 24)
says 'write through' cat "/sys/block/${disk#/dev/}/queue/write_cache"
says '"warning": ""' stlctl probe "$disk" --json
remove_null_blk nocache

step "a SCSI drive"
disk=$(scsi_disk 4 4 128)
volume v "$disk"
says '"warning": ""' stlctl probe "$disk" --json
echo 'write through' | tee /sys/block/sda/device/scsi_disk/*/cache_type >/dev/null
says 'write cache of /dev/sda is off' stlctl probe
start v
says 'write cache of /dev/sda is off' cat v.log
says '"code": "write_cache_off"' status
obey stlctl probe "$disk" --json
says '"health": "ok"' status

step "a drive that gets no flushes"
echo 'write through' >/sys/block/sda/queue/write_cache
says '"code": "flushes_off"' status
obey status
says '"health": "ok"' status
stop v
await modprobe -r scsi_debug
