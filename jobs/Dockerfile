# The image for rayjob.yaml. From the repository's root: docker build -f jobs/Dockerfile -t cklpe .
FROM python:3.11-slim
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /src/
COPY cklpe /src/cklpe
COPY conf /src/conf
COPY dashboards /src/dashboards
# The same as rayVersion in rayjob.yaml.
ARG RAY_VERSION=2.61.0
RUN pip install --no-cache-dir "/src[jobs]" "ray==$RAY_VERSION"
