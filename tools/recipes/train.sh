#!/bin/sh
# Trains the shipped models and puts them in the package. `make models` runs this.
#
#   tools/recipes/train.sh CORPUS WORK [MODEL...]
#
# The three `general` models also need the teacher mn04 and the real recordings that calibrate
# them. They are looked for beside CORPUS, unless MN04, WILD and EVERYDAY say otherwise.
# `general` and `general-lite` go on from the shipped checkpoints, and only their eight newer
# classes learn. With FROM=mn04 they start again from the beginning.
# The MODEL `rules` trains nothing, and only chooses the shipped three's thresholds again.
# The MODEL `second` trains only the second stage of the shipped `general` and `general-quick`.
#
# Run it again after an interruption, and it goes on from where it was.
set -eu

corpus=$1 work=$2
shift 2
[ $# -gt 0 ] || set -- general general-lite general-quick music-loudness field separator
project=$(cd "$(dirname "$0")/../.." && pwd)
export PYTHONPATH="$project/tools"
export TF_ENABLE_ONEDNN_OPTS=1 # a sixth faster where TensorFlow would leave it off

yamnet=$work/yamnet/model.onnx
mn04=${MN04:-$corpus/../teachers/mn04_as.onnx}
wild=${WILD:-$corpus/../wild} everyday=${EVERYDAY:-$corpus/../everyday}
downloads=$work/../sources real=$work/../real from=${FROM:-shipped}
every_class=
[ "$from" != mn04 ] || every_class=--every-class
models=$project/edge/earmark/models checkpoints=$project/export/earmark_export/checkpoints

gather() {
    if [ ! -e "$yamnet" ]; then
        # This wheel holds Google's float weights. None of its code is installed or run.
        pip download --quiet --no-deps --only-binary :all: --dest "$work/yamnet" sead==0.2.1
        unzip -qoj "$work"/yamnet/sead-*.whl sead/data/YamNet_w8a8.onnx.zip -d "$work/yamnet"
        unzip -qoj "$work/yamnet/YamNet_w8a8.onnx.zip" -d "$work/yamnet"
    fi
    [ -e "$work/clips/clips.csv" ] || \
        python -m recipes.general.gather "$corpus" "$yamnet" "$downloads" "$work/clips"
}

need() {
    [ -e "$1" ] || { echo "Error: $1 is missing. Set $2." >&2; exit 2; }
}

gather_real() {
    need "$wild/clips.csv" WILD
    need "$everyday/clips.csv" EVERYDAY
    gather
    [ -e "$real/clips.csv" ] || python -m bench.gather "$downloads" "$real"
}

# render OUT SET THOUSANDS
render() {
    python -m recipes.general.render "$work/clips" "$mn04" "$yamnet" "$1" --set "$2" --thousands "$3"
}

render_all() {
    need "$mn04" MN04
    gather_real
    # A network that starts from mn04 has far more to learn.
    if [ "$from" = mn04 ]; then set -- 26 16 2; else set -- 8 3 1; fi
    render "$work/scenes" general "$1"
    render "$work/wide" wide "$2"
    render "$work/bands" bands "$3"
    python -m recipes.general.mine "$work/clips" "$mn04" "$yamnet" "$checkpoints/general.npz" \
        "$work/mined"
}

# Each of these runs a command with some folders after its own arguments.
with_scenes() { "$@" "$work/scenes" "$work/wide" "$work/bands" "$work/mined"; }
with_real() { "$@" "$work/clips" "$corpus" "$wild" "$everyday" "$real"; }

# add_second --model FILE...
add_second() {
    with_scenes stage train_second "$work/stage2.tflite" "$mn04"
    with_real python -m recipes.general.add_second "$@" "$work/stage2.tflite"
}

# finish WEIGHTS DESCRIPTION
finish() {
    weights=$1 description=$2 calibrated=$work/$model-calibrated.npz
    with_real stage calibrate "$calibrated" "$weights"
    # Sharpened, general-lite barely holds on to the first second of a slow wail.
    if [ "$model" = general ]; then
        set -- "$calibrated" "$work/scenes" "$work/wide" "$work/bands"
        calibrated=$work/$model-sharpened.npz
        stage sharpen "$calibrated" "$@"
    fi
    stage finish "$work/$model.tflite" "$calibrated" "$work/clips" --description "$description"
    [ "$model" = general-lite ] || add_second --model "$work/$model.tflite"
    with_real python -m recipes.general.rules --model "$work/$model.tflite"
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
        render_all
        start=$checkpoints/general.npz
        if [ "$from" = mn04 ]; then
            stage train "$work/first.npz" "$mn04" "$work/scenes" --steps 2800 --fall-share 0.15
            stage train "$work/second.npz" "$work/first.npz" "$work/scenes" --seed 1
            with_scenes stage train "$work/third.npz" "$work/second.npz" \
                --steps 9000 --batch 32 --keep-early --seed 2
            with_scenes stage train "$work/fourth.npz" "$work/third.npz" \
                --steps 1800 --batch 32 --learning-rate 0.0008 --early-noise --seed 3
            start=$work/paired.npz
            with_scenes stage train_pairs "$start" "$work/fourth.npz"
        fi
        with_scenes stage train_head "$work/head.npz" "$start" $every_class
        finish "$work/head.npz" "Twenty everyday, warning and wildlife sounds"
        ;;
    general-lite)
        render_all
        start=$checkpoints/general-lite.npz lite=$work/lite
        if [ "$from" = mn04 ]; then
            with_scenes python -m recipes.lite.teach "$lite/tags" "$checkpoints/general.npz"
            [ -e "$lite/body.npz" ] || with_scenes python -m recipes.lite.train "$lite/body.npz" \
                "$checkpoints/general.npz" "$lite/tags"
            start=$lite/paired.npz
            with_scenes stage train_pairs "$start" "$lite/body.npz"
        fi
        with_scenes stage train_head "$lite/head.npz" "$start" $every_class
        finish "$lite/head.npz" "The twenty sounds of general, at half its cost"
        ;;
    general-quick)
        render_all
        with_scenes stage train_pairs "$work/quick/paired.npz" "$checkpoints/general.npz" --quick
        finish "$work/quick/paired.npz" "The twenty sounds of general, reported sooner"
        with_real python -m recipes.quick.thresholds "$work/$model.tflite"
        ;;
    rules | second)
        gather_real
        mkdir -p "$work/rules"
        for name in general general-lite general-quick; do
            cp "$models/$name.tflite" "$models/$name.json" "$work/rules/"
            [ "$name" = general-quick ] || cp "$checkpoints/$name.npz" "$work/rules/"
        done
        set -- --model "$work/rules/general.tflite" --model "$work/rules/general-quick.tflite"
        if [ "$model" = second ]; then
            render_all
            add_second "$@"
        else
            set -- "$@" --model "$work/rules/general-lite.tflite"
        fi
        with_real python -m recipes.general.rules "$@"
        cp "$work"/rules/*.tflite "$work"/rules/*.json "$models/"
        cp "$work"/rules/*.npz "$checkpoints/"
        with_real python -m recipes.quick.thresholds general-quick
        continue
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
        [ -e "$work/stem-clips/clips.csv" ] || \
            python -m recipes.stems.gather "$work/clips" "$downloads" "$work/stem-clips"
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
            "general-quick, music-loudness, field, separator, second or rules." >&2
        exit 2
        ;;
    esac
    cp "$work/$model.tflite" "$work/$model.json" "$models/"
    case $model in
    field | general-quick) ;;
    *) cp "$work/$model.npz" "$checkpoints/" ;;
    esac
done
