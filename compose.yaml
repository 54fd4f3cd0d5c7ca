# Runs Warroom on one host. The gateway runs in a container, and creates its rooms on the same Docker engine.
#
#   DOCKER_GID=$(stat -c %g /var/run/docker.sock) docker compose up --build --wait
#   docker exec warroom warroom token --tenant local --role engineer --room demo
services:
  gateway:
    container_name: warroom
    image: warroom
    build: .
    restart: unless-stopped
    # The group that owns the Docker socket. On Docker Desktop, that is group 0.
    group_add: ["${DOCKER_GID:-0}"]
    ports:
      - 127.0.0.1:8787:8787
      - 127.0.0.1:9464:9464
    environment:
      WARROOM_POLICY: /policy/${POLICY_FILE:-default.yaml}
    volumes:
      # Access to this socket is equivalent to root on the host. It is not mounted in rooms.
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      - ${POLICY_FOLDER:-./policies}:/policy:ro
      - data:/data
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 40s

volumes:
  data:
