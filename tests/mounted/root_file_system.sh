umask 022
mkdir -p tree/{usr/{bin,sbin},etc,root,tmp,var/lib/dpkg/{info,updates}}
ln -s usr/bin tree/bin
for tool in sh cat chown diff dpkg dpkg-deb dpkg-split env head id ls rm setpriv stat tar touch; do
    cp "$(type -P $tool)" tree/usr/bin
done
cp "$(type -P ldconfig)" "$(type -P start-stop-daemon)" tree/usr/sbin
ldd tree/usr/bin/* | grep -o '\s/[^ ]*' | sort -u | xargs cp --parents -t tree
printf 'root:x:0:0::/root:/bin/sh\n' >tree/etc/passwd
printf 'root:x:0:\nmail:x:8:\n' >tree/etc/group
ln -s /run/resolver/resolv.conf tree/etc/resolv.conf
touch tree/var/lib/dpkg/status
chmod 1777 tree/tmp
tar -cC tree . | gzip -1 >rootfs.tar.gz

mkdir -p package/{DEBIAN,usr/bin,var/spool/tool}
printf '%s\n' 'Package: tool' 'Version: 1' 'Architecture: all' 'Maintainer: none' \
    'Description: tells its group' >package/DEBIAN/control
cp "$(type -P id)" package/usr/bin/tool
chown 0:8 package/usr/bin/tool
chmod 2755 package/usr/bin/tool
chown 9:13 package/var/spool/tool
dpkg-deb -Zgzip --build package tool.deb
rm -r tree package
