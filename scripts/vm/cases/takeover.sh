# shellcheck shell=bash
# Attach mode: a mount outlives the daemon, or fails loudly where writes are missing.
disk=$(null_blk_disk smr 4 4 44)
volume smr "$disk" 'block_device.attach = true' "cache.idle_after = '0s'"
device=/dev/stld/smr
head -c 64k /dev/urandom >answered

step "what the device says of itself"
for spins in 1 0; do
  echo $spins >"/sys/block/${disk#/dev/}/queue/rotational"
  start smr
  queue=/sys/block/$(basename "$(realpath $device)")/queue
  says "^$spins 1024 1024$" paste -d' ' "$queue"/{rotational,max_sectors_kb,read_ahead_kb}
  stop smr
done
start smr

step "a write that was answered and never flushed"
exec 8<$device
dd if=answered of=$device bs=64k seek=100 oflag=direct status=none
crash smr
start smr 8<&-
dd if=$device bs=64k skip=100 count=1 iflag=direct status=none | cmp - answered
exec 8<&-

step "a restart under a loop device, which has no claim and no descriptor"
modprobe loop
loop=$(losetup --find --show --offset 6553600 $device)
stop smr
start smr
dd if="$loop" bs=64k count=1 iflag=direct status=none | cmp - answered
losetup --detach "$loop"
says '"health": "ok"' stlctl status --config smr.toml --json

step "kill -9 and SIGTERM under a buffered workload"
make_ext4 $device
mount $device mnt
workload buffered
for ((round = 1; round <= $(size 1 5); round++)); do
  for end in crash stop; do
    progress 30
    $end smr
    start smr
  done
done
progress 30
end_workload
umount mnt
check_ext4 $device
mount $device mnt
files verify mnt ledger
no_io_errors

step "a metadata folder on the volume"
cp smr.toml good.toml
stop smr
sed -i "s|^metadata.dir.*|metadata.dir = '$PWD/mnt/badger'|" smr.toml
refuses 'lies on the volume itself' timeout 60 stld --config smr.toml
mv good.toml smr.toml
start smr
files verify mnt ledger
no_io_errors

step "the staging file is lost"
old=$(realpath $device)
dd if=answered of=mnt/unflushed bs=64k oflag=direct status=none
crash smr
rm "$TMPDIR/smr.run/staging"
start smr
says takeover_refused stlctl status --config smr.toml --json
[[ $(realpath $device) != "$old" ]] || fail "$old was taken over without its staging file"
refuses 'Input/output error' dd if="$old" of=/dev/null bs=4k count=1 iflag=direct
refuses 'Input/output error|Read-only' dd if=answered of=mnt/later conv=fsync
says 'I/O error' io_errors
umount mnt
dmesg --clear
mount $device mnt
files verify mnt ledger
umount mnt
check_ext4 $device
stop smr
[[ ! -L $device ]] || fail "$device is left after a stop with nothing mounted"
no_io_errors

step "the daemon is away for longer than the hold"
echo "block_device.hold = '1s'" >>smr.toml
start smr
crash smr
refuses 'Input/output error' dd if=$device of=/dev/null bs=4k count=1 iflag=direct
start smr
says '"outage"' stlctl status --config smr.toml --json
stop smr
remove_null_blk smr
