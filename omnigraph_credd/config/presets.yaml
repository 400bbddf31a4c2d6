# The presets of `omnigraph-cred agent`. docs/reference/sandbox.md says what each key means.
presets:
  strict: {}

  claude:
    command: [claude]
    arguments:
      # This option takes every word up to the next option, so it must not be the last.
      - --mcp-config
      - '{"mcpServers": {"omnigraph": {"command": "omnigraph-cred", "args": ["mcp"], "alwaysLoad": true}}}'
      - --settings
      - '{"sandbox": {"enabled": false}, "permissions": {"allow": ["mcp__omnigraph"]}}'
    needs_mcp: true
    env:
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
    home_files:
      # Its first run would test the network, and then ask whether to use our stand-in key.
      .claude.json: |
        {
          "hasCompletedOnboarding": true,
          "customApiKeyResponses": {"approved": ["omnigraph-stand-in"], "rejected": []}
        }
    keys:
      ANTHROPIC_API_KEY: &anthropic
        login: anthropic
        url: https://api.anthropic.com
        header: x-api-key
        url_variable: ANTHROPIC_BASE_URL
    sign_in_hosts: [api.anthropic.com, platform.claude.com, claude.ai]

  codex:
    command: [codex]
    arguments:
      # Its own sandbox cannot work inside ours, and a login shell would drop our PATH.
      - --config=sandbox_mode="danger-full-access"
      - --config=allow_login_shell=false
      - --config=analytics.enabled=false
      - --config=features.plugins=false
      - --config=check_for_update_on_startup=false
      - --config=mcp_servers.omnigraph.command="omnigraph-cred"
      - --config=mcp_servers.omnigraph.args=["mcp"]
      - --config=mcp_servers.omnigraph.required=true
      - --config=mcp_servers.omnigraph.default_tools_approval_mode="approve"
    needs_mcp: true
    keys:
      OPENAI_API_KEY: &openai
        login: openai
        url: https://api.openai.com
        url_variable: OPENAI_BASE_URL
        path: /v1
        arguments:
          - --config=model_provider="brokered"
          - --config=model_providers.brokered={name="OpenAI",base_url="{url}",env_key="OPENAI_API_KEY",wire_api="responses"}
    sign_in_hosts: [api.openai.com, auth.openai.com, chatgpt.com]

  opencode:
    command: [opencode]
    needs_mcp: true
    env:
      OPENCODE_CONFIG_CONTENT: >-
        {"mcp": {"omnigraph": {"type": "local", "command": ["omnigraph-cred", "mcp"]}}}
      OPENCODE_DISABLE_MODELS_FETCH: "1"
      OPENCODE_DISABLE_AUTOUPDATE: "1"
    keys:
      ANTHROPIC_API_KEY: {<<: *anthropic, path: /v1}
      OPENAI_API_KEY: {<<: *openai, arguments: []}
    sign_in_hosts: [api.anthropic.com, api.openai.com, auth.openai.com, chatgpt.com, opencode.ai]
