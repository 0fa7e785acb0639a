#!/bin/sh
# Lints, type-checks and checks the format of the status page's scripts. `lint.sh --write` formats them.
set -eu
cd "$(dirname "$0")/../.."

tools=target/page-lint
mkdir -p "$tools"
# The eslint config goes along, because it imports packages from beside itself.
cp tests/page/package.json tests/page/package-lock.json tests/page/eslint.config.js "$tools"
if ! cmp -s "$tools/package-lock.json" "$tools/installed.json"; then
  npm ci --prefix "$tools" --ignore-scripts --no-audit --no-fund
  cp "$tools/package-lock.json" "$tools/installed.json"
fi
PATH="$PWD/$tools/node_modules/.bin:$PATH"

prettier --print-width 110 "${1:---check}" src/http/page/*.js
eslint --config "$tools/eslint.config.js" --max-warnings 0 src/http/page
tsc --project tests/page
