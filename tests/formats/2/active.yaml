version: 1
defaults:
  server: "staging"
