# shellcheck shell=bash
# Runs in the guest: from the package to a mount, then restarts, crashes, a stop and a power-off under it.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

step "five commands"
disk=$(scsi_disk 4 6 256)
install_deb
echo 1 >"/sys/block/${disk#/dev/}/queue/rotational"
set_up smr "$disk"
says '^ *1 +1024$' lsblk --nodeps --noheadings --output ROTA,RA /dev/stld/smr
says '^1024$' cat "/sys/block/$(lsblk --nodeps --noheadings --output KNAME /dev/stld/smr)/queue/max_sectors_kb"
says '^path = "/dev/disk/by-id/' cat /etc/stld/smr.toml
says smr stlctl status
not journalctl -b -q -u stld@smr -p warning --grep .

step "restart and kill -9 under a buffered workload"
work_on smr
mounted=$(property srv-smr.mount ActiveEnterTimestampMonotonic)
systemctl restart stld@smr
goes_on smr
pid=$(property stld@smr MainPID)
systemctl kill --signal=KILL stld@smr
await is_replaced smr "$pid"
goes_on smr
has_property srv-smr.mount ActiveEnterTimestampMonotonic "$mounted" || fail "the volume was unmounted"
is_healthy smr

step "a stop unmounts first"
# For good: this disk is in memory, and will be gone after the reboot.
systemctl disable --quiet --no-reload --now stld@smr
not is_mounted smr
no_io_errors
sed -i /smr/d /etc/fstab

step "a volume with files on other file systems"
mkfs.ext4 -q /dev/vdb
mkdir -p /srv/{ssd,late}
# The first holds the cache, and will be slow to mount. The second never comes. To wait for the third would make a cycle.
cat >>/etc/fstab <<END
/dev/vdb /srv/ssd ext4 nofail 0 2
LABEL=dead /var/lib/stld ext4 nofail,x-systemd.device-timeout=1s
tmpfs /srv/late tmpfs nofail,x-systemd.after=basic.target
END
mkdir /etc/systemd/system/systemd-fsck@dev-vdb.service.d
printf '[Service]\nExecStartPre=/bin/sleep 10\n' >/etc/systemd/system/systemd-fsck@dev-vdb.service.d/slow.conf
set_up data "$(emulated_disk data 58)"
mount /srv/ssd
# No daemon-reload follows these changes.
systemctl stop stld@data
fallocate -l 64M /srv/ssd/cache
quietly stlctl cache add data /srv/ssd/cache
sed -i '/^\[device\]/a command_log = "/srv/late/commands"' /etc/stld/data.toml
systemctl start stld@data srv-data.mount
await journalctl -b -q -u stld@data -p warning --grep '/srv/late waits for basic.target'

step "powering off under load"
work_on data
goes_on data
