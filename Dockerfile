# One image with both binaries: docker build -t REGISTRY/penstock:0.2.0 .
# `make image` runs the build stage's commands on this machine instead, and needs no container engine.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    scripts/image-root.sh /out

# Two static binaries and CA roots. There is no libc, shell or package manager.
FROM scratch
LABEL org.opencontainers.image.title="Penstock" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /out/root/ /
COPY --from=build --chown=65532:65532 /out/home/ /home/
ENV PATH=/usr/local/bin
WORKDIR /home/nonroot
# Numeric, so that a kubelet can verify runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/penstock"]
