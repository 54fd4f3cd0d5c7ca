# Warroom's base image: what a sandbox runs in when its policy names no image.
# `warroom image base` builds it. Where no registry answers, it makes the same from packages.txt alone.
FROM debian:bookworm-slim

COPY packages.txt /tmp/packages.txt
RUN apt-get update \
 && xargs apt-get install --yes --no-install-recommends < /tmp/packages.txt \
 && rm -rf /var/lib/apt/lists/* /tmp/packages.txt

# Docker gives a new volume this folder's owner, which saves a step at each start of a room.
RUN install -d -o 1000 -g 1000 /workspace
