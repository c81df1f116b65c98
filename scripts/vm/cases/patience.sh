# shellcheck shell=bash disable=SC2154 # checks.sh sets daemons
# Attach mode: neither an idle device nor a slow daemon is cut off, although both
# outlast the hold and the kernel's own timer of 30 s. The kernel tests of
# internal/host/attach wait as long, and so run beside this.
says '--- PASS' attach.test -test.v -test.parallel 16 -test.timeout 5m &
package_tests=$!
head -c 4k /dev/urandom >block
for name in idle slow; do
  disk=$(null_blk_disk $name 4 4 16)
  volume $name "$disk" 'block_device.attach = true' "block_device.hold = '2s'"
  start $name
done
put() { dd if=block of="/dev/stld/$1" bs=4k seek=7 oflag=direct conv=fsync status=none; }

put idle
kill -STOP "${daemons[slow]}"
put slow &
waiting=$!
sleep 35
kill -0 $waiting || fail "a write ended while its daemon stood still"
kill -CONT "${daemons[slow]}"
wait $waiting
for name in idle slow; do
  dd if=/dev/stld/$name bs=4k skip=7 count=1 iflag=direct status=none | cmp - block
  put $name
  stop $name
  remove_null_blk $name
done
wait $package_tests
