#!/bin/sh
# What a host's shell reads: become the agent, with a dexrun of the right build. image.rs sets the variables.
# shellcheck disable=SC2154,SC3045

# PBS then counts this session's use against the job, and ends it with the job. Torque has no such command.
if [ -n "$pbs_job" ]; then
    pbs_folder=$(sed -n 's/^PBS_EXEC=//p' "${PBS_CONF_FILE:-/etc/pbs.conf}" 2>/dev/null)
    PATH=$PATH:$pbs_folder/bin pbs_attach -j "$pbs_job" -p $$ </dev/null >/dev/null 2>&1
fi

for dexrun in "$origins_path" dexrun; do
    if [ "$("$dexrun" --build-id 2>/dev/null </dev/null)" = "$build_id" ]; then
        exec "$dexrun" --serve-nodes
    fi
done

ulimit -S -f "$(ulimit -H -f)"
if [ "$(ulimit -f)" != unlimited ] && [ "$(ulimit -f)" -le $((image_bytes / 512)) ]; then
    echo "ulimit -f there is too low for a copy of dexrun; install dexrun in the PATH" >&2
    exit 1
fi

# The copy loses its name before it has any contents, so nothing stays behind.
for folder in "${TMPDIR:-/tmp}" /dev/shm /var/tmp "$HOME"; do
    copy=$(mktemp "$folder/dexrun.XXXXXXXX" 2>/dev/null) || continue
    # shellcheck disable=SC2094
    exec 3>"$copy" 4<"$copy"
    rm -f "$copy"
    # The test fails where the file system is mounted noexec.
    if chmod 700 /proc/self/fd/4 && [ -x /proc/self/fd/4 ]; then
        printf %s "$wants_image"
        head -c "$image_bytes" >&3 || exit
        exec 3>&-
        exec /proc/self/fd/4 --serve-nodes
    fi
done
echo "no folder there can hold a copy of dexrun; install it in the PATH, or set TMPDIR" >&2
exit 1
