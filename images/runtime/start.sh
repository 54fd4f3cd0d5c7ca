# Starts roomd in a Pod: start.sh DISK_BYTES COMMAND...
# A static busybox runs this, so the image's LD_PRELOAD or NODE_OPTIONS touch neither it nor roomd.
set -e
busybox=/.warroom/busybox

ulimit -c 0
ulimit -f $(($1 / 512))
shift

# The shell's own variables are not among these.
image=$($busybox base64 -w 0 < /proc/$$/environ)
exec $busybox env -i WARROOM_ROOMD="$WARROOM_ROOMD" WARROOM_ROOM_KEY="$WARROOM_ROOM_KEY" WARROOM_IMAGE_ENV="$image" "$@"
