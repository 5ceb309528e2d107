# From the repository's root: docker build -f deploy/Dockerfile -t wcache .

FROM python:3.12 AS build
WORKDIR /src
COPY pyproject.toml setup.py README.md LICENSE ./
COPY wcache wcache
COPY predictor predictor
COPY service service
RUN python -m venv /opt/wcache
RUN /opt/wcache/bin/pip install --no-cache-dir ".[proxy,redis]"

FROM python:3.12-slim
COPY --from=build /opt/wcache /opt/wcache
# A container's loopback is its own, so here it is the published ports that limit access.
ENV WCACHE_HOST=0.0.0.0 WCACHE_PORT=8080 WCACHE_ADMIN_HOST=0.0.0.0 WCACHE_ADMIN_PORT=8081
USER 65534:65534
EXPOSE 8080 8081
HEALTHCHECK CMD ["/opt/wcache/bin/python", "-c", "import os, sys, http.client as h; c = h.HTTPConnection('127.0.0.1', int(os.environ['WCACHE_ADMIN_PORT'])); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["/opt/wcache/bin/wcache", "serve"]
