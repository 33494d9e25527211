# From the repository's root: docker build -f deploy/Dockerfile -t scudif .

FROM debian:12-slim AS kamailio
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        kamailio kamailio-python3-modules kamailio-redis-modules \
    && rm -rf /var/lib/apt/lists/*
USER kamailio
ENTRYPOINT ["kamailio", "-DD", "-E", "-Y", "/tmp"]

FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/scudif && /opt/scudif/bin/pip install --no-cache-dir /source

FROM python:3.11-slim-bookworm AS gateway
RUN apt-get update \
    && apt-get install -y --no-install-recommends libopencore-amrnb0 redis-server \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system scudif \
    && install -d -o scudif /var/log/scudif /proxy
COPY --from=build /opt/scudif /opt/scudif
ENV PATH=/opt/scudif/bin:$PATH
USER scudif
HEALTHCHECK --start-period=30s CMD ["python", "-c", \
    "from urllib.request import urlopen; urlopen('http://127.0.0.1:8324/healthz', timeout=3)"]
ENTRYPOINT ["scudif"]
CMD ["run"]
