# shellcheck shell=bash
# Runs in the guest: the volumes come back by themselves, and outlive the package.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

step "after a reboot"
for name in data plain; do await is_mounted $name; done
last=$(journalctl -b -1 -o cat)
this=$(journalctl -b -o cat)
not grep -i 'ordering cycle' <<<"$last$this"
not grep -E 'recovering journal|I/O error' <<<"${last##*Started work-data}$this"
want_order "$this" 'Started stld@data' 'Mounting srv-data'
for name in data plain; do
  want_order "$last" "Stopped work-$name" "Unmounted srv-$name" "stld@$name.service: Deactivated successfully"
  files verify /srv/$name /root/$name.ledger
done

step "a disk that comes late"
systemctl stop stld@data
mv /root/data.img /root/late.img
systemctl start --no-block stld@data srv-data.mount
await journalctl -b -q -u stld@data --grep 'Scheduled restart'
mv /root/late.img /root/data.img
await is_mounted data
await systemctl is-active stld@data

step "upgrade and purge"
pid=$(property stld@data MainPID)
says 'systemctl restart' dpkg -i stld.deb
says 'still served' dpkg --purge stld
[[ $(property stld@data MainPID) == "$pid" ]] || fail "the daemon was stopped or restarted"
[[ ! -e /usr/bin/stld && -s /etc/stld/data.toml && -d /var/lib/stld/data ]] || fail "the purge left the program, or took a volume's files"
files verify /srv/data /root/data.ledger
no_io_errors
step passed
