# From the repository's root:
#   docker build -f infra/Dockerfile --target cpu -t xva-cluster:0.1.0-cpu .
#   docker build -f infra/Dockerfile --target gpu -t xva-cluster:0.1.0-gpu .

# Ray refuses a node with another Python or Ray, so both targets take theirs from this stage.
FROM python:3.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_ROOT_USER_ACTION=ignore \
    PYTHONUNBUFFERED=1 \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0
# KubeRay's probes use wget; the cloud launcher uses ssh, rsync and boto3.
# Debian drops superseded versions, so pinning these would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*
# No virtual environment: the launcher's login shell resets PATH to the system's.
RUN pip install "ray[default]==2.61.0" "boto3==1.*"
# 1000 is also the cloud machines' login user, who owns the token file that the launcher mounts in ~/.ray.
RUN useradd --create-home --uid 1000 --user-group --shell /bin/bash xva \
    && install -d -o xva -g xva -m 700 /home/xva/.ray
COPY infra/constraints.txt /etc/xva/constraints.txt

FROM base AS wheel
WORKDIR /src
COPY . .
RUN pip wheel --no-deps --wheel-dir /wheels .

FROM base AS gpu
# PyPI's torch brings the CUDA 13 libraries, which CuPy uses too. The host supplies only the driver.
RUN pip install --constraint /etc/xva/constraints.txt torch \
    && python -c "import torch; assert torch.version.cuda.startswith('13.'), torch.version.cuda"
RUN --mount=from=wheel,source=/wheels,target=/wheels \
    pip install --constraint /etc/xva/constraints.txt "$(echo /wheels/*.whl)[gpu]"
ENV HOME=/home/xva \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000:1000
WORKDIR /home/xva
# No ENTRYPOINT: KubeRay and the launcher give their own commands.
CMD ["xva", "--help"]

FROM base AS cpu
RUN pip install --constraint /etc/xva/constraints.txt --index-url https://download.pytorch.org/whl/cpu torch
RUN --mount=from=wheel,source=/wheels,target=/wheels \
    pip install --constraint /etc/xva/constraints.txt /wheels/*.whl
ENV HOME=/home/xva
USER 1000:1000
WORKDIR /home/xva
CMD ["xva", "--help"]
