# shellcheck shell=bash
# ext4 and XFS on a SCSI host-managed disk.
disk=$(scsi_disk 4 "$(size 4 10)" "$(size 384 512)")
for type in ext4 xfs; do
  volume smr "$disk"
  round_trip smr $type
done
await modprobe -r scsi_debug
