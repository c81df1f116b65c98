# The deb and the rpm. scripts/package lays the files out in tree/, and runs nfpm beside it.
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
  - {src: tree/usr, dst: /usr}
  - {dst: /etc/stld, type: dir}
  # rpm removes only the folders that a package lists.
  - {dst: /usr/share/stld, type: dir}
  - {dst: /usr/share/doc/stld, type: dir}
  - {dst: /usr/share/doc/stld/conf, type: dir}
  - {dst: /usr/share/doc/stld/docs, type: dir}
scripts:
  postinstall: conf/package/postinst
  postremove: conf/package/postrm
rpm:
  buildhost: localhost
