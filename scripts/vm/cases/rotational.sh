# shellcheck shell=bash disable=SC2154 # checks.sh sets daemons
# Attach mode: the volume spins if its disk does, and write-back is throttled to match.
disk=$(null_blk_disk smr 4 4 16)
volume smr "$disk" 'block_device.attach = true'
spin() { echo "$1" >"/sys/block/${disk#/dev/}/queue/rotational"; }
queue() { echo "/sys/block/$(basename "$(realpath /dev/stld/smr)")/queue"; }
shows() { [[ $(paste -d' ' "$(queue)"/{rotational,wbt_lat_usec,nr_requests}) == "$1" ]]; }

step "a new device, each time under the same number"
spin 1
start smr
shows '1 75000 32'
stop smr
spin 0
start smr
shows '0 2000 32'

step "a device that an older daemon made for an SSD, taken over with a write unanswered"
echo 128 >"$(queue)/nr_requests"
exec 8</dev/stld/smr
kill -STOP "${daemons[smr]}"
dd if=/dev/zero of=/dev/stld/smr bs=4k count=1 oflag=direct status=none 8<&- &
writer=$!
await grep -q '[1-9]$' "$(queue)/../inflight"
crash smr
spin 1
start smr 8<&-
wait $writer
await shows '1 75000 32'

step "an administrator's own latency stays"
echo 30000 >"$(queue)/wbt_lat_usec"
exec 8<&-
stop smr
start smr
shows '1 30000 32'
echo -1 >"$(queue)/wbt_lat_usec"
stop smr
no_io_errors
remove_null_blk smr
