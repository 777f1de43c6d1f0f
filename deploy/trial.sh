# Shared by the try_*.sh scripts. It makes a temporary folder, ends the processes in `started` when the script
# exits, and defines the jobs to try.
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
started=()
finish() {
    # End them in reverse order, since each needs the earlier ones in order to shut down cleanly.
    for ((at = ${#started[@]} - 1; at >= 0; at--)); do
        kill "${started[at]}" 2>/dev/null || continue
        timeout 30 tail --pid="${started[at]}" -f /dev/null || kill -9 "${started[at]}"
    done
    rm -rf "$work"
}
trap finish EXIT

# Runs a job and a server with farm.toml, and compares their results with a local run.
# Any arguments are a command that checks something more after each of the two.
run_jobs() {
    percogrid simulate -o runs --runs 8
    percogrid run runs -o local --quiet
    timeout 900 percogrid run runs -o "on the farm" --cluster farm.toml
    diff -rq local/runs "on the farm/runs"
    "$@"

    export PERCOGRID_TOKEN=trial-$RANDOM$RANDOM
    percogrid serve --workspace workspace --data-root runs --port 0 --cluster farm.toml & started+=($!)
    timeout 60 bash -c 'until [ -e workspace/server.json ]; do sleep 1; done'
    timeout 900 percogrid submit runs --wait --server "$(grep -o 'http://[^"]*' workspace/server.json)"
    diff -rq local/runs workspace/results/1/runs
    "$@"
}
