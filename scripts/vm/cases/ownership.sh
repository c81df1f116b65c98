# shellcheck shell=bash
# Other programs see that a volume's devices are in use, and stld sees when they no longer are its own.
disk=$(null_blk_disk smr 16 6 24)
cache=$(null_blk_disk ssd 4 0 8 zoned=0)

step "a cache device that was in an array, whose signature is at its end"
export MDADM_NO_UDEV=1
modprobe raid1
mdadm --quiet --create /dev/md0 --run --level=1 --raid-devices=2 --metadata=1.0 "$cache" missing
mdadm --quiet --stop /dev/md0
settings smr "$disk" "cache.device = '$cache'"
refuses 'md RAID member' stlctl format --config smr.toml
says 'md RAID member, which is erased' stlctl format --config smr.toml --force
for device in "$disk" "$cache"; do says '^PMBR$' blkid -p -o value -s PTTYPE "$device"; done
[[ -z $(blkid -p -o value -s TYPE "$cache") ]] || fail "the cache device is still a RAID member"
refuses 'use the -f option' mkfs.btrfs -q -d single -m single "$disk"

step "wiped by mistake"
start smr
stlctl write --config smr.toml <<<kept &>write.log
stop smr
for device in "$disk" "$cache"; do
  wipefs -qa "$device"
  refuses 'signature has been wiped' stld --config smr.toml
  says Repaired stlctl repair --config smr.toml --yes
done
start smr
says '^kept$' stlctl read --config smr.toml --length 4
stop smr

step "wiped, and given to btrfs"
wipefs -qa "$disk"
mkfs.btrfs -qf -d single -m single "$disk"
refuses btrfs stld --config smr.toml
refuses btrfs stlctl repair --config smr.toml --yes
says btrfs stlctl probe "$disk"
btrfs check --readonly "$disk" &>check.log
remove_null_blk smr
remove_null_blk ssd
