# What the server serves. After you change a file here, run `omnigraph-cred quickstart` again.
version: 1
metadata:
  name: quickstart
graphs:
  GRAPH_ID:
    schema: schema.pg
    queries: queries/
policies:
  graph:
    file: policy.yaml
    applies_to: [GRAPH_ID]
  server:
    file: server.policy.yaml
    applies_to: [cluster]
