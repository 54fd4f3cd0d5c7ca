# Builds the gateway's image. On Kubernetes, each room's Pod also copies roomd, its supervisor, out of this image.
# BASE is any Debian or Ubuntu image with Node 20.19 or later, and npm.
ARG BASE=node:24-bookworm-slim

FROM ${BASE} AS build
RUN apt-get update && apt-get install --yes --no-install-recommends busybox-static
WORKDIR /opt/warroom
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --include=dev
COPY scripts/build.js scripts/
COPY scripts/build scripts/build
COPY src src
COPY images images
COPY policies policies
RUN node scripts/build.js \
 && npm prune --omit=dev --ignore-scripts \
 && sh images/runtime/assemble.sh runtime \
 && cp -L /bin/busybox runtime/ \
 && rm -r src scripts package-lock.json .npmrc \
 && chmod -R a+rX .

FROM ${BASE}
COPY --from=build /opt/warroom /opt/warroom
RUN ln -s /opt/warroom/dist/warroom.js /usr/local/bin/warroom && install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV NODE_ENV=production WARROOM_HOST=0.0.0.0 WARROOM_DATA=/data
WORKDIR /data
EXPOSE 8787 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.WARROOM_PORT || 8787}/readyz`).then((answer) => process.exit(answer.ok ? 0 : 1))"]
ENTRYPOINT ["warroom"]
CMD ["serve"]
