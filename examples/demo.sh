#!/bin/sh
# The real commands, in a scratch home that is removed afterwards. Run it with `make demo`.
set -eu
examples=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
for name in $(env | sed -n 's/^\(OMNIGRAPH_[A-Z0-9_]*\|XDG_[A-Z_]*\|DBUS_[A-Z_]*\)=.*/\1/p'); do
  unset "$name"
done
export HOME="$scratch" GIT_CONFIG_NOSYSTEM=1 GIT_TERMINAL_PROMPT=0
export PYTHON_KEYRING_BACKEND=keyring.backends.null.Keyring  # Your own keychain is left alone.
unset GIT_CONFIG_GLOBAL
servers=""
finish() {
  # shellcheck disable=SC2086
  [ -z "$servers" ] || { kill $servers; wait; }
  omnigraph-cred daemon stop >/dev/null
  rm -rf "$scratch"
}
trap finish EXIT
trap 'exit 130' INT TERM
cd "$scratch"

say() { printf '\n# %s\n' "$1"; }

# show EXPECTED COMMAND: runs it, and stops the demo unless its output has EXPECTED in it.
show() {
  printf '$ %s\n' "$2"
  output=$(sh -c "$2" 2>&1) || true
  [ -z "$output" ] || printf '%s\n' "$output" | sed "s|$scratch|~|g"
  expect "$1"
}

# expect TEXT…: stops the demo unless the last output has each of these in it.
expect() {
  for text in "$@"; do
    case "$output" in *"$text"*) ;; *) echo "demo: expected '$text'" >&2; exit 1 ;; esac
  done
}

# url_in FILE: the first loopback URL that a starting server writes there.
url_in() {
  for _ in $(seq 300); do
    grep -m1 -o 'http://127.0.0.1:[0-9]*' "$1" | head -n1 | grep . && return
    sleep 0.1
  done
  cat "$1" >&2; exit 1
}

say "Log in once. The daemon starts by itself."
show "Logged in" "echo s3cret | omnigraph-cred login prod --url https://graph.example.com"

say "Any URL under that server gets its token."
show s3cret "omnigraph-cred token https://graph.example.com/graphs/kb"

say "So does git."
show "now uses" "omnigraph-cred setup git"
show password=s3cret "echo url=https://graph.example.com/kb.git | git credential fill"

say "A look-alike gets nothing."
show "matches no declared server" "omnigraph-cred token https://graph.example.com.evil.test/graphs/kb"

say "If the name is pointed somewhere else, the token does not follow."
show "" "sed -i.old s/graph.example/new.example/ ~/.omnigraph/config.yaml"
show "was issued for" "omnigraph-cred token prod"

say "Log out. Every request is on record."
show "Logged out" "omnigraph-cred logout prod"
show endpoint_mismatch "omnigraph-cred audit"

say "The rest uses a stand-in for an OmniGraph server."
: > upstream.log; : > gate.log
python "$examples/graph_server.py" 0 upstream-token > upstream.log &
servers=$!
show "Logged in" "echo upstream-token | omnigraph-cred login backend --store file --url $(url_in upstream.log)"

say "Lend an agent one branch of one graph."
sandbox=$(omnigraph-cred doctor | grep -A1 '^warning sandbox' || true)
if [ -z "$sandbox" ]; then
  mkdir checkout && cp "$examples/my-agent" checkout && cd checkout
  show "" "omnigraph-cred agent --graph backend/kb --write triage --for 1h -- ./my-agent"
  expect "pass --branch triage" "No such file" "3 allowed, 1 refused" "has 2 commits"
  case "$output" in *upstream-token*) echo "demo: the agent saw the real token" >&2; exit 1 ;; esac
  cd ..
else
  printf 'Skipped, because the sandbox does not work here:\n%s\n' "$sandbox"
  say "So the same work is done here without it."
  cp "$examples/my-agent" .
  show "has 2 commits" "omnigraph-cred agent --graph backend/kb --write triage --no-sandbox -- ./my-agent work"
fi

say "Meanwhile, someone else adds a person to main."
show add_person "omnigraph-cred mutate add_person --graph backend/kb --params '{\"name\": \"Edsger\"}'"

say "Review the agent's branch. It shows what a merge would change, so Edsger is not in it."
show "triage" "omnigraph-cred branches --graph backend/kb"
show "" "omnigraph-cred review triage --graph backend/kb"
expect "+ Person Grace" "born 1816 → 1815"
case "$output" in *Edsger*) echo "demo: the review shows a change of main's" >&2; exit 1 ;; esac

say "Merge just what was reviewed."
show "Merged 2 commits" "omnigraph-cred merge triage --graph backend/kb --delete"
show "" "omnigraph-cred query people --graph backend/kb"
expect Grace Edsger 1815

say "Now a gate in front of that server. It has tokens for ada and bob."
cp "$examples"/gate/*.yaml .
echo '{"ada": "ada-1", "bob": "bob-1"}' > tokens.json
serve="OMNIGRAPH_SERVER_BEARER_TOKENS_FILE=tokens.json omnigraph-gate serve --upstream backend --bind 127.0.0.1:0"
printf '$ %s &\n' "$serve"
# shellcheck disable=SC2086
env $serve 2> gate.log &
servers="$servers $!"
gate=$(url_in gate.log)

say "No token: 401."
show 401 "omnigraph-cred api /graphs/kb/branches --server $gate"

say "The policy lets bob read, but not write to main."
show "Logged in" "echo bob-1 | omnigraph-cred login gate --store file --url $gate"
show Ada "omnigraph-cred query people --graph gate/kb"
show 403 "omnigraph-cred mutate add_person --graph gate/kb"

say "Rotate bob's token. The gate is not restarted."
show "" "sed -i.old s/bob-1/bob-2/ tokens.json; sleep 2"
show 401 "omnigraph-cred query people --graph gate/kb"
show "Logged in" "echo bob-2 | omnigraph-cred login gate --store file"
show Ada "omnigraph-cred query people --graph gate/kb"

say "The gate logged each decision."
show '"deny"' "grep deny gate.log"
