# shellcheck shell=bash disable=SC2154,SC2086 # volumes.sh sets nbd and writer
# kill -9 at random under ext4: it stays clean, and every fsynced file stays whole.
seed=$RANDOM
RANDOM=$seed
step "seed $seed"
disk=$(null_blk_disk smr 4 4 44)
volume smr "$disk" "metadata.checkpoint_every = '1s'"
connect smr
make_ext4 $nbd
mount $nbd mnt
for ((round = 1; round <= $(size 3 10); round++)); do
  workload fsync 2>writer.log
  progress $((10 + RANDOM % 40))
  sleep "0.$((RANDOM % 10))"
  cut_off smr
  not wait "$writer"
  recover smr ext4
  files verify mnt ledger
  step "kill $round: $(<ledger) files so far"
done
finish smr
remove_null_blk smr
