# From the repository's root: docker build -f deploy/Dockerfile -t raybvs:0.3.0 .
FROM python:3.12-slim-bookworm

# Must equal rayVersion in deploy/kubernetes/base/rayjob.yaml.
ARG RAY_VERSION=2.61.0

# KubeRay's health probes may call wget. Debian removes superseded versions, so it is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray

COPY pyproject.toml README.md /src/
COPY raybvs /src/raybvs
# KubeRay submits jobs through the dashboard, which is in ray[default].
RUN pip install --no-cache-dir "ray[default]==${RAY_VERSION}" "/src[all]"

USER 1000
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0
# Without this file a Ray head asks cloud metadata addresses where it is running.
RUN echo '{}' > ray_bootstrap_config.yaml
# Kernels are kept by type of CPU. This one serves every node of the last ten years, and gives them
# all the same bits. Build with CPU=generic for ARM.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""
RUN raybvs compile --family gaussian --family binomial
CMD ["raybvs", "--help"]
