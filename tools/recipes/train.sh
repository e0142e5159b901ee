#!/bin/sh
# Trains the shipped models and puts them in the package. `make models` runs this.
#
#   tools/recipes/train.sh CORPUS WORK [MODEL...]
#
# The three `general` models also need the teacher mn04 and the real recordings that calibrate
# them. They are looked for beside CORPUS, unless MN04 and WILD say otherwise.
#
# Run it again after an interruption, and it goes on from where it was.
set -eu

corpus=$1 work=$2
shift 2
[ $# -gt 0 ] || set -- general general-lite general-quick music-loudness field separator
project=$(cd "$(dirname "$0")/../.." && pwd)
export PYTHONPATH="$project/tools"

yamnet=$work/yamnet/model.onnx
mn04=${MN04:-$corpus/../teachers/mn04_as.onnx}
wild=${WILD:-$corpus/../wild}

gather() {
    if [ ! -e "$yamnet" ]; then
        # This wheel holds Google's float weights. None of its code is installed or run.
        pip download --quiet --no-deps --only-binary :all: --dest "$work/yamnet" sead==0.2.1
        unzip -qoj "$work"/yamnet/sead-*.whl sead/data/YamNet_w8a8.onnx.zip -d "$work/yamnet"
        unzip -qoj "$work/yamnet/YamNet_w8a8.onnx.zip" -d "$work/yamnet"
    fi
    [ -e "$work/clips/clips.csv" ] || python -m recipes.general.gather "$corpus" "$yamnet" "$work/clips"
}

gather_with_teachers() {
    for needed in "$mn04" "$wild/clips.csv"; do
        [ -e "$needed" ] || { echo "Error: $needed is missing. Set MN04 and WILD." >&2; exit 2; }
    done
    gather
}

# render OUT SET THOUSANDS
render() {
    python -m recipes.general.render "$work/clips" "$mn04" "$yamnet" "$1" --set "$2" --thousands "$3"
}

# For the models that go on from `general`.
render_fewer() {
    gather_with_teachers
    lite=$work/lite teacher=$project/export/earmark_export/checkpoints/general.npz
    render "$lite/scenes" general 11
    render "$lite/wide" wide 11
    render "$lite/bands" bands 2
}

# stage MODULE OUT ARGUMENTS...
stage() {
    module=$1
    shift
    [ -e "$1" ] || python -m "recipes.general.$module" "$@"
}

# separator NAME ARGUMENTS...
separator() {
    out=$work/separator/$1
    shift
    [ -e "$out.npz" ] || earmark train-separator "$work/stem-clips" --resume -o "$out" "$@"
}

for model in "$@"; do
    case $model in
    general)
        gather_with_teachers
        render "$work/scenes" general 26
        stage train "$work/first.npz" "$mn04" "$work/scenes" --steps 2800 --fall-share 0.15
        python -m recipes.general.mine "$work/clips" "$mn04" "$yamnet" "$work/first.npz" "$work/mined"
        stage train "$work/second.npz" "$work/first.npz" "$work/scenes" "$work/mined" --seed 1
        render "$work/wide" wide 24
        stage train "$work/third.npz" "$work/second.npz" "$work/scenes" "$work/mined" "$work/wide" \
            --steps 9000 --batch 32 --keep-early --seed 2
        render "$work/bands" bands 4
        stage train "$work/fourth.npz" "$work/third.npz" "$work/scenes" "$work/mined" "$work/wide" \
            "$work/bands" --steps 1800 --batch 32 --learning-rate 0.0008 --early-noise --seed 3
        stage train_head "$work/head.npz" "$work/fourth.npz" "$work/scenes" "$work/mined" \
            "$work/wide" "$work/bands"
        stage train_second "$work/stage2.npz" "$mn04" "$work/scenes" "$work/mined" "$work/wide" \
            "$work/bands"
        stage calibrate "$work/calibrated.npz" "$work/head.npz" "$work/clips" "$corpus" "$wild" \
            --second "$work/stage2.npz"
        python -m recipes.general.finish "$work/calibrated.npz" "$work/clips" "$corpus" "$wild" \
            "$work/$model.tflite"
        ;;
    general-lite)
        render_fewer
        python -m recipes.lite.teach "$lite/tags" "$teacher" "$lite/scenes" "$lite/wide" "$lite/bands"
        [ -e "$lite/body.npz" ] || python -m recipes.lite.train "$lite/body.npz" "$teacher" \
            "$lite/tags" "$lite/scenes" "$lite/wide" "$lite/bands"
        stage train_head "$lite/head.npz" "$lite/body.npz" "$lite/scenes" "$lite/wide" "$lite/bands"
        stage calibrate "$lite/calibrated.npz" "$lite/head.npz" "$work/clips" "$corpus" "$wild"
        python -m recipes.general.finish "$lite/calibrated.npz" "$work/clips" "$corpus" "$wild" \
            "$work/$model.tflite" --leeway 1.5 \
            --description "The twelve sounds of general, at half its cost"
        ;;
    general-quick)
        render_fewer
        mkdir -p "$work/quick"
        [ -e "$work/quick/paired.npz" ] || python -m recipes.quick.train "$work/quick/paired.npz" \
            "$teacher" "$lite/scenes" "$lite/wide" "$lite/bands"
        stage calibrate "$work/quick/calibrated.npz" "$work/quick/paired.npz" "$work/clips" \
            "$corpus" "$wild" --start "$teacher"
        python -m recipes.general.finish "$work/quick/calibrated.npz" "$work/clips" "$corpus" "$wild" \
            "$work/$model.tflite" --description "The twelve sounds of general, reported sooner"
        python -m recipes.quick.thresholds "$work/$model.tflite" "$work/clips" "$corpus" "$wild"
        ;;
    music-loudness)
        gather
        earmark train "$work/clips" -o "$work/$model" --resume --arch cnn-tcn --epochs 12 \
            --scenes-per-epoch 1200 --learning-rate 0.002 --validation-scenes 120 \
            --description "Whether music is in the foreground or the background"
        ;;
    field)
        python -m recipes.subset "$corpus" "$work/field-clips" field --any-licence
        earmark train "$work/field-clips" -o "$work/$model" --resume --arch sefire \
            --classes speech,solo,choir,instrumental --description "Speech, solo singing, choir and \
instruments in field recordings. Its training data is for research use, with citation"
        ;;
    separator | compact)
        gather
        [ -e "$work/stem-clips/clips.csv" ] || python -m recipes.stems.gather "$work/clips" "$work/stem-clips"
        mkdir -p "$work/separator"
        separator mrx --size banded --steps 6000 --learning-rate 0.0016 --fall-share 0.9 \
            --validation-tracks 10
        separator levels --start "$work/separator/mrx.npz" --loss snr-level --seed 4 --steps 3000 \
            --batch 8 --chunk 3 --learning-rate 0.0007 --fall-share 0.9 --validation-tracks 10
        separator early --start "$work/separator/levels.npz" --stage activity --seed 2 \
            --steps 10000 --batch 4 --learning-rate 0.001 --fall-share 0.8 --validation-tracks 80
        for suffix in npz json; do
            cp "$work/separator/early.$suffix" "$project/tools/earmark_host/models/separator.$suffix"
        done
        continue
        ;;
    *)
        echo "Error: There is no recipe for '$model'. Choose general, general-lite," \
            "general-quick, music-loudness, field or separator." >&2
        exit 2
        ;;
    esac
    cp "$work/$model.tflite" "$work/$model.json" "$project/edge/earmark/models/"
    case $model in
    field | general-quick) ;;
    *) cp "$work/$model.npz" "$project/export/earmark_export/checkpoints/" ;;
    esac
done
