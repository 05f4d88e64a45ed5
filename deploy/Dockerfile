# Kubo's official image, with Herald's binary in place of Kubo's. Build it from
# the project's root:
#
#     docker build -f deploy/Dockerfile -t herald .
#
# Both versions must be those of go.mod, which a test checks.
ARG GO_VERSION=1.26.6
ARG KUBO_VERSION=v0.43.1

FROM --platform=$BUILDPLATFORM golang:${GO_VERSION} AS build
ARG TARGETOS TARGETARCH
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# A static binary does not depend on the image's C library.
RUN --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -buildvcs=false -o /out/ipfs ./cmd/ipfs

# The entry point, user, volume, ports and health check stay Kubo's.
FROM ipfs/kubo:${KUBO_VERSION}
COPY --from=build /out/ipfs /usr/local/bin/ipfs
