# From the repository's root: docker build -f deploy/Dockerfile -t ocp-stream .
FROM python:3.12-slim
WORKDIR /src
COPY pyproject.toml README.md ./
COPY ocp_stream ocp_stream
COPY deploy/sample_producer.py /opt/
# The kernels are compiled into the installed package, so a new container starts at once, whatever
# its user. Add --method NAME for each other method that you run.
RUN pip install --no-cache-dir ".[registry]" \
    && ocp-stream compile --shared \
    && useradd --uid 10001 --create-home app \
    && install -d -o app /data
USER 10001
WORKDIR /data
# What is still compiled later, such as for a processor without AVX2, is kept on the volume.
ENV XDG_CACHE_HOME=/data/cache
ENTRYPOINT ["ocp-stream"]
CMD ["run"]
