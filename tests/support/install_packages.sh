#!/bin/sh
# Each argument is PROGRAM:PACKAGE. Install the Debian packages whose programs are missing, if we
# are root; otherwise say what to install. Outside CI, the tests that need them are then skipped.
PATH=$PATH:/usr/sbin
missing=
for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair##*:}"
done
[ -n "$missing" ] || exit 0
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
else
    echo "Some tests need: sudo apt-get install$missing"
fi
