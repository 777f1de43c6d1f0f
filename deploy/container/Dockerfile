# From the project's root: docker build -f deploy/container/Dockerfile -t percogrid .
FROM python:3.11-slim
COPY pyproject.toml README.md LICENSE /source/
COPY app /source/app
COPY engine /source/engine
COPY nodes /source/nodes
COPY scheduler /source/scheduler
RUN pip install --no-cache-dir /source && rm -r /source \
    && useradd --uid 1000 percogrid && install -d -o percogrid /workspace
USER percogrid
ENTRYPOINT ["percogrid"]
