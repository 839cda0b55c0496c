# One image for the head and the workers. From the repository's root:
#
#     docker build -f cluster/Dockerfile -t REGISTRY/prcwm:0.3.0 .
#
# torch's Linux wheels bring the CUDA libraries, so a node needs only NVIDIA's driver: 580 or newer.
FROM python:3.11-slim

# KubeRay probes with wget, `ray up` copies with rsync and ssh, and `ray stop` needs procps.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY prcwm /src/prcwm
# The extra `quality` and the packages after it are for `evaluate --preset paper`. The last two go in
# without their dependencies, which would bring a second OpenCV and an old NumPy.
RUN pip install --no-cache-dir --constraint /src/constraints.txt \
        '/src[azure,c2pa,gcs,serve,quality]' \
        onnx onnxruntime PyWavelets einops pytorch-msssim torch-geometric \
    && pip install --no-cache-dir --constraint /src/constraints.txt --no-deps \
        invisible-watermark compressai

# Docker would make ~/.ray for the token's mount, and root would own it.
RUN useradd --create-home --uid 1000 ray && install -d -o ray -g ray /home/ray/.ray
USER 1000
WORKDIR /home/ray
# `ray up` reads HOME from the image, and would otherwise mount the token under /root.
ENV HOME=/home/ray \
    RAY_USAGE_STATS_ENABLED=0 \
    ORT_DISABLE_TELEMETRY=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
# GKE mounts the driver's libraries and nvidia-smi here, and leaves it to the image to find them.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    PATH=$PATH:/usr/local/nvidia/bin
