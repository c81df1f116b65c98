# shellcheck shell=bash
# Runs in the guest: each kind of package is installed as the manual says, serves a volume, and is removed.
# shellcheck source=scripts/vm/systemd/node.sh
source "$VM_SCRIPTS/systemd/node.sh"

installed() { find /usr/{bin,lib/systemd,lib/udev,share} ! -type d \( -path '*stld*' -o -name '*stlctl*' \); }
want_removed() { [[ -z $(installed) ]] || fail "these are left: $(installed)"; }

want_manual() {
  local page link
  for page in /usr/share/doc/stld/{README,docs/install,docs/stacking}.md; do cmp "$page" "${page##*/}"; done
  while IFS=: read -r page link; do
    [[ -e ${page%/*}/$link ]] || fail "$page links to $link, which is not installed"
  done < <(grep -roP --include '*.md' '\]\(\K[^#):]+(?=[#)])' /usr/share/doc/stld)
  says '^\.TH "STLD"' zcat /usr/share/man/man8/stld.8.gz
}

# The programs, the units, the generator and the udev rule all do their part.
serves() {
  want_manual
  systemctl start stld@data srv-data.mount
  says stld/data udevadm info --query=symlink /dev/stld/data
  says stld-started@data property dev-stld-data.device After
  files verify /srv/data /root/data.ledger
}

# After a removal, which has left the daemon running.
end_volume() {
  umount /srv/data
  systemctl stop stld@data
  await is_detached data
}

step "the deb, over the last release's under a mount"
quietly dpkg -i released/*.deb
set_up data "$(emulated_disk data 58)"
files buffered /srv/data /root/data.ledger &
writer=$!
await test -s /root/data.ledger
end_workload
pid=$(property stld@data MainPID)
says 'systemctl restart' dpkg -i dist/*.deb
has_property stld@data MainPID "$pid" || fail "the upgrade restarted the daemon"
# The release had its units in /lib, which is /usr/lib by another name.
[[ -z $(dpkg --verify stld) ]] || fail "the upgrade lost files: $(dpkg --verify stld)"
systemctl restart stld@data
serves
pid=$(property stld@data MainPID)
says 'still served' dpkg --purge stld
want_removed
has_property stld@data MainPID "$pid" || fail "the purge stopped the daemon"
[[ -s /etc/stld/data.toml && -d /var/lib/stld/data ]] || fail "the purge took a volume's files"
files verify /srv/data /root/data.ledger
end_volume

step "the rpm"
# Debian's rpm does not know what dpkg has installed, so it cannot find these.
says '^kmod systemd udev$' xargs < <(rpm -qpR dist/*.rpm | grep '^[a-z]*$' | sort)
quietly rpm --install --nodeps dist/*.rpm
serves
says 'systemctl restart' rpm --reinstall --nodeps dist/*.rpm
says 'still served' rpm --erase stld
want_removed
[[ ! -e /usr/share/doc/stld ]] || fail "the removal left the manual's folder"
end_volume

step "the tarball"
follow_manual install Tarball
serves
systemctl stop stld@data
follow_manual install Tarball 2
want_removed
no_io_errors
step passed
