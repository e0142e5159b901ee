# One image for a device and for a fleet's hub, on amd64 and arm64. docs/container.md is its manual.
ARG BASE=docker.io/library/debian:trixie-slim

FROM ${BASE} AS system
# Debian's archive keeps only the newest version of a package, so none can be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates libportaudio2 libpulse0 mosquitto python3 tini tzdata \
    && rm -rf /var/lib/apt/lists/*

FROM system AS build
WORKDIR /src
# Of ALSA's plug-ins only PulseAudio's is wanted. The whole package would bring all of FFmpeg.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        gcc libc6-dev portaudio19-dev python3-dev python3-pip \
    && apt-get download libasound2-plugins \
    && dpkg-deb --extract libasound2-plugins_*.deb /pulse \
    && find /pulse ! -type d ! -name '*_pulse.so' ! -name 50-pulseaudio.conf -delete \
    && rm -rf /var/lib/apt/lists/*
COPY . .
# PyAudio has no wheel. Any other package that lacks one should stop the build, and not compile.
# hadolint ignore=DL3013
RUN chmod -R a+rX . \
    && python3 -m venv --without-pip /opt/earmark \
    && pip --python /opt/earmark install --no-cache-dir --only-binary :all: --no-binary pyaudio \
        '.[mic,streams,notify,fleet]' \
    && cp -r tools/earmark_container /opt/earmark/lib/python3*/site-packages/

FROM system AS earmark
COPY --from=build /pulse /
COPY --from=build /opt/earmark /opt/earmark
# A new volume takes its owner from the folder that it covers. Without the link /etc/localtime, the
# host's file can be mounted there, and does not land on the zone UTC.
RUN useradd --uid 8751 --user-group --groups audio --home-dir /data --no-create-home earmark \
    && install -d -o earmark -g earmark -m 700 /data /logins \
        /logins/broker /logins/collector /logins/dashboard /logins/earmark \
    && install -d /config \
    && rm -f /etc/localtime
ENV PATH=/opt/earmark/bin:$PATH \
    LANG=C.UTF-8 \
    HOME=/data \
    STATE_DIRECTORY=/data/state \
    EARMARK_ID_FILE=/data/device-id \
    EARMARK_HEARTBEAT_FILE=/dev/shm/earmark-heard
USER 8751
WORKDIR /data
VOLUME /data
# `earmark run` touches the file every 10 s, but only while audio arrives.
HEALTHCHECK --start-period=60s CMD ["sh", "-c", \
    "test -n \"$(find \"$EARMARK_HEARTBEAT_FILE\" -mmin -1)\" || ! echo 'No audio for a minute'"]
ENTRYPOINT ["tini", "--", "earmark"]
CMD ["run", "--config", "home"]
