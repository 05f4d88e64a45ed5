# docker compose -f deploy/compose.yaml up -d
services:
  ipfs:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    # Docker's 10 seconds can be too short to close a large datastore.
    stop_grace_period: 2m
    ulimits:
      nofile: 65536
    environment:
      # Profiles for a new repo, such as "server,large-pinning-node".
      IPFS_PROFILE: ${IPFS_PROFILE:-}
      # With this, container-init.d also announces to that HTTP router.
      ROUTER_ENDPOINT: ${ROUTER_ENDPOINT:-}
    volumes:
      - repo:/data/ipfs
      - ./container-init.d:/container-init.d:ro
    ports:
      - 4001:4001/tcp
      - 4001:4001/udp
      # Whoever reaches the RPC API controls the node.
      - 127.0.0.1:5001:5001
      - 127.0.0.1:8080:8080

volumes:
  repo:
