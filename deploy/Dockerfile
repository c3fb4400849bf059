# From the project's root: docker build -f deploy/Dockerfile -t sidecut .

ARG DEBIAN=bookworm

FROM python:3.11-slim-${DEBIAN} AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE agent.toml ./
COPY agent agent
COPY plugins plugins
COPY simulators simulators
COPY migrations migrations
RUN python -m venv /opt/sidecut && /opt/sidecut/bin/pip install --no-cache-dir ".[postgres,parquet]"

FROM python:3.11-slim-${DEBIAN}
# `sidecut db backup` runs pg_dump, which must be no older than the server. Each release of Debian
# has one version: 15 in bookworm, 17 in trixie.
ARG POSTGRES=15
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-client-${POSTGRES} \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --system --uid 10001 sidecut && install -d -o sidecut /var/lib/sidecut
COPY --from=build /opt/sidecut /opt/sidecut
ENV PATH=/opt/sidecut/bin:$PATH
USER sidecut
# Mount the folder with agent.toml here, and set agent.data_dir to the volume.
WORKDIR /etc/sidecut
VOLUME /var/lib/sidecut
ENTRYPOINT ["sidecut"]
CMD ["run", "--log-format", "json"]
