# shellcheck shell=bash
# Runs in the guest: the volume of basics.sh comes back by itself, at the first try.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

# With no waiting: this script is a service that declares no dependency.
is_mounted data
last=$(journalctl -b -1 -o cat)
this=$(journalctl -b -o cat)
shutdown=${last##*Started work-data.service}
[[ $shutdown != "$last" ]] || fail "the journal lacks the last shutdown"
want_clean_reboot "$shutdown" "$this"
not grep 'Failed unmounting srv-' <<<"$shutdown"
want_order "$shutdown" 'Stopped work-data' 'Unmounted srv-data' 'stld@data.service: Deactivated successfully' 'Unmounting srv-ssd' 'Unmounted srv-ssd'
want_order "$this" 'Mounted srv-ssd' 'Starting stld@data' 'Started stld@data' 'Mounting srv-data' 'Reached target local-fs.target'
want_order "$this" 'Dependency failed for var-lib-stld.mount' 'Starting stld@data'
has_property stld@data NRestarts 0 || fail "the first start failed"
files verify /srv/data /root/data.ledger
is_healthy data
no_io_errors
step passed
