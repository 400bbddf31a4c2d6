version: 1
defaults:
  graph: "prod/kb"
