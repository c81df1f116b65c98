# shellcheck shell=bash
# Zoned devices for a script under scripts/vm/run. Each function prints a device's path.

# null_blk_disk NAME ZONE_MIB CONVENTIONAL SEQUENTIAL [SETTING=VALUE...]: kept in the guest's memory.
null_blk_disk() {
  "$VM_SCRIPTS/../null-blk" create "$@"
}

# scsi_disk [ZONE_MIB CONVENTIONAL SIZE_MIB]: a SCSI host-managed disk in the guest's memory.
# Like a real one it has 512-byte sectors and 4 KiB writes. It allows 8 open zones.
scsi_disk() {
  modprobe scsi_debug zbc=managed zone_size_mb="${1:-16}" zone_nr_conv="${2:-6}" dev_size_mb="${3:-1024}" \
    sector_size=512 physblk_exp=3 && modprobe sd_mod && await_device /dev/sda
}

# The ZNS drive that VM_ZNS plugs in: zones of 16 MiB that hold 12 MiB, 8 open and 12 active.
zns_disk() {
  modprobe nvme && await_device /dev/nvme0n1
}

await_device() {
  local deadline=$((SECONDS + 60))
  until [[ -b $1 ]]; do
    ((SECONDS < deadline)) || { echo "$1 did not appear in 60 s. See dmesg; a ZNS drive needs VM_ZNS." >&2; return 1; }
    sleep 0.2
  done
  echo "$1"
}
