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
install files /usr/local/bin/
step "== $(basename "$0" .sh): Debian $(</etc/debian_version), systemd $(dpkg-query -W -f '${Version}' systemd), Linux $(uname -r)"

property() { systemctl show --value -p "$2" "$1"; }
has_property() { [[ $(property "$1" "$2") == "$3" ]]; }
is_mounted() { findmnt "/srv/$1" >/dev/null; }
is_detached() { ! grep -qs "^stld:$1:" /sys/block/nbd*/backend; }
is_healthy() { says '"health": "ok"' stlctl status "$1" --json; }
is_replaced() { ! has_property "stld@$1" MainPID "$2" && systemctl is-active --quiet "stld@$1"; }
quietly() { "$@" >command.log 2>&1 || fail "$*: $(tail -n 40 command.log)"; }

# The folders in /srv that stacks.sh leaves mounted for the next boot.
# shellcheck disable=SC2034
mounts=(data plain media backup mirror vault home)

# emulated_disk NAME SEQUENTIAL_ZONES [ZONE_SIZE] prints its path. Unlike the kernel's, it outlives a reboot.
emulated_disk() {
  stlctl emulate "/root/$1.img" --zone-size "${3:-4MiB}" --conventional 6 --sequential "$2" >/dev/null
  echo "/root/$1.img"
}

# new_volume NAME SEQUENTIAL_ZONES [ZONE_SIZE]
new_volume() { stlctl init "$1" "$(emulated_disk "$@")" >/dev/null; }

# manual PAGE HEADING [NUMBER] prints a block of commands: the first under the heading, or a later one.
manual() {
  awk -v heading="## $2" -v wanted="${3:-1}" '/^## / {here = $0 == heading} /^```$/ {inside = 0}
    inside {print} here && /^```sh$/ && ++seen == wanted {inside = 1}' "$1.md" | grep . || fail "$1.md has no commands under '$2'"
}

follow_manual() {
  manual "$@" >commands.sh
  quietly bash -ex commands.sh
}

five_commands() { manual README 'A real disk in five commands'; }

# The first of the five.
install_deb() { quietly bash -c "$(five_commands | sed -n 1p)"; }

# set_up NAME DEVICE: the other four. stlctl init must print the last three.
set_up() {
  local commands command printed
  mapfile -t commands < <(five_commands | sed "s/archive/$1/g; s|/dev/sdb|$2|")
  ((${#commands[@]} == 5)) || fail "the README has ${#commands[@]} commands"
  printed=$(bash -c "${commands[1]}")
  for command in "${commands[@]:2}"; do
    [[ $printed == *"$command"* ]] || fail "stlctl init does not print \"$command\" in: $printed"
    quietly bash -c "$command"
  done
  is_mounted "$1"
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

# want_clean_reboot LAST_SHUTDOWN THIS_BOOT: the two journals show no harm.
want_clean_reboot() {
  not grep -E 'recovering journal|Starting recovery|log replay|not clean|I/O error|[Aa]borting journal|still in use' <<<"$1$2"
  not grep -i 'ordering cycle' < <(journalctl -o cat)
}
