#!/bin/bash
# Writes to stdout the tar that images.tar.gz compresses: what each format's own
# tool leaves at the two ends of a device. Needs root, and the loop and md drivers.
set -euo pipefail
exec 3>&1 1>&2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# image NAME SIZE COMMAND... runs the command on a loop device.
image() {
  local name=$1 size=$2 loop
  shift 2
  truncate -s "$size" "$name"
  loop=$(losetup --find --show --sector-size "${SECTOR:-512}" "$name")
  "$@" "$loop"
  losetup -d "$loop"
  fallocate --punch-hole -o 68K -l $(($(stat -c %s "$name") - 200 * 1024)) "$name"
  fallocate --dig-holes "$name"
}
table() { printf 'label: %s\n,\n' "$1" | sfdisk -q --no-reread --no-tell-kernel "$2"; }
luks() {
  echo x | cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "$1"
  dd if=/dev/zero of="$1" bs=32K seek=1 count=2 conv=fsync
}
md() {
  mdadm --create /dev/md99 --run --homehost=any --metadata="$1" --level=1 --raid-devices=2 "$2" missing
  mdadm --stop /dev/md99
}
lvm() { pvcreate --devices "$1" --config 'global/locking_dir="/run"' "$1"; }

for v in 2 3 4; do image ext$v 8M mkfs.ext$v -q; done
image xfs 300M mkfs.xfs -q
image btrfs 120M mkfs.btrfs -q
image ntfs 8M mkfs.ntfs -qfF
image fat12 2M mkfs.fat -I -F 12
image fat16 16M mkfs.fat -I -F 16
image fat32 40M mkfs.fat -I -F 32
image exfat 8M mkfs.exfat
image f2fs 60M mkfs.f2fs -q
image swap 1M mkswap -q
image swap-64k 1M mkswap -q -p 65536
image luks 20M luks
image lvm 8M lvm
image bcache 8M make-bcache -B
for v in 0.90 1.0 1.1 1.2; do image md-$v 8203K md $v; done
image mbr 4M table dos
image gpt 4M table gpt
SECTOR=4096 image gpt-4kn 4M table gpt
cp gpt gpt-backup
dd if=/dev/zero of=gpt-backup bs=4K count=1 conv=notrunc
genisoimage -quiet -o iso9660 /dev/null
qemu-img create -q -f qcow2 qcow2 1M
tar --sparse --format=pax --owner=0 --group=0 -c -- * >&3
