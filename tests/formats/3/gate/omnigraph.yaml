version: 1
serve:
  policies: {kb: {file: policy.yaml}}
  auth: {denied_actors_path: denied.txt}
