# shellcheck shell=bash
# Runs in the guest: builds the manual's stacks, restarts the
# daemons under them, and leaves them to a power-off under users that declare no dependency.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

step "the manual's stacks"
install_deb
for name in data plain; do set_up $name "$(emulated_disk $name 58)"; done
# With no options local-fs.target needs the volume, and the line does not name the service.
sed -i '/plain/s/nofail[^ ]*/defaults/' /etc/fstab
new_volume media 98
for name in backup left right vault pool; do new_volume $name 58; done
# An address that the guest never has, as a node lacks its own while the boot waits for the volume.
printf '[server]\nmetrics_address = "192.0.2.1:9733"\n' >>/etc/stld/pool.toml
systemctl enable --quiet --now stld@{media,backup,left,right,vault,pool}
for heading in 'File systems' 'md RAID' LUKS LVM; do follow_manual stacking "$heading"; done
for name in "${mounts[@]}"; do is_mounted "$name"; done

# count NAME: appends numbers to a file, each with an fsync, and copies them to the root disk.
count() {
  local n=0
  until [[ -e /run/enough ]]; do
    n=$((n + 1))
    echo $n | dd of="/srv/$1/numbers" oflag=append conv=notrunc,fsync status=none
    echo $n >>"/root/$1.numbers"
    sleep 1
  done
}
has_counted() { (($(wc -l <"/root/$1.numbers") >= $2)); }

step "a restart under each"
counters=()
for name in "${mounts[@]}"; do
  count "$name" &
  counters+=($!)
done
for name in "${mounts[@]}"; do await has_counted "$name" 1; done
systemctl restart 'stld@*'
for name in "${mounts[@]}"; do await has_counted "$name" $(($(wc -l <"/root/$name.numbers") + 2)); done
touch /run/enough
for counter in "${counters[@]}"; do wait "$counter"; done
says '^0$' cat /sys/block/md0/md/degraded
no_io_errors

step "powering off under load, a slow service and a stray process"
head -c 256k /dev/urandom >/root/last-words
# In the next boot these take longer than systemd waits for a device.
for name in data right vault pool; do
  mkdir /etc/systemd/system/stld@$name.service.d
  printf '[Service]\nExecStartPre=/bin/sleep 95\n' >/etc/systemd/system/stld@$name.service.d/late.conf
done
# No unit's stop ends this one, and its mount is in a namespace of its own.
# shellcheck disable=SC2016
systemd-run --quiet --unit=stray -p DefaultDependencies=no unshare --mount sh -c \
  'for mount in /srv/*; do [ $$mount = /srv/media ] || umount $$mount; done; touch /run/stray; exec sleep infinity'
await test -e /run/stray
install "$VM_SCRIPTS/systemd/slow-service" /usr/local/bin/
systemd-run --quiet --unit=slow -p KillMode=mixed slow-service /root/last-words "${mounts[@]/#//srv/}"
await test -e /run/slow
for name in data plain; do work_on $name; done
for name in data plain; do goes_on $name; done
