# shellcheck shell=bash
# Images with something on them, for the tests of info and of the guards.

# ext4_image PATH SIZE LABEL
ext4_image() {
    truncate -s "$2" "$1"
    mkfs.ext4 -qF -L "$3" "$1"
}

# gpt_image PATH: 32 MiB, with ext4 "root" in partition 1 and swap in partition 2.
gpt_image() {
    truncate -s 32M "$1"
    printf 'label: gpt\nstart=2048, size=32768, name=first\nstart=36864, size=8192\n' |
        sfdisk -q "$1"
    mkfs.ext4 -qF -L root -E offset="$MIB" "$1" 16M
    (umask 077 && truncate -s 4M "$1.swap")
    mkswap -q "$1.swap"
    dd if="$1.swap" of="$1" bs=1M seek=18 conv=notrunc,sparse status=none
    rm "$1.swap"
}
