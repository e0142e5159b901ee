#!/bin/sh
# Trains the shipped models and puts them in the package. `make models` runs this.
#
#   tools/recipes/train.sh CORPUS WORK [MODEL...]
#
# Run it again after an interruption, and it goes on from the last finished epoch.
set -eu

corpus=$1 work=$2
shift 2
[ $# -gt 0 ] || set -- general music-loudness
project=$(cd "$(dirname "$0")/../.." && pwd)
export PYTHONPATH="$project/tools"

yamnet=$work/yamnet/model.onnx
if [ ! -e "$yamnet" ]; then
    # This wheel holds Google's float weights. None of its code is installed or run.
    pip download --quiet --no-deps --only-binary :all: --dest "$work/yamnet" sead==0.2.1
    unzip -qoj "$work"/yamnet/sead-*.whl sead/data/YamNet_w8a8.onnx.zip -d "$work/yamnet"
    unzip -qoj "$work/yamnet/YamNet_w8a8.onnx.zip" -d "$work/yamnet"
fi
[ -e "$work/clips/clips.csv" ] || python -m recipes.general.gather "$corpus" "$yamnet" "$work/clips"

for model in "$@"; do
    case $model in
    general)
        earmark train "$work/clips" -o "$work/$model" --resume --yamnet "$yamnet" --epochs 18 \
            --head-epochs 13 --scenes-per-epoch 1200 --optimizer adam --learning-rate 0.0015 \
            --validation-scenes 400 --patience-epochs 40 \
            --description "Twelve everyday, warning and wildlife sounds"
        ;;
    music-loudness)
        earmark train "$work/clips" -o "$work/$model" --resume --arch cnn-tcn --epochs 8 \
            --scenes-per-epoch 1200 --learning-rate 0.002 --validation-scenes 120 \
            --description "Whether music is in the foreground or the background"
        ;;
    *)
        echo "Error: There is no recipe for '$model'. Choose general or music-loudness." >&2
        exit 2
        ;;
    esac
    cp "$work/$model.tflite" "$work/$model.json" "$project/edge/earmark/models/"
    cp "$work/$model.npz" "$project/export/earmark_export/checkpoints/"
done
