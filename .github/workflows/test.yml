name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # The Makefile installs Debian's packages. The tests of full disks mount a tmpfs, which
      # takes privileges.
      image: python:3.13-bookworm
      options: --init --privileged --shm-size=1g
    steps:
      - uses: actions/checkout@v4
      # The pinned environment is on Debian's own Python 3.11. The tests find the image's 3.13.
      - run: make test PYTHON=/usr/bin/python3

  release:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # The tests of the units boot systemd in namespaces of their own, which takes privileges.
      image: python:3.13-bookworm
      options: --init --privileged --shm-size=1g
      # buildah cannot keep its layers on the container's own overlay.
      volumes: [/tmp]
    steps:
      - uses: actions/checkout@v4
      - run: make test-release PYTHON=/usr/bin/python3

  # It builds both images on each architecture and starts the compose file. It pushes nothing.
  container:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    env:
      EARMARK_HOST: hub.test
      EARMARK_SOURCE: /data/sounds.wav
    steps:
      - uses: actions/checkout@v4
      - name: Build the add-on as the Supervisor does
        run: |
          firmware_configs/make-addon.sh "$RUNNER_TEMP/addon"
          docker buildx build --pull --tag earmark-addon "$RUNNER_TEMP/addon"
      - name: Start the hub
        run: |
          docker compose build
          docker compose up --detach --wait --wait-timeout 300 broker collector dashboard
      - name: Play the demo's sounds to the device
        run: |
          docker compose run --rm -T --entrypoint python earmark - <<'END'
          from earmark.demo.sounds import make_scene, to_wav
          open("/data/sounds.wav", "wb").write(to_wav(make_scene()))
          END
          docker compose run --rm earmark
      - name: Find its siren on the dashboard
        run: |
          token=$(docker compose exec -T dashboard cat /logins/dashboard/token)
          url=http://127.0.0.1:8750/api/events
          test "$(curl --silent --output /dev/null --write-out '%{http_code}' $url)" = 401
          for _ in $(seq 30); do
            curl --silent --header "Authorization: Bearer $token" $url | grep siren && exit
            sleep 1
          done
          exit 1
      - name: Enrol another device, and send a change as the operator
        run: |
          docker compose run --rm fleet enroll van-7
          docker compose cp setup:/data/fleet/bundles/van-7.tar "$RUNNER_TEMP"
          docker compose run --rm fleet configure --device home --threshold dog=0.8 --wait 0
      - if: failure()
        run: docker compose logs
