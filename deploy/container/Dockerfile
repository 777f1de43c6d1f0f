# An image of percogrid. It has not been built or run.
# From the project's root: docker build -f deploy/container/Dockerfile -t percogrid .
# The first stage has the compiler that builds the kernels. The final image has only the installed packages.
FROM python:3.11 AS build
COPY pyproject.toml setup.py README.md LICENSE /source/
COPY app /source/app
COPY engine /source/engine
COPY nodes /source/nodes
COPY scheduler /source/scheduler
RUN pip wheel --no-cache-dir --wheel-dir /wheels /source

FROM python:3.11-slim
RUN --mount=type=bind,from=build,source=/wheels,target=/wheels pip install --no-cache-dir --no-index /wheels/*.whl \
    && python -c "import percogrid.engine.kernels._library" \
    && useradd --uid 1000 percogrid && install -d -m 700 -o percogrid /workspace
USER percogrid
ENTRYPOINT ["percogrid"]
