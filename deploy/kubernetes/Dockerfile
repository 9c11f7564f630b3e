# From the root of a clone, with the Python and the library versions that the client has:
#     pip list --format=freeze --exclude dswitch > constraints.txt
#     docker build -f deploy/kubernetes/Dockerfile --build-arg PYTHON=3.12 -t IMAGE .
ARG PYTHON=3.12
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md constraints.txt /source/
COPY dswitch /source/dswitch
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[s3]" \
    && useradd --create-home --uid 1000 dswitch

USER 1000
WORKDIR /home/dswitch
# The installed package is read-only to this user, so compiled kernels go elsewhere.
ENV NUMBA_CACHE_DIR=/home/dswitch/.cache/numba
