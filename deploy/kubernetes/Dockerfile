# From the repository's root: docker build -f deploy/kubernetes/Dockerfile -t daskscreen .
FROM python:3.11-slim
WORKDIR /opt/daskscreen
COPY pyproject.toml README.md LICENSE ./
COPY daskscreen daskscreen
RUN python -m pip install --no-cache-dir ".[dashboard,s3]"
# No pod then has to compile the kernels. With -P, they are the installed ones, and not the source's.
ENV HOME=/tmp NUMBA_CACHE_DIR=/opt/numba
COPY deploy/kubernetes/compile_kernels.py ./
RUN python -P compile_kernels.py
USER 1000
WORKDIR /tmp
CMD ["daskscreen", "--help"]
