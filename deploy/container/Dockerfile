# From the top of the checkout: docker build -f deploy/container/Dockerfile -t upmrd .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
COPY . /source
# The libraries' own tests and C++ headers are never loaded.
RUN python3 -m venv /opt/upmrd \
    && /opt/upmrd/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source[kubernetes,openadr]" \
    && cd /opt/upmrd/lib/python3*/site-packages \
    && rm -rf pandas/tests pyarrow/tests pyarrow/include numpy/*/tests

FROM python
RUN useradd --uid 9787 --user-group --home-dir /var/lib/upmrd --no-create-home --shell /usr/sbin/nologin upmrd \
    && install -d -m 0700 -o upmrd -g upmrd /var/lib/upmrd
COPY --from=build /opt/upmrd /opt/upmrd
COPY --chmod=0644 deploy/container/healthcheck.py /opt/upmrd/healthcheck.py
# This one runs on generated load. Mount your own folder on /etc/upmrd.
WORKDIR /etc/upmrd
COPY --chmod=0644 config.toml config.toml
ENV PATH=/opt/upmrd/bin:/usr/local/bin:/usr/bin:/bin \
    XDG_CACHE_HOME=/var/lib/upmrd/cache \
    UPMRD_DAEMON__LISTEN=0.0.0.0:9787 \
    UPMRD_DAEMON__STATE_DIR=/var/lib/upmrd
USER 9787:9787
VOLUME /var/lib/upmrd
EXPOSE 9787
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "/opt/upmrd/healthcheck.py"]
ENTRYPOINT ["upmrd"]
CMD ["run"]
