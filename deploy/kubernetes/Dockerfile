# From the repository's root: docker build -f deploy/kubernetes/Dockerfile -t daskscreen .
FROM python:3.11-slim
WORKDIR /opt/daskscreen
COPY pyproject.toml README.md LICENSE ./
COPY daskscreen daskscreen
RUN python -m pip install --no-cache-dir ".[dashboard,s3]"
# Any user can then keep the compiled kernels.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /tmp
CMD ["daskscreen", "--help"]
