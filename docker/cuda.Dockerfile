# docker build -f docker/cuda.Dockerfile -t gpusketch:cuda .
# docker run --gpus all gpusketch:cuda doctor
# The extra brings CUDA's libraries as wheels; the host supplies only the driver.
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY . /source
RUN pip wheel --no-deps --wheel-dir /wheels -Ccmake.define.GPUSKETCH_INSTRUCTIONS=all /source

FROM python:3.11-slim-bookworm
ARG CUDA_EXTRA=cuda13
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-cache-dir "$(ls /wheels/*.whl)[${CUDA_EXTRA}]" && gpusketch doctor
WORKDIR /data
ENTRYPOINT ["gpusketch"]
