# shellcheck shell=bash
# Runs in the guest: what both boots of scripts/test-systemd share.
# shellcheck source=scripts/checks.sh
source "$VM_SCRIPTS/../checks.sh"
# shellcheck source=scripts/vm/devices.sh
source "$VM_SCRIPTS/devices.sh"
# shellcheck source=scripts/vm/volumes.sh
source "$VM_SCRIPTS/volumes.sh"
trap '(($? == 0)) || journalctl -b -n 60 -o short-monotonic' EXIT
[[ $(</proc/1/comm) == systemd ]] || fail "systemd is not PID 1"

property() { systemctl show --value -p "$2" "$1"; }
is_mounted() { findmnt "/srv/$1" >/dev/null; }

# want_order JOURNAL PATTERN...: the last matches of the patterns come in this order.
want_order() {
  local pattern line previous=0
  for pattern in "${@:2}"; do
    line=$(grep -nE -- "$pattern" <<<"$1" | tail -1) || fail "the journal has no '$pattern'"
    ((${line%%:*} > previous)) || fail "'$pattern' comes too early in the journal, of: ${*:2}"
    previous=${line%%:*}
  done
}
