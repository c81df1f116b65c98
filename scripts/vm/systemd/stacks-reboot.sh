# shellcheck shell=bash
# Runs in the guest: the volumes of stacks.sh come back by themselves, and stop in order.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

step "after a reboot"
# With no waiting: this script is a service that declares no dependency.
for name in "${mounts[@]}"; do is_mounted "$name" || fail "/srv/$name is not mounted"; done
last=$(journalctl -b -1 -o cat)
this=$(journalctl -b -o cat)
shutdown=${last##*Started slow.service}
[[ $shutdown != "$last" ]] || fail "the journal lacks the last shutdown"
want_clean_reboot "$shutdown" "$this"
not grep 'Timed out waiting for device' <<<"$shutdown$this"
(($(property stld@data ActiveEnterTimestampMonotonic) > 90000000)) || fail "the volumes were not late"
says '^0$' cat /sys/block/md0/md/degraded
want_order "$this" 'Started stld@data' 'Mounting srv-data' 'Reached target local-fs.target'
want_order "$shutdown" 'slow.service: Deactivated successfully' 'sending SIGTERM to sleep' 'stld@media.service: Deactivated successfully'
for name in data plain; do
  want_order "$shutdown" "Stopped work-$name" "Unmounted srv-$name" "stld@$name.service: Deactivated successfully"
  files verify /srv/$name /root/$name.ledger
done
for name in "${mounts[@]}"; do
  want_order "$shutdown" 'slow.service: Deactivated successfully' "Unmounted srv-$name"
  cmp "/root/$name.numbers" "/srv/$name/numbers"
  for file in synced unsynced; do cmp /root/last-words "/srv/$name/$file"; done
done
rm /etc/systemd/system/stld@*.service.d/late.conf
systemctl daemon-reload

step "a stop spares an array that has other members"
refuses canceled systemctl stop stld@right
await systemctl is-active stld@right
is_mounted mirror
follow_manual stacking 'md RAID' 2
await grep -qx 0 /sys/block/md0/md/degraded

step "a stop takes each stack down"
for name in media backup mirror vault home; do cp /root/last-words "/srv/$name/fresh"; done
stacked=(stld@{media,backup,left,right,vault,pool})
systemctl stop "${stacked[@]}"
for name in "${stacked[@]}"; do is_detached "${name#stld@}"; done
udevadm settle
systemctl start "${stacked[@]}" srv-{media,backup,mirror,vault,home}.mount
for name in media backup mirror vault home; do cmp /root/last-words "/srv/$name/fresh"; done

step "a disk image"
truncate -s 16M /root/disk.img
sfdisk --quiet /root/disk.img <<<$'label: gpt\n,8M'
new_volume image 16
systemctl start stld@image
dd if=/root/disk.img of=/dev/stld/image bs=1M conv=fsync status=none
udevadm settle
not grep part <<<"$(lsblk /dev/stld/image)"
follow_manual stacking 'Block size'
await test -b "$(realpath /dev/stld/image)p1"
losetup --find "$(realpath /dev/stld/image)p1"
systemctl stop stld@image
is_detached image

step "a disk that comes late"
systemctl stop stld@data
mv /root/data.img /root/late.img
systemctl start --no-block stld@data srv-data.mount
await journalctl -b -q -u stld@data --grep 'Scheduled restart'
mv /root/late.img /root/data.img
await is_mounted data
await systemctl is-active stld@data
files verify /srv/data /root/data.ledger
no_io_errors
step passed
