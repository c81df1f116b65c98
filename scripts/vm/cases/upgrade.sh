# shellcheck shell=bash
# Each release is killed under a busy mount. This one takes the device over, and migrates a volume of format 1.
current=$PATH
for release in "$(dirname "$(command -v stld)")"/../released/*; do
  step "from ${release##*/}"
  migrates=false
  [[ ${release##*/} != e855b09 ]] || migrates=true
  disk=$(null_blk_disk smr 4 4 44)
  PATH=$release:$current
  volume smr "$disk" 'block_device.attach = true'
  start smr
  make_ext4 /dev/stld/smr
  mount /dev/stld/smr mnt
  workload buffered
  progress 60
  size_bytes=$(field smr size_bytes)
  crash smr
  PATH=$current
  start smr
  says 'took over' cat smr.log
  progress 30
  end_workload
  umount mnt
  (($(field smr size_bytes) == size_bytes)) || fail "the size has changed"
  if $migrates; then
    says 'migrated the volume' cat smr.log
    (($(field smr unchecked_bytes) > 0)) || fail "nothing was migrated"
  fi
  says 'no damage' stlctl scrub --config smr.toml --add-checksums
  (($(field smr unchecked_bytes) == 0)) || fail "some data still has no checksums"
  check_ext4 /dev/stld/smr
  mount /dev/stld/smr mnt
  files verify mnt ledger
  umount mnt
  no_io_errors
  stop smr
  if $migrates; then PATH=$release:$current refuses 'newer format' stld --config smr.toml; fi
  remove_null_blk smr
  rm -r ledger smr.*
done
