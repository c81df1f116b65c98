# shellcheck shell=bash disable=SC2154 # checks.sh sets daemons
# A guest of 512 MiB writes twice its memory through the page cache, or three times with --long.
# The drive, the cache device and the metadata are all files of the host.
(($(awk '/^MemTotal/ {print $2}' /proc/meminfo) < 512 << 10)) || fail "the guest has too much memory"
disk=$(zns_disk)
volume zns "$disk" "cache.device = '/dev/vdb'" 'block_device.attach = true'
start zns
# PR_SET_IO_FLUSHER shows as PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, in each thread.
awk '{print $9}' "/proc/${daemons[zns]}"/task/*/stat | while read -r flags; do
  (((flags & 0x180000) == 0x180000)) || fail "a thread of stld is no I/O flusher"
done
make_ext4 /dev/stld/zns
mount /dev/stld/zns mnt
# Let dirty pages take nearly all the memory, so that reclaim has to wait for the daemon.
echo 90 >/proc/sys/vm/dirty_ratio
echo 80 >/proc/sys/vm/dirty_background_ratio

mib=$(size 1024 1536)
fio --name=memory --filename=mnt/data --size="${mib}M" --rw=write --bs=1M --ioengine=psync --fallocate=none \
  --verify=crc32c --verify_fatal=1 --verify_state_save=0 --end_fsync=1 --eta=never --output=fio.log
(($(field zns host_written_bytes) >= mib << 20)) || fail "the daemon did not get all of it"
step "stld's peak memory: $(awk '/^VmHWM/ {print int($2 / 1024)}' "/proc/${daemons[zns]}/status") MiB"
umount mnt
check_ext4 /dev/stld/zns
no_io_errors
stop zns
