# shellcheck shell=bash disable=SC2154 # checks.sh sets daemons
# Attach mode: the daemon is killed under a write that is larger than the queue, and whose process gets a signal.
disk=$(null_blk_disk smr 4 4 28)
volume smr "$disk" 'block_device.attach = true'
device=/dev/stld/smr
head -c 1M /dev/urandom >piece
for _ in {1..48}; do cat piece; done >"$TMPDIR/data"

step "without CAP_NET_ADMIN, the daemon serves and warns"
setpriv --bounding-set -net_admin stld --config smr.toml >>smr.log 2>&1 &
daemons[smr]=$!
await settled smr
says CAP_NET_ADMIN stlctl status --config smr.toml
says CAP_NET_ADMIN cat smr.log
stop smr

step "with the service's capabilities, the write outlives it"
capabilities=$(sed -n '/^CapabilityBoundingSet=/ {s/.*=/-all /; s/ CAP_/,+/g; p}' "$VM_SCRIPTS/../../conf/stld@.service")
setpriv --bounding-set "${capabilities,,}" stld --config smr.toml >>smr.log 2>&1 &
daemons[smr]=$!
await settled smr
inflight=/sys/block/$(basename "$(realpath $device)")/inflight
exec 8<$device
kill -STOP "${daemons[smr]}"
dd if="$TMPDIR/data" of=$device bs=48M oflag=direct status=none 8<&- &
writer=$!
await grep -q '[1-9]' "$inflight"
sleep 2
kill -USR1 $writer # dd catches it
sleep 1
read -r _ writes <"$inflight"
crash smr
start smr 8<&-
wait $writer || fail "the write failed, though the daemon came back"
((writes <= 32)) || fail "the socket held $writes writes"
dd if=$device bs=48M count=1 iflag=direct status=none | cmp - "$TMPDIR/data"
exec 8<&-
rm "$TMPDIR/data"
stop smr
no_io_errors
remove_null_blk smr
