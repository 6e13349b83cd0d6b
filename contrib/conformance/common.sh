# shellcheck shell=bash
# What the runners share.

PATH=$PATH:/usr/sbin:/sbin

die() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# A run has a mount namespace of its own, or any other that is made meanwhile would keep a copy of
# its mount alive. For the same reason, it lets go of its own copies of other satchel mounts.
[ "$(id -u)" -eq 0 ] || die "run this as root"
if [ -z "${SATCHEL_OWN_NAMESPACE:-}" ]; then
    SATCHEL_OWN_NAMESPACE=1 exec unshare --mount --propagation private "$0" "$@"
fi
unset SATCHEL_OWN_NAMESPACE
findmnt -ln -o TARGET -t fuse.satchel | xargs -r -d '\n' -n 1 umount -l

# Sets $work, a directory that every user can reach, and $satchel, a copy of the binary that a
# rebuild cannot change under the run. Both go at exit.
begin() {
    [ -x "$1" ] || die "$1: not a satchel binary; build it first"
    work=$(realpath "$(mktemp -d)")
    trap 'unmount_all; rm -rf --one-file-system "$work"' EXIT
    trap 'exit 1' INT TERM HUP
    chmod 755 "$work"
    satchel=$work/satchel
    cp "$1" "$satchel"
}

unmount_all() {
    findmnt -ln -o TARGET | grep "^$work/" | tac | xargs -r -d '\n' -n 1 umount -l 2>/dev/null
    return 0
}

# Installs mount.fuse.satchel, which adds the options given here to its caller's. It goes in a copy
# of /sbin that only this namespace sees, so nothing is left of it however the run ends.
install_helper() {
    { cp -a /sbin/. "$work/sbin" && mount --bind "$work/sbin" /sbin; } || die "could not copy /sbin"
    ln -s "$satchel" "$work/mount.satchel"
    rm -f /sbin/mount.fuse.satchel
    printf '#!/bin/bash\nexec %q "$@" -o %q\n' "$work/mount.satchel" "$1" >/sbin/mount.fuse.satchel
    chmod +x /sbin/mount.fuse.satchel
}

# usage: need_user USER GROUP
need_user() {
    getent group "$2" >/dev/null || groupadd "$2" || die "could not add the group $2"
    getent passwd "$1" >/dev/null || useradd -m -g "$2" "$1" || die "could not add the user $1"
}

# usage: make_image IMAGE SIZE
# With $TREE, it is packed from that directory. With $LAYER, it is a layer over such an image.
make_image() {
    local made=$1${LAYER:+.base}
    rm -f "$1" "$made"
    if [ -n "${TREE:-}" ]; then
        "$satchel" pack "$TREE" "$made" --size "$2"
    else
        "$satchel" mkfs "$made" --size "$2"
    fi && { [ -z "${LAYER:-}" ] || { "$satchel" seal "$made" && "$satchel" fork "$made" "$1"; }; }
}

# usage: on_fresh_mount COMMAND...
# Runs a command with a new image on $work/mnt, then checks the image, file contents included.
on_fresh_mount() {
    mkdir -p "$work/mnt"
    make_image "$work/image" 16G &&
        "$satchel" run "$work/image" "$work/mnt" -o "allow_other,suid,dev,${OPTIONS:-}" -- "$@" &&
        "$satchel" check --data "$work/image"
}
