# WCACHE_UPSTREAM=http://app:8000 WCACHE_ADMIN_TOKEN=... docker compose -f deploy/compose.yaml up

services:
  proxy:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      WCACHE_UPSTREAM: ${WCACHE_UPSTREAM:?set it to the URL of the origin}
      WCACHE_ADMIN_TOKEN: ${WCACHE_ADMIN_TOKEN:?set it to a long random text}
      WCACHE_PRESERVE_HOST: "true"
      WCACHE_REDIS: redis://redis:6379
      WCACHE_REDIS_BUDGET: 1GB
      WCACHE_MAX_MEMORY: 256MB
      WCACHE_WORKERS: "2"
    ports:
      - 127.0.0.1:8080:8080 # without "127.0.0.1:" it serves other hosts too
      - 127.0.0.1:8081:8081
    extra_hosts:
      - host.docker.internal:host-gateway
    depends_on:
      - redis
    stop_grace_period: 40s # longer than the proxy's drain
    restart: unless-stopped

  redis:
    image: redis:7
    # No snapshots: an old one would bring back purged entries.
    command: [redis-server, --save, "", --maxmemory, 1536mb, --maxmemory-policy, volatile-lru]
    restart: unless-stopped
