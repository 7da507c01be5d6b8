# From the root of the repository:
#   docker build -f docker/Dockerfile --target cpu -t gpuloss:cpu .
#   docker build -f docker/Dockerfile --target cuda -t gpuloss:cuda .

FROM python:3.12-slim AS wheel
WORKDIR /src
COPY pyproject.toml README.md ./
COPY backends backends
COPY gpuloss gpuloss
COPY examples examples
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels .

FROM python:3.12-slim AS base
COPY --from=wheel /wheels /wheels
# Any user may write the caches, so that a container can run as the owner of its mounted folder.
RUN useradd --create-home --uid 1000 gpuloss \
    && install -d -m 1777 /cache \
    && install -d -o gpuloss /data
ENV NUMBA_CACHE_DIR=/cache/numba \
    CUPY_CACHE_DIR=/cache/cupy \
    MPLCONFIGDIR=/cache/matplotlib \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
WORKDIR /data
CMD ["gpuloss", "doctor"]

# CUDA's libraries come from wheels, and the driver from the host. A V100 needs CUDA=cuda12.
FROM base AS cuda
ARG CUDA=cuda13
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "$(ls /wheels/*.whl)[cluster,${CUDA}]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

FROM base AS cpu
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "$(ls /wheels/*.whl)[cluster]"
USER 1000
