# shellcheck shell=bash
# Runs in the guest: the kernel tests of internal/attach.
set -euo pipefail
modprobe nbd
./attach.test -test.v -test.parallel 16 -test.timeout 5m
