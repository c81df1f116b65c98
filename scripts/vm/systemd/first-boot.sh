# shellcheck shell=bash
# Runs in the guest: from the package to a mount, then restarts, crashes and stops under it.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

# set_up NAME DEVICE: the README's commands after the first. stlctl init must print the last three.
set_up() {
  local command printed
  printed=$(stlctl init "$1" "$2")
  for command in "systemctl enable --now stld@$1" "mkfs.ext4 /dev/stld/$1" \
    "echo '/dev/stld/$1 /srv/$1 ext4 nofail,X-mount.mkdir,x-systemd.after=stld@$1.service 0 2' >>/etc/fstab && systemctl daemon-reload && mount /srv/$1"; do
    [[ $printed == *"$command"* ]] || fail "stlctl init does not print \"$command\" in: $printed"
    bash -c "$command" >command.log 2>&1 || fail "$command: $(<command.log)"
  done
  is_mounted "$1"
}

# work_on NAME: the workload, as a service that needs the mount.
work_on() {
  systemd-run --quiet --unit="work-$1" -p "RequiresMountsFor=/srv/$1" files buffered "/srv/$1" "/root/$1.ledger"
  await test -s "/root/$1.ledger"
}

has_files() { (($(<"/root/$1.ledger") >= $2)); }
goes_on() {
  await has_files "$1" $(($(<"/root/$1.ledger") + 30))
  systemctl is-active --quiet "work-$1"
}

has_property() { [[ $(property "$1" "$2") == "$3" ]]; }
is_replaced() { ! has_property stld@smr MainPID "$1" && systemctl is-active --quiet stld@smr; }
# In far less than the hold: only a disconnect ends this read in time.
fails_soon() { refuses 'Input/output error' timeout -s KILL 60 dd if="$1" of=/dev/null bs=4k count=1 iflag=direct; }
is_detached() { ! grep -qs "^stld:$1:" /sys/block/nbd*/backend; }

step "five commands, Linux $(uname -r)"
install files /usr/local/bin/
disk=$(scsi_disk 4 6 256)
apt-get install -qq ./stld.deb >command.log 2>&1 || fail "$(<command.log)"
scheduler=/sys/block/${disk#/dev/}/queue/scheduler
echo none >"$scheduler"
udevadm trigger --settle "$disk"
if dpkg --compare-versions "$(uname -r)" lt 6.10; then want=mq-deadline; else want=none; fi
says "\\[$want\\]" cat "$scheduler"
set_up smr "$disk"
says '^path = "/dev/disk/by-id/' cat /etc/stld/smr.toml
says smr stlctl status
says stld/smr udevadm info --query=symlink /dev/stld/smr
says "$(dpkg-query -W -f '${Version}' stld | tr + .)" stld --version
complaints=$(systemd-analyze verify --man=no stld@smr.service stld-device@smr.service 2>&1)
[[ -z $complaints ]] || fail "systemd-analyze verify: $complaints"
not journalctl -b -q -u stld@smr -p warning --grep .

step "restart and kill -9 under a buffered workload"
work_on smr
mounted=$(property srv-smr.mount ActiveEnterTimestampMonotonic)
for end in restart 'kill --signal=KILL' 'kill --signal=TERM --kill-whom=main'; do
  goes_on smr
  pid=$(property stld@smr MainPID)
  # shellcheck disable=SC2086 # several words
  systemctl $end stld@smr
  await is_replaced "$pid"
done
goes_on smr
has_property srv-smr.mount ActiveEnterTimestampMonotonic "$mounted" || fail "the volume was unmounted"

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

step "stop with the mount in use"
exec 7>/srv/smr/open
echo kept >&7
held=$(realpath /dev/stld/smr)
systemctl stop stld@smr
await has_property stld-device@smr ActiveState inactive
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
await is_replaced "$pid"
fails_soon "$held"
umount /srv/smr
udevadm settle
mount /srv/smr
files verify /srv/smr /root/smr.ledger

step "the service gives up"
mkdir /run/systemd/system/stld@smr.service.d
printf '[Unit]\nStartLimitBurst=3\n[Service]\nRestartSec=100ms\n' >/run/systemd/system/stld@smr.service.d/hasty.conf
systemctl daemon-reload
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
files verify /srv/smr /root/smr.ledger
# This disk is in memory, and will be gone after the reboot.
systemctl disable --quiet --now stld@smr
sed -i /smr/d /etc/fstab
dmesg --clear

step "two volumes for the next boot"
for name in data plain; do
  stlctl emulate /root/$name.img --zone-size 4MiB --conventional 6 --sequential 58 >/dev/null
  set_up $name /root/$name.img
done
# With no options local-fs.target waits for the volume, and nothing orders the mount against the service.
sed -i '/plain/s/nofail[^ ]*/defaults/' /etc/fstab
systemctl daemon-reload
for name in data plain; do work_on $name; done
for name in data plain; do goes_on $name; done
no_io_errors
step "shutting down under load"
