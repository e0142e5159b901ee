"""Runs birdnetlib's analyser on the files named. It needs librosa, so it has its own Python."""

import sys

import ai_edge_litert.interpreter

if __name__ == "__main__":
    # It asks for tflite-runtime, which is far slower. This gives it the runtime that Earmark has.
    sys.modules["tflite_runtime"] = ai_edge_litert
    sys.modules["tflite_runtime.interpreter"] = ai_edge_litert.interpreter
    from birdnetlib import Recording
    from birdnetlib.analyzer import Analyzer

    analyzer = Analyzer()
    for path in sys.argv[1:]:
        recording = Recording(analyzer, path, min_conf=0.5)
        recording.analyze()
        print(recording.detections)
