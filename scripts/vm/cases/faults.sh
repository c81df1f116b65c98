# shellcheck shell=bash
# Faults of a SCSI disk that must cost nothing.
disk=$(scsi_disk 4 6 256)
volume smr "$disk" "device.command_log = '$PWD/commands'" "cache.idle_after = '0s'" "metadata.checkpoint_every = '1h'"
start smr

mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug
if dpkg --compare-versions "$(uname -r)" ge 6.7; then # scsi_debug fails commands on demand from then on
  step "five writes in a row fail, as around a link reset"
  echo '2 -5 0x8a 0 0 0x2 0x5 0x21 0x4' | tee /sys/kernel/debug/scsi_debug/*:*:*:*/error >/dev/null
  stlctl write --config smr.toml <<<retried &>write.log
  (($(field smr write_errors) == 5)) || fail "the writes did not fail"
  says '^retried$' stlctl read --config smr.toml --length 7
fi

step "a power cut leaves the journal's next sector unreadable"
stlctl write --config smr.toml --offset 1MiB <<<kept &>write.log
crash smr
read -r _ offset length < <(grep ^W commands | tail -n 1)
echo $(((offset + length) / 512)) >/sys/module/scsi_debug/parameters/medium_error_start
echo 8 >/sys/module/scsi_debug/parameters/medium_error_count
echo 2 >/sys/bus/pseudo/drivers/scsi_debug/opts
start smr
says 'torn write' cat smr.log
says '^kept$' stlctl read --config smr.toml --offset 1MiB --length 4
crash smr
await modprobe -r scsi_debug
