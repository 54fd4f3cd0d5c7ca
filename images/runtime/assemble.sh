#!/bin/sh
# Gathers what a Pod copies into its room: assemble.sh FOLDER. They are links, so that the image holds Node once.
set -eu
package=$(cd "$(dirname "$0")/../.." && pwd)
node=$(command -v node)
mkdir -p "$1"
cd "$1"

ln -s "$node" runtime
for file in $(ldd "$node" | grep -o '/[^ ]*' | sort -u); do
  case $file in */ld-*) ln -sf "$file" ld.so ;; *) ln -s "$file" . ;; esac
done
ln -s "$package/dist/roomd.cjs" "$package/images/runtime/start.sh" .
if [ -e libc.so.6 ]; then libc=glibc; else libc=musl; fi
ln -s "$package/dist/koffi/koffi-$(node -p process.arch)-$libc.node" .

printf '%s\n' root:x:0:0:root:/root:/bin/sh nobody:x:65534:65534:nobody:/:/bin/false \
  warroom:x:1000:1000:Warroom:/home/warroom:/bin/sh > passwd
printf '%s\n' root:x:0: nogroup:x:65534: warroom:x:1000: > group
