#!/bin/sh
# Runs a command in a network namespace that has only loopback, where the system allows one.
for flags in -n -rn; do
    if unshare "$flags" ip link set lo up 2>/dev/null; then
        exec unshare "$flags" sh -c 'ip link set lo up && exec "$@"' sh "$@"
    fi
done
echo "offline.sh: no network namespace is available; running on the host's network" >&2
exec "$@"
