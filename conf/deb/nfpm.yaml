# The Debian package. scripts/package gathers the files in a folder, and runs nfpm there.
name: stld
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
priority: optional
maintainer: The stld project
description: |
  ordinary block device on a host-managed SMR disk or ZNS drive
  stld is a daemon that makes a zoned drive a crash-safe block device for any
  file system. stlctl formats, inspects and controls its volumes.
depends: [systemd, udev, kmod]
umask: 0o022
contents:
  - {src: bin/*, dst: /usr/bin/}
  - {src: conf/*.service, dst: /lib/systemd/system/}
  - {src: conf/*.timer, dst: /lib/systemd/system/}
  - {src: conf/61-stld.rules, dst: /lib/udev/rules.d/}
  - {src: conf/stld-generator, dst: /lib/systemd/system-generators/}
  - {dst: /etc/stld, type: dir}
  # Not in /usr/share/doc, which small installations leave out.
  - {src: conf/stld.example.toml, dst: /usr/share/stld/}
  - {src: conf/alerts.yml, dst: /usr/share/stld/}
  - {src: man/*, dst: /usr/share/man/man8/}
  - {src: bash/*, dst: /usr/share/bash-completion/completions/}
  - {src: zsh/*, dst: /usr/share/zsh/vendor-completions/}
  - {src: fish/*, dst: /usr/share/fish/vendor_completions.d/}
scripts:
  postinstall: conf/deb/postinst
  postremove: conf/deb/postrm
