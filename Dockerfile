# This image is untried: nothing in the project builds it. It therefore only unpacks
# the archive of `make dist`, which `make distcheck` tests. See docs/installing.md.
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN make dist && mkdir /out && tar -xzf dist/*.tar.gz -C /out --strip-components=1

FROM debian:stable-slim
# For HTTPS: to public routers, DNS resolvers and pinning services.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ipfs /out/skipstone /usr/local/bin/
RUN install -d -m 0700 -o 10001 -g 10001 /data
USER 10001:10001
ENV IPFS_PATH=/data/node HOME=/data
VOLUME /data
# A node's swarm, and the authority.
EXPOSE 4001 4001/udp 4100
CMD ["ipfs", "daemon"]
