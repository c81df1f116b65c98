# shellcheck shell=bash
# Runs in the guest: each case that scripts/vm/test has planned, in a folder of its own.
# shellcheck source=scripts/checks.sh
source "$VM_SCRIPTS/../checks.sh"
# shellcheck source=scripts/vm/devices.sh
source "$VM_SCRIPTS/devices.sh"
# shellcheck source=scripts/vm/volumes.sh
source "$VM_SCRIPTS/volumes.sh"
cases=()
# shellcheck source=/dev/null
source plan
PATH=$(dirname "$PWD")/bin:$PATH

trap '(($? == 0)) || dmesg | tail -n 20' EXIT
dmesg --console-level emerg # the tests cause errors on purpose
modprobe -a virtio_blk ext4 nbd
mkdir /run/files
mount -t ext4 /dev/vda /run/files
for name in "${cases[@]}"; do
  step "== $name, Linux $(uname -r)"
  mkdir -p "/run/files/$name/mnt"
  dmesg --clear
  (
    cd "/run/files/$name"
    trap end_daemons EXIT
    # shellcheck source=/dev/null
    source "$VM_SCRIPTS/cases/$name.sh"
  )
done
step passed
