# shellcheck shell=bash
# A cache device must outlive a reboot, and a cache file must own its space.
disk=$(null_blk_disk cachefile 4 4 24)
volume v "$disk"
warnings() { stlctl status --config v.toml --json | sed -n 's/.*"code": "\(.*\)".*/\1/p' | xargs; }
warns_of() { [[ $(warnings) == "$1" ]] || fail "want the warnings '$1', got '$(warnings)'"; }
fill() { not dd if=/dev/zero of=mnt/filler bs=1M status=none 2>/dev/null; }

step "in memory"
modprobe loop
modprobe brd rd_nr=1 rd_size=32768
mount -t tmpfs none mnt
truncate -s 32M mnt/cache mnt/backing
loop=$(losetup -f --show mnt/backing)
for cache in mnt/cache "$loop" /dev/ram0; do refuses 'in memory' stlctl cache add --config v.toml "$cache"; done
losetup -d "$loop"
says 'warning.*in memory' stlctl cache add --config v.toml mnt/cache --force
start v
warns_of cache_in_memory
stop v
cp --sparse=always mnt/cache saved
await umount mnt
await modprobe -r brd

step "a file system with too little space"
truncate -s 48M small.img
make_ext4 -m 0 small.img
mount -o loop small.img mnt
truncate -s 64M mnt/large
settings large "$disk" "cache.device = 'mnt/large'"
refuses 'needs 64 MiB more' stlctl format --config large.toml --force
cp --sparse=always saved mnt/cache
fallocate -l 24M mnt/other
start v
warns_of cache_space
stop v

step "a file system that fills up later"
rm mnt/other
sync -f mnt
start v
warns_of ''
fill
fio --name=full --ioengine=nbd --uri="nbd+unix:///?socket=$(socket v)" --rw=randwrite --bs=16k --size=48M --io_size=8M --end_fsync=1 \
  --verify=crc32c --verify_fatal=1 --verify_state_save=0 --eta=never --output=fio.log >/dev/null
(($(field v cache_device_written_bytes) >= 4 << 20)) || fail "the cache file did not get the writes"
warns_of ''
stop v
start v
warns_of ''
stop v
cp mnt/cache saved
umount mnt

step "btrfs"
modprobe btrfs
truncate -s 256M btrfs.img
mkfs.btrfs -q btrfs.img >/dev/null
mount -o loop btrfs.img mnt
cp saved mnt/cache
start v
warns_of cache_space
stop v
touch mnt/plain
chattr +C mnt/plain
cat mnt/cache >mnt/plain
mv mnt/plain mnt/cache
start v
warns_of ''
stop v
umount mnt
rm btrfs.img small.img
remove_null_blk cachefile
