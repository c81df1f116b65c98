# shellcheck shell=bash
# Runs in the guest: what the boots with systemd share.
# shellcheck source=scripts/checks.sh
source "$VM_SCRIPTS/../checks.sh"
# shellcheck source=scripts/vm/devices.sh
source "$VM_SCRIPTS/devices.sh"
# shellcheck source=scripts/vm/volumes.sh
source "$VM_SCRIPTS/volumes.sh"
trap '(($? == 0)) || journalctl -b -n 100 -o short-monotonic' EXIT
[[ $(</proc/1/comm) == systemd ]] || fail "systemd is not PID 1"

property() { systemctl show --value -p "$2" "$1"; }
has_property() { [[ $(property "$1" "$2") == "$3" ]]; }
is_mounted() { findmnt "/srv/$1" >/dev/null; }
is_detached() { ! grep -qs "^stld:$1:" /sys/block/nbd*/backend; }
is_healthy() { says '"health": "ok"' stlctl status "$1" --json; }

# The folders in /srv that the first boot leaves mounted for the second.
# shellcheck disable=SC2034
mounts=(data plain media backup mirror vault home)

# new_volume NAME SEQUENTIAL_ZONES [ZONE_SIZE]: on an emulated disk, which outlives a reboot.
new_volume() {
  stlctl emulate "/root/$1.img" --zone-size "${3:-4MiB}" --conventional 6 --sequential "$2" >/dev/null
  stlctl init "$1" "/root/$1.img" >/dev/null
}

# manual HEADING [NUMBER] prints a block of commands in docs/stacking.md: the first under the heading, or a later one.
manual() {
  awk -v heading="## $1" -v wanted="${2:-1}" '/^## / {here = $0 == heading} /^```$/ {inside = 0}
    inside {print} here && /^```sh$/ && ++seen == wanted {inside = 1}' stacking.md | grep . || fail "the manual has no commands under '$1'"
}

follow_manual() {
  manual "$@" >commands.sh
  bash -ex commands.sh >command.log 2>&1 || fail "the manual's '$1': $(tail -n 40 command.log)"
}

# work_on NAME: the workload, as a service that needs the mount.
work_on() {
  systemd-run --quiet --unit="work-$1" -p "RequiresMountsFor=/srv/$1" files buffered "/srv/$1" "/root/$1.ledger"
  await test -s "/root/$1.ledger"
}

has_files() { (($(<"/root/$1.ledger") >= $2)); }
goes_on() {
  await has_files "$1" $(($(<"/root/$1.ledger") + 30))
  systemctl is-active --quiet "work-$1"
}

# want_order JOURNAL PATTERN...: the last matches of the patterns come in this order.
want_order() {
  local pattern line previous=0
  for pattern in "${@:2}"; do
    line=$(grep -nE -- "$pattern" <<<"$1" | tail -1) || fail "the journal has no '$pattern'"
    ((${line%%:*} > previous)) || fail "'$pattern' comes too early in the journal, of: ${*:2}"
    previous=${line%%:*}
  done
}
