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
    steps:
      - uses: actions/checkout@v4
      - run: make test-release PYTHON=/usr/bin/python3
