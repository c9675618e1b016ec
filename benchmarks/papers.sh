#!/usr/bin/env bash
# The papers' grids at the reduced budgets of docs/reproduction.md: benchmarks/papers.sh DATA OUTPUT [NAME ...]
# Started again, it goes on.
set -feuo pipefail
data=$(realpath "$1") output=$(realpath -m "$2")
shift 2
cd "$(dirname "$0")/.."
buildings=(--config configs/cambridge-estates/global.yaml --data.path "$data/cambridge-estates/buildings_2017_2019.parquet")
homes=(--config configs/sgsc-households/global.yaml --data.path "$data/sgsc-households/homes_hourly.parquet")
zones=(--data.path "$data/gefcom2012/Load_history.csv")
six_buildings=[b0,b1,b2,b3,b4,b5]
six_homes=[10006414,10006572,10006630,10006664,10006674,10006684]
fifteen=(--data.series [b0,b1,b2,b3,b4,b5,b7,b8,b9,b11,b12,b14,b15,b16,b19] --trainer.limit_train_batches 0.15 --model.width 256)

grid() {
    python cli.py grid --config "configs/grids/papers/$1.yaml" --config configs/grids/papers/reduced.yaml --output "$output/$name" "${@:2}"
}

# The shares of an epoch at 24 and 96 hours, and at 720; then flags.
strategies() {
    grid training-strategies "${@:3}" --data.batch_size 16 --data.horizon 24 --trainer.limit_train_batches "$1"
    grid training-strategies "${@:3}" --data.batch_size 16 --data.horizon 96 --trainer.limit_train_batches "$1"
    grid training-strategies "${@:3}" --data.batch_size 16 --data.horizon 720 --trainer.limit_train_batches "$2"
    python cli.py compare "$output/$name" --output "$output/$name"
}

for name in ${@:-strategies-buildings strategies-homes lookbacks building-load building-load-own-scalers lheureux lheureux-full lheureux-default rlidt}; do
    case $name in
    strategies-buildings) strategies 0.1 0.02 "${buildings[@]}" --data.series "$six_buildings" ;;
    strategies-homes) strategies 0.2 0.04 "${homes[@]}" --data.series "$six_homes" ;;
    lookbacks) grid lookbacks "${buildings[@]}" --data.series "$six_buildings" --data.batch_size 16 --trainer.limit_train_batches 0.1 ;;
    building-load) grid building-load "${buildings[@]}" "${fifteen[@]}" ;;
    building-load-own-scalers) grid building-load "${buildings[@]}" "${fifteen[@]}" --data.strategy global --data.folds 5 --data.scaler meter ;;
    lheureux) grid lheureux "${zones[@]}" --data.strategy global --trainer.max_steps 800 --model.width 64 ;;
    lheureux-full)
        python cli.py grid --config configs/grids/papers/lheureux.yaml --output "$output/$name" "${zones[@]}" \
            --data.series [1,2,5] --data.lookback 12 --data.horizon 24 --data.stride 5 --report false
        ;;
    lheureux-default)
        python cli.py grid --config configs/grids/papers/lheureux.yaml --output "$output/$name" "${zones[@]}" \
            --model ProfileMLP --data.strategy global --data.lookback 336 --data.stride 97 --report false
        ;;
    rlidt) python -m benchmarks.rlidt "$data/panama/load_weather_2019_2020.csv" "$output/rlidt" --trials 4 --steps 100 --final_steps 300 --width 16 ;;
    *) echo "There is no experiment $name." >&2 && exit 2 ;;
    esac
done
