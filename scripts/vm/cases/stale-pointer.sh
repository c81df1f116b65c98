# shellcheck shell=bash
# A drive drops the end of each open zone, and the kernel still believes its old write pointers. No zone may be retired for that.
disk=$(scsi_disk 4 6 256)
queued=/sys/block/${disk#/dev/}/queue/zoned_qd1_writes
[[ ! -e $queued ]] || echo 1 >"$queued" # as for any spinning disk
volume stale "$disk" "cache.idle_after = '0s'"
write() { head -c 5M /dev/zero | tr '\0' "$1" | stlctl write --config stale.toml --offset "$2MiB" >/dev/null; }
start stale
for at in 0 80 160; do write x $at; done # so that clients, too, go on in a part-written zone
stop stale
says 'zone [0-9]+' rewind "$disk"
start stale
for at in 20 100 180; do write y $at; done
(($(field stale retired_zones) == 0)) || fail "$(field stale retired_zones) sound zones were retired"
cmp <(head -c 5M /dev/zero | tr '\0' y) <(stlctl read --config stale.toml --offset 20MiB --length 5MiB)
[[ ! -e $queued ]] || says 'closed early' cat stale.log
stop stale
await modprobe -r scsi_debug
