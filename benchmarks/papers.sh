#!/usr/bin/env bash
# The papers' grids at the reduced budgets of docs/reproduction.md: benchmarks/papers.sh DATA OUTPUT [NAME ...]
# Started again, it goes on.
set -euo pipefail
data=$(realpath "$1") output=$(realpath -m "$2")
shift 2
cd "$(dirname "$0")/.."
buildings=(--config configs/cambridge-estates/global.yaml --data.path "$data/cambridge-estates/buildings_2017_2019.parquet")
six=[b0,b1,b2,b3,b4,b5]
fifteen=[b0,b1,b2,b3,b4,b5,b7,b8,b9,b11,b12,b14,b15,b16,b19]

grid() {
    python cli.py grid --config "configs/grids/papers/$1.yaml" --config configs/grids/papers/reduced.yaml --output "$output/$name" "${@:2}"
}

for name in ${@:-training-strategies lookbacks building-load lheureux rlidt training-times}; do
    case $name in
    training-strategies)
        flags=("${buildings[@]}" --data.series "$six" --data.batch_size 16)
        grid training-strategies "${flags[@]}" --data.horizon 24 --trainer.limit_train_batches 0.1
        grid training-strategies "${flags[@]}" --data.horizon 96 --trainer.limit_train_batches 0.1
        grid training-strategies "${flags[@]}" --data.horizon 720 --trainer.limit_train_batches 0.02
        python cli.py compare "$output/$name" --output "$output/$name"
        ;;
    lookbacks) grid lookbacks "${buildings[@]}" --data.series "$six" --data.batch_size 16 --data.strategy global --trainer.max_steps 300 ;;
    building-load) grid building-load "${buildings[@]}" --data.series "$fifteen" --trainer.limit_train_batches 0.15 --model.width 256 ;;
    lheureux) grid lheureux --data.path "$data/gefcom2012/Load_history.csv" --data.strategy global --trainer.max_steps 800 --model.width 64 ;;
    rlidt) python -m benchmarks.rlidt "$data/panama/load_weather_2019_2020.csv" "$output/rlidt" --trials 4 --steps 100 --final_steps 300 --width 16 ;;
    training-times) grid training-strategies "${buildings[@]}" --data.series "$six" --data.horizon 24 --trainer.limit_train_batches 0.03 ;;
    *) echo "There is no experiment $name." >&2 && exit 2 ;;
    esac
done
