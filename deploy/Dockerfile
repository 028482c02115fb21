# From the repository's root: docker build -f deploy/Dockerfile -t ocp-stream .
FROM python:3.12-slim
WORKDIR /src
COPY pyproject.toml README.md ./
COPY ocp_stream ocp_stream
COPY deploy/sample_producer.py /opt/
RUN pip install --no-cache-dir ".[registry]" \
    && useradd --uid 10001 --create-home app \
    && install -d -o app /data
USER 10001
WORKDIR /data
# Compiled kernels go on the volume, so that only the first start waits for them.
ENV XDG_CACHE_HOME=/data/cache
ENTRYPOINT ["ocp-stream"]
CMD ["run"]
