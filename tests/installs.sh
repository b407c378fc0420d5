#!/usr/bin/env bash
# Installs the last commit in fresh environments, which takes too long for CI.
#   tests/installs.sh routes   the wheel and a git URL, with and without [cholmod], each running the README
#   tests/installs.sh oldest   every test, on the oldest versions that pyproject.toml allows
# Further arguments go to pip, such as scikit-sparse==0.4.16 for a SuiteSparse before 7.4.
set -e
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
fresh() { "${PYTHON:-python3}" -m venv --clear env && env/bin/pip --quiet install "$@"; }

case $1 in
routes)
    git clone --quiet "$root" source
    fresh pip && env/bin/pip --quiet wheel --no-deps ./source
    for origin in "file://localhost$(echo "$work"/*.whl)" "git+file://localhost$root"; do
        for backend in scipy cholmod; do
            wanted=("mixedsmooth @ $origin")
            [ $backend = scipy ] || wanted=("mixedsmooth[cholmod] @ $origin" "${@:2}")
            fresh "${wanted[@]}"
            env/bin/mixedsmooth fit "$root/examples/data/macs_cd4_percent.csv" \
                "cd4_percent ~ smoker + s(time) + (1 + time | id)" --report fit.html |
                grep "Back end: $backend"
            sed -n '/^```python/,/^```$/{/^```/!p}' source/README.md | env/bin/python - |
                grep "Back end: $backend"
            rm cohort.png
        done
    done
    ;;
oldest)
    mapfile -t pins < <(grep -oP '"\K[a-z-]+(\[[a-z,]+\])?>=[0-9.]+' "$root/pyproject.toml" |
        grep -v '^scikit-sparse\|^hatchling' | sed 's/>=/==/')
    pins+=("python-dateutil<3") # the oldest pandas cannot read a later one's time zones
    fresh --editable "${root}[dev]" "${pins[@]}" "${@:2}"
    cd "$root"
    # Old libraries warn about each other, and about the newer ones that they depend on.
    "$work/env/bin/pytest" --quiet -W ignore::DeprecationWarning
    ;;
*) sed -n '2,5s/^# //p' "$0" && exit 2 ;;
esac
