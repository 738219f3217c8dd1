# From the repository's root: docker build --file deploy/Dockerfile --tag tenure .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY LICENSE README.md pyproject.toml ./
COPY proxy proxy
RUN python -m venv /opt/tenure && /opt/tenure/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/tenure tenure
COPY --from=build /opt/tenure /opt/tenure
# A published port cannot reach the container's loopback. The admin port stays there, because
# any other address needs a token.
ENV PATH=/opt/tenure/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    STATE_DIRECTORY=/var/lib/tenure \
    TENURE_LISTEN=0.0.0.0:8080
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 8080
# Not urllib, which would send the check to $HTTP_PROXY.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:8081'); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["tenure"]
CMD ["serve"]
