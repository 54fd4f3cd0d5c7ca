# One host: the gateway in a container, and its rooms beside it on the same engine.
#
#   DOCKER_GID=$(stat -c %g /var/run/docker.sock) docker compose up --build --wait
#   docker exec warroom warroom token --tenant local --role engineer --room demo
services:
  gateway:
    container_name: warroom
    image: warroom
    build: .
    restart: unless-stopped
    # Docker Desktop's socket belongs to group 0.
    group_add: ["${DOCKER_GID:-0}"]
    ports:
      - 127.0.0.1:8787:8787
      - 127.0.0.1:9464:9464
    environment:
      WARROOM_POLICY: /policy/${POLICY_FILE:-default.yaml}
    volumes:
      # Whoever has this socket is root on the host. Rooms do not get it.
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
