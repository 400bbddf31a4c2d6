version: 1
servers:
  prod:
    url: https://graph.example.com
    auth:
      bearer:
        token: {command: [echo, from-a-command], terminal: false, timeout: 2m, cache: 5m}
presets:
  reviewer:
    extends: claude
    command: [sh]
    arguments: [--model, opus]
    hosts: [pypi.org]
    read: [/usr/share]
    write: [/var/tmp]
    pass_env: [EDITOR]
    env: {REVIEWING: "1"}
    home_files: {.profile: "umask 077\n"}
    sign_in_hosts: [id.example.com]
    needs_mcp: false
    keys:
      MODEL_KEY:
        login: model
        url: https://model.example.com
        header: x-api-key
        url_variable: MODEL_URL
        path: /v1
        arguments: ["--url={url}"]
