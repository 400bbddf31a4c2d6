# This workflow has never been run on GitHub. `.ci/run` itself is run on Debian 12, as root.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  all-checks:
    runs-on: ubuntu-latest
    timeout-minutes: 150
    container:
      # Debian 12, with the Rust that builds OmniGraph.
      image: rust:1-bookworm
      # The sandbox's tests make namespaces and mounts. --init reaps the daemons that tests stop.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The earlier releases come from the history.
          persist-credentials: false
      - name: Install Python, and let git use the checkout
        run: |
          apt-get update -qq
          apt-get install -y -qq python3-venv python3-dev
          git config --system --add safe.directory '*'
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: bash .ci/run
