# shellcheck shell=bash
# Whoever opens the device just as it is disconnected gets no I/O error.
volume smr "$(null_blk_disk smr 4 4 44)" 'block_device.attach = true'
for ((round = 1; round <= $(size 10 40); round++)); do
  start smr
  opener smr
  stop smr
  no_io_errors
done
remove_null_blk smr
