# shellcheck shell=bash
# Runs in the guest: the units and the udev rule, stops that must be refused, and daemons that do not come back.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

# In far less than the hold: only a disconnect ends this read in time.
fails_soon() { refuses 'Input/output error' timeout -s KILL 60 dd if="$1" of=/dev/null bs=4k count=1 iflag=direct; }
has_unanswered() { grep -q '[1-9]' "/sys/block/${1#/dev/}/inflight"; }

step "the udev rule and the units"
disk=$(scsi_disk 4 6 256)
install_deb
scheduler=/sys/block/${disk#/dev/}/queue/scheduler
echo none >"$scheduler"
udevadm trigger --settle "$disk"
if dpkg --compare-versions "$(uname -r)" lt 6.10; then want=mq-deadline; else want=none; fi
says "\\[$want\\]" cat "$scheduler"
set_up smr "$disk"
udevadm trigger --settle "$disk"
says '^stld +smr$' lsblk --nodeps --noheadings --output FSTYPE,LABEL "$disk"
says enabled systemctl is-enabled stld-scrub@smr.timer
systemctl start stld-scrub@smr.service
has_scrubbed() { (($(stlctl status smr --json | grep -oP '"ended_unix": \K[0-9]+') > 0)); }
await has_scrubbed
says stld/smr udevadm info --query=symlink /dev/stld/smr
says "$(dpkg-query -W -f '${Version}' stld | tr + .)" stld --version
complaints=$(systemd-analyze verify --man=no stld@smr.service stld-device@smr.service stld-started@smr.service stld-shutdown.service stld-scrub@smr.timer 2>&1)
[[ -z $complaints ]] || fail "systemd-analyze verify: $complaints"

step "a stray SIGTERM under a buffered workload"
work_on smr
pid=$(property stld@smr MainPID)
systemctl kill --signal=TERM --kill-whom=main stld@smr
await is_replaced smr "$pid"
goes_on smr

step "the watchdog is fed"
fed=$(property stld@smr WatchdogTimestampMonotonic)
await not has_property stld@smr WatchdogTimestampMonotonic "$fed"

step "stop unmounts first"
systemctl stop stld@smr
not is_mounted smr
await is_detached smr
has_property stld@smr Result success || fail "the service did not stop cleanly"
not systemctl is-failed --quiet work-smr
systemctl start stld@smr
e2fsck -fn /dev/stld/smr >command.log 2>&1
mount /srv/smr
files verify /srv/smr /root/smr.ledger
no_io_errors

step "a stop with the mount in use is refused"
exec 7>/srv/smr/open
echo kept >&7
refuses canceled systemctl stop stld@smr
await systemctl is-active stld@smr
await journalctl -b -q -u stld@smr -p err --grep "used by.* bash \($$\)"
sync /srv/smr/open
no_io_errors
held=$(realpath /dev/stld/smr)
says 'still in use' stlctl detach --force smr
systemctl stop stld@smr
fails_soon "$held"
exec 7>&-
umount /srv/smr
systemctl start stld@smr
mount /srv/smr
says kept cat /srv/smr/open

step "the staging file is lost"
held=$(realpath /dev/stld/smr) pid=$(property stld@smr MainPID)
dd if=/dev/zero of=/srv/smr/unflushed bs=4k count=1 oflag=direct status=none
rm /run/stld/smr/staging
systemctl kill --signal=KILL stld@smr
await is_replaced smr "$pid"
fails_soon "$held"
umount /srv/smr
udevadm settle
mount /srv/smr
files verify /srv/smr /root/smr.ledger

step "starts fail slowly"
echo "hold = '3s'" >>/etc/stld/smr.toml
systemctl restart stld@smr
mkdir /run/systemd/system/stld@smr.service.d
printf '[Service]\nExecStartPre=/bin/sh -c "sleep 5; exit 1"\n' >/run/systemd/system/stld@smr.service.d/hasty.conf
systemctl daemon-reload
held=$(realpath /dev/stld/smr)
# The daemon takes a request with it, which the kernel's hold does not cover.
systemctl kill --signal=STOP --kill-whom=main stld@smr
fails_soon "$held" &
reader=$!
await has_unanswered "$held"
systemctl kill --signal=KILL stld@smr
wait $reader
not systemctl is-failed --quiet stld@smr
umount /srv/smr
rm /run/systemd/system/stld@smr.service.d/hasty.conf
sed -i /^hold/d /etc/stld/smr.toml
systemctl daemon-reload
await systemctl is-active stld@smr
says '"outage"' stlctl status smr --json
systemctl restart stld@smr
is_healthy smr
mount /srv/smr

step "the service gives up"
printf '[Unit]\nStartLimitBurst=3\n[Service]\nRestartSec=100ms\n' >/run/systemd/system/stld@smr.service.d/hasty.conf
systemctl daemon-reload
systemctl reset-failed stld@smr
held=$(realpath /dev/stld/smr)
mv /etc/stld/smr.toml /etc/stld/smr.away
systemctl kill --signal=KILL stld@smr
fails_soon "$held"
systemctl is-failed --quiet stld@smr
umount /srv/smr
await is_detached smr
mv /etc/stld/smr.away /etc/stld/smr.toml
systemctl reset-failed stld@smr
systemctl start srv-smr.mount stld@smr
says '"outage"' stlctl status smr --json
files verify /srv/smr /root/smr.ledger
step passed
