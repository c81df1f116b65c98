# shellcheck shell=bash
# Runs in the guest: a Ceph cluster on the loopback address, with the manual's OSDs.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"
volumes=(osd-a osd-b osd-c)

has_pgs() { [[ $(ceph pg stat) =~ ^([0-9]+)\ pgs:\ ([0-9]+)\ active\+clean\; && ${BASH_REMATCH[1]} == "${BASH_REMATCH[2]}" ]]; }
put() { for n; do head -c $((n * 70001)) /dev/urandom >"/root/objects/$n" && rados -p test put "$n" "/root/objects/$n" || return; done; }
osd_pids() { property 'ceph-osd@*' MainPID | sort; }
trimmed_sectors() { awk '{print $14}' "/sys/block/$(basename "$(realpath /dev/stld/osd-b)")/stat"; }
has_trimmed() { (($(trimmed_sectors) >= $1)); }
scrub_stamps() { ceph pg ls-by-pool test --format json | jq -r '.pg_stats[] | .pgid + " " + .last_deep_scrub_stamp' | sort; }
all_scrubbed_since() { local now && now=$(scrub_stamps) && [[ -n $now && -z $(comm -12 - "$1" <<<"$now") ]]; }

step "three volumes, $(ceph-osd --version)"
install_deb
for name in "${volumes[@]}"; do new_volume "$name" 72 32MiB; done
systemctl enable --quiet --now "${volumes[@]/#/stld@}"

step "a monitor and a manager"
echo "127.0.0.1 localhost $(hostname)" >/etc/hosts
cluster=$(</proc/sys/kernel/random/uuid)
cat >/etc/ceph/ceph.conf <<END
[global]
fsid = $cluster
mon_host = v2:127.0.0.1:3300
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
# One node, which is small and slow.
osd_crush_chooseleaf_type = 0
osd_pool_default_pg_autoscale_mode = off
osd_memory_target = 1073741824
osd_heartbeat_grace = 300
osd_max_scrubs = 8
mgr_initial_modules =
END
monmaptool --create --addv a '[v2:127.0.0.1:3300]' --fsid "$cluster" /run/monmap >/dev/null
install -d -o ceph -g ceph /var/lib/ceph/{mon,mgr}/ceph-a
ceph-mon --mkfs --id a --monmap /run/monmap --setuser ceph --setgroup ceph
systemctl start ceph-mon@a ceph-mgr@a
ceph auth get-or-create client.bootstrap-osd mon 'allow profile bootstrap-osd' -o /var/lib/ceph/bootstrap-osd/ceph.keyring

step "the manual's OSDs"
follow_manual stacking Ceph
ceph osd pool create test 8
ceph osd pool application enable test rados
await says '3 osds: 3 up' ceph osd stat
await has_pgs
says '^3$' jq '[.[] | select(.osd_objectstore == "bluestore")] | length' <(ceph osd metadata)
pids=$(osd_pids)
[[ $pids == *[1-9]* ]] || fail "no OSD is running"

step "a daemon is killed while objects are written"
mkdir /root/objects
put {1..40} &
writer=$!
await test -e /root/objects/15
daemon=$(property stld@osd-a MainPID)
systemctl kill --signal=KILL stld@osd-a
wait $writer
not has_property stld@osd-a MainPID "$daemon"
[[ $(osd_pids) == "$pids" ]] || fail "an OSD did not outlive the daemon"

step "deleted objects are trimmed"
before=$(trimmed_sectors)
for n in {31..35}; do rados -p test rm "$n" && rm "/root/objects/$n"; done
await has_trimmed $((before + 5 * 31 * 70001 / 512))

step "the OSDs start again with empty caches, on daemons that have restarted"
systemctl stop ceph-osd@{0,1,2}
systemctl restart "${volumes[@]/#/stld@}"
systemctl start ceph-osd@{0,1,2}
for object in /root/objects/*; do rados -p test get "${object##*/}" - | cmp - "$object"; done

step "a deep scrub"
await says '3 osds: 3 up' ceph osd stat
await has_pgs
scrub_stamps >stamps
# An OSD that is still peering drops the request.
scrub() { ceph osd pool deep-scrub test && sleep 20 && all_scrubbed_since stamps; }
await scrub
await has_pgs
says '^\[\]$' rados list-inconsistent-pg test
says '^\[35,0\]$' jq -c '[.pg_stats[].stat_sum] | [(map(.num_objects) | add), (map(.num_scrub_errors + .num_objects_repaired) | add)]' \
  <(ceph pg ls-by-pool test --format json)
for name in "${volumes[@]}"; do is_healthy "$name"; done
no_io_errors
step passed
