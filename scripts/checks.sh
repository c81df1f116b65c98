# shellcheck shell=bash
# What the test scripts share, on the host and in the VM: checks, and daemons to check.
# A volume NAME has its settings, log and folders in the current folder.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "FAIL: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR

declare -A daemons=() # process ids, by volume

step() { printf '%4d s  %s\n' $SECONDS "$*"; }
fail() { echo "FAIL: $*" >&2; exit 1; }
not() { ! "$@"; }

need() {
  local tool
  for tool; do command -v "$tool" >/dev/null || fail "$tool is missing. Run as root: scripts/install-tools"; done
}

# await COMMAND...: it succeeds within two minutes.
await() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || fail "still false after 120 s: $*"
    sleep 0.2
  done
}

# says PATTERN COMMAND...: it succeeds, and its output matches.
says() {
  local output
  output=$("${@:2}" 2>&1) || fail "${*:2}: $output"
  grep -qiE -- "$1" <<<"$output" || fail "${*:2}: want '$1' in: $output"
}

# refuses PATTERN COMMAND...: it fails, and its output matches.
refuses() {
  local output
  if output=$("${@:2}" 2>&1); then fail "${*:2}: succeeded, want a refusal with '$1': $output"; fi
  grep -qiE -- "$1" <<<"$output" || fail "${*:2}: want '$1' in: $output"
}

# settings NAME DEVICE [LINE...]
settings() {
  printf '%s\n' "device.path = '$2'" "metadata.dir = '$PWD/$1.meta/state'" \
    "server.runtime_dir = '$TMPDIR/$1.run'" "${@:3}" >"$1.toml"
}

# volume NAME DEVICE [LINE...]: writes the settings and formats.
volume() {
  settings "$@"
  stlctl format --config "$1.toml" --force >/dev/null
}

socket() { echo "$TMPDIR/$1.run/nbd.sock"; }

# field NAME KEY: a number of `stlctl status --json`.
field() { stlctl status --config "$1.toml" --json | grep -m1 -oP "\"$2\": *\\K[0-9]+"; }

start() {
  stld --config "$1.toml" >>"$1.log" 2>&1 &
  daemons[$1]=$!
  await settled "$1"
  kill -0 "${daemons[$1]}" || fail "stld did not start for $1"
}

settled() { ! kill -0 "${daemons[$1]}" || field "$1" size_bytes; }

stop() {
  kill -TERM "${daemons[$1]}"
  wait "${daemons[$1]}" || fail "stld for $1 exited with $? on SIGTERM"
  unset "daemons[$1]"
}

crash() {
  kill -KILL "${daemons[$1]}"
  wait "${daemons[$1]}" 2>/dev/null || true
  unset "daemons[$1]"
}

# For an EXIT trap: shows the logs of a failure, and ends the daemons that are left.
end_daemons() {
  local status=$? name
  ((status == 0)) || find . -maxdepth 1 -name '*.log' -printf '%T@ %p\n' | sort -n | tail -3 | cut -d' ' -f2 | xargs -r tail -vn 15 >&2 || true
  for name in "${!daemons[@]}"; do crash "$name" || true; done
}
