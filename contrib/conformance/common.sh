# shellcheck shell=bash
# What the runners share.

PATH=$PATH:/usr/sbin:/sbin

die() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# Sets $work, a directory that every user can reach, and $satchel, a copy of the binary that a
# rebuild cannot change under the run. At exit, $work goes, with all that is in $leftovers.
begin() {
    [ "$(id -u)" -eq 0 ] || die "run this as root"
    [ -x "$1" ] || die "$1: not a satchel binary; build it first"
    work=$(realpath "$(mktemp -d)")
    leftovers=("$work")
    trap 'unmount_all; rm -rf --one-file-system "${leftovers[@]}"' EXIT
    trap 'exit 1' INT TERM HUP
    chmod 755 "$work"
    satchel=$work/satchel
    cp "$1" "$satchel"
}

unmount_all() {
    findmnt -ln -o TARGET | grep "^$work/" | tac | xargs -r -d '\n' -n 1 umount -l 2>/dev/null
    return 0
}

# usage: need_user USER GROUP
need_user() {
    getent group "$2" >/dev/null || groupadd "$2" || die "could not add the group $2"
    getent passwd "$1" >/dev/null || useradd -m -g "$2" "$1" || die "could not add the user $1"
}

# usage: on_fresh_mount COMMAND...
# Runs a command with a new image on $work/mnt, then checks the image, file contents included.
on_fresh_mount() {
    mkdir -p "$work/mnt"
    rm -f "$work/image"
    "$satchel" mkfs "$work/image" --size 16G &&
        "$satchel" run "$work/image" "$work/mnt" -o "allow_other,suid,dev,${OPTIONS:-}" -- "$@" &&
        "$satchel" check --data "$work/image"
}
