# From the project's root: docker build -f deploy/Dockerfile -t sidecut .

FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE agent.toml ./
COPY agent agent
COPY plugins plugins
COPY simulators simulators
COPY migrations migrations
RUN python -m venv /opt/sidecut && /opt/sidecut/bin/pip install --no-cache-dir ".[postgres,parquet]"

FROM python:3.11-slim
RUN useradd --system --uid 10001 sidecut && install -d -o sidecut /var/lib/sidecut
COPY --from=build /opt/sidecut /opt/sidecut
ENV PATH=/opt/sidecut/bin:$PATH
USER sidecut
# Mount the folder with agent.toml here, and set agent.data_dir to the volume.
WORKDIR /etc/sidecut
VOLUME /var/lib/sidecut
ENTRYPOINT ["sidecut"]
CMD ["run", "--log-format", "json"]
